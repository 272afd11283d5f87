"""Networks that put a medium in each role that a link can have."""

from support import routers

# An emulated CPU may keep an agent waiting for longer than a hello holds.
PATIENT = {
    "agent": {"domain": {"hello_interval": 20}, "ccsm": {"refresh_interval": 20}},
    "mmcs": [{"settings": {"routing": {"report_interval": 20}}}],
}


def check(make_net, *kinds, **fields):
    """In a star, each medium is a source's link, a core link and a receiver's link.

    A stream from each spoke reaches every other host.
    """
    links = {}
    for n, kind in enumerate(kinds):
        links |= dict.fromkeys([("hub", f"r{n}"), (f"r{n}", f"e{n}"), (f"r{n}", f"f{n}")], kind)
    net = make_net(
        routers=["hub", *(f"r{n}" for n in range(len(kinds)))],
        hosts=["s", *(host for _, host in links if host[0] != "r")],
        links=[["s", "hub"], *map(list, links)],
        media=[{"link": list(link), "kind": kind} for link, kind in links.items()],
        **fields,
    )
    hosts = net.lab.blueprint.topology.hosts
    options = {"min_receivers": 1} if net.kind == "meadcast" else {}
    for source in (f"e{n}" for n in range(len(kinds))):
        net.open(source, [host for host in hosts if host != source], **options)
    net.settle()
    net.deliver(2)  # which resolves the last neighbours

    before = net.counts("copies")
    for size in (4, 1000, 1316):
        net.deliver(2, size)
    copies = net.counts("copies") - before
    assert set(copies) - {"reply", "request"} <= {"forwarded", "unicast", "multicast"}
    assert copies["forwarded"] >= 6 * len(net.streams)
    for n in range(len(kinds)):
        assert routers.counts(net.lab, f"r{n}", "packets")["replicated"] >= 6 * len(net.streams)
    net.send(1, 4000)
    net.check()


def check_core_and_upstream(make_net, core, upstream, versions=None, **fields):
    """Streams cross a core link and a proxy's upstream, in both directions.

    s --- r0 ==core== r1 ==upstream== p --- e
    """
    net = make_net(
        "tc",
        routers=["r0", "r1", "p"],
        proxies=["p"],
        hosts=["s", "e"],
        links=[["s", "r0"], ["r0", "r1"], ["r1", "p"], ["p", "e"]],
        media=[{"link": ["r0", "r1"], "kind": core}, {"link": ["r1", "p"], "kind": upstream}],
        **fields,
    )
    net.open("s", ["e"], versions)
    net.open("e", ["s"], versions)
    net.settle()
    net.deliver(2)  # which resolves the last neighbours
    before = net.counts("copies")
    for size in (4, 1316):
        net.deliver(2, size)
    copies = net.counts("copies") - before
    sent = {"multicast", "forwarded", "unicast", "reply", "request"}
    if upstream.startswith("vti"):  # its policies choose by a mark, which only the kernel sees
        sent.add("kernel_policy")
    assert {"multicast"} < set(copies) <= sent
