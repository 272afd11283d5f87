"""A star in which each medium is a source's link, a core link and a receiver's link."""

from support import routers


def check(make_net, *kinds, **fields):
    """A stream from each spoke reaches every other host."""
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
