"""Faults that users of similar products have met, for every protocol on both back ends.

A module's tests share a lab, and each leaves it as it was.
"""

import contextlib
import socket
import struct

import pytest

from fancast.wire import ip
from fancastd.kernel import machine, syscall
from fanlab import links, netns
from fanlab.bench.tools import Bare
from fanlab.streams import NATIVE
from fanlab.traffic import numbered
from fanlab.waiting import wait_until
from support import commands, promises, routers, spec, xspec
from support.capture import Capture, upper
from support.promises import ROUTERS

pytestmark = pytest.mark.kernel

UDP_SEGMENT, TCX_INGRESS, AT_THE_FRONT = 103, 46, 8


@pytest.fixture(scope="module")
def lab(make_module_lab, kind, datapath):
    return make_module_lab(datapath=datapath, **promises.fields(kind))


@pytest.fixture
def net(lab, kind):
    with promises.Net(lab, kind) as made:
        made.open()
        made.settle()
        yield made


@contextlib.contextmanager
def offloads(lab, node, interface, during, after):
    routers.ethtool(lab, node, interface, during)
    try:
        yield
    finally:
        routers.ethtool(lab, node, interface, after)


def has_a_valid_checksum(packet):
    udp = upper(packet)[1]
    pseudo = spec.pseudo_header(spec.source_of(packet), spec.destination_of(packet), len(udp))
    return any(udp[6:8]) and spec.internet_sum(pseudo + udp) == 0xFFFF


def test_checksums_are_valid_with_the_senders_offload_on_and_off(net):
    """The last port finishes what was left to hardware, as a NIC would."""
    with (
        offloads(net.lab, "r2", "to-e4", "tx off", "tx on"),
        contextlib.closing((capture := Capture(net.lab, "e4")).socket),
    ):
        net.deliver(3, 201)
        with offloads(net.lab, "s", "to-r0", "tx off", "tx on"):
            net.deliver(3, 201)
        seen = [packet for packet in capture.read() if upper(packet)[0] == 17]
        assert len(seen) == 6 * len(net.streams)
        assert all(map(has_a_valid_checksum, seen))


def test_a_port_that_takes_no_xdp_frames_is_served_by_tc_and_show_says_why(net):
    net.wait_for_back_end(net.lab.datapath)
    reason = "it does not take XDP frames" if net.lab.datapath == "xdp" else 'datapath is "tc"'
    with offloads(net.lab, "e4", "to-r2", "gro off", "gro on"):
        routers.wait_for_interface(net.lab, "r2", "to-e4", egress="tc")
        net.wait_for_back_end("tc")
        with net.lab.inside("r2"):
            assert reason in commands.run("fancastd", "show").stdout
    routers.wait_for_interface(net.lab, "r2", "to-e4", egress=net.lab.datapath)
    net.wait_for_back_end(net.lab.datapath)


def test_segmented_and_merged_datagrams_arrive_separate_and_whole(net):
    lab = net.lab
    for stream in net.streams if net.kind in NATIVE else ():  # the library does not segment
        first = len(stream.sent_at)
        stream.sent_at += [0.0] * 7
        data = b"".join(numbered(number, 600) for number in range(first, first + 7))
        option = (socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 600))
        stream.socket.sendmsg([data], [option], 0, stream.destination.sockaddr())
    net.check()

    ports = {"r0": "to-s", "r1": "to-r0", "r2": "to-r1"}
    with contextlib.ExitStack() as stack:
        for node, port in ports.items():
            merging = "gro on rx-udp-gro-forwarding"
            stack.enter_context(offloads(lab, node, port, f"{merging} on", f"{merging} off"))
            peer = (port.removeprefix("to-"), f"to-{node}")
            if lab.datapath == "tc":  # or veth skips GRO. XDP has switched it off already
                stack.enter_context(offloads(lab, *peer, "tso off", "tso on"))
        net.deliver(1, 600)
        for stream in net.streams:
            with net.replicating(), routers.held_back(lab, "r0", "to-s"):
                stream.send(12, 600)
            net.check()


def test_datagrams_above_the_mtu_arrive_whole_with_fragments_in_any_order(net):
    for size in (1316, 1400, 1452, 1472, 1473, 3000, 9000):
        net.send(1, size)
        net.check()
    for stream in net.streams if net.kind in NATIVE else ():
        source, (group, port) = net.lab.ip("s", stream.version), stream.destination
        packet = xspec.udp(source, group, port, numbered(len(stream.sent_at), 5000))
        if stream.version == 4:
            packet = spec.ipv4(source, group, 17, packet[20:], flags=0)
        stream.sent_at.append(0.0)
        first, second, *others = ip.fragments(packet, 1500, 77)
        with net.lab.inside("s"), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sock:
            to = ("to-r0", ip.ETHERTYPE[stream.version], 0, 0, ip.group_mac(group))
            for fragment in (*reversed(others), first, second):
                sock.sendto(fragment, to)
    net.check()


def test_the_first_datagram_survives_unresolved_stale_and_flushed_neighbours(net):
    lab = net.lab
    for router in ROUTERS:
        routers.ip(lab, router, "neighbour flush all")
    net.deliver(2)

    for router in ROUTERS:
        known = [line.split() for line in routers.ip(lab, router, "neighbour show").splitlines()]
        entries = [" ".join(words[:5]) for words in known if "lladdr" in words]
        routers.ip(lab, router, *(f"neighbour replace {entry} nud stale" for entry in entries))
    net.deliver(2)

    for link in (("e4", "r2"), ("e3", "r1")):
        links.cut(lab, *link)
        wait_until(lambda link=link: not has_carrier(lab, *link), "the carrier to go")
        links.mend(lab, *link)
        wait_until(lambda link=link: has_carrier(lab, *link), "the carrier to come")
        routers.hang_up(lab.agent(link[1]), "reloaded")  # by then it has heard of both
    net.deliver(2)


def has_carrier(lab, host, router):
    return " state UP " in routers.ip(lab, router, f"link show dev to-{host}")


def test_a_copy_that_cannot_be_sent_is_counted_and_the_others_go_out(net):
    def failures():
        copies = net.counts("copies", nodes=["r2"])
        with net.lab.inside("r2"):
            dropped = machine.transmitted()["to-e4"].dropped
        return dropped + sum(copies[name] for name in ("send_failed", "via_kernel", "no_route"))

    before = failures()
    routers.run_tc(net.lab, "r2", "qdisc add dev to-e4 root tbf rate 1mbit burst 100 limit 100")
    try:
        routers.wait_for_interface(net.lab, "r2", "to-e4", egress="tc")
        net.send(10)
        net.check("e1", "e2", "e3")
        assert all(stream.members["e4"].take()[-1] <= stream.first for stream in net.streams)
        wait_until(lambda: failures() - before >= 10 * len(net.streams), "the count")
    finally:
        routers.run_tc(net.lab, "r2", "qdisc del dev to-e4 root")
        routers.hang_up(net.lab.agent("r2"), "reloaded")


def test_check_and_show_name_the_sysctl_that_stops_traffic(net):
    lab, agent = net.lab, net.lab.agent("r1")
    mode = routers.read_config(agent)["allow"].get("reverse_path", "strict")
    faults = {"ipv6/conf/all/forwarding": (0, 1, "sysctl -w net.ipv6.conf.all.forwarding=1")}
    if net.kind not in ("meadcast", "source-multicast"):
        faults["ipv4/conf/to-r0/rp_filter"] = (1, 0, "net/ipv4/conf/to-r0/rp_filter=2")
    routers.reconfigure(agent, allow={"reverse_path": "loose"})
    try:
        for name, (value, _, _) in faults.items():
            netns.sysctl(lab.namespace("r1"), {name: value})
        with lab.inside("r1"):
            arguments = ("check", "--strict", "--config", agent.config_path)
            checked = commands.run("fancastd", *arguments, status=1).stdout
        for _, _, fix in faults.values():
            assert fix in checked
            wait_until(lambda fix=fix: fix in str(agent.state.read_status()), f"show to say {fix}")
    finally:
        netns.sysctl(lab.namespace("r1"), {name: usual for name, (_, usual, _) in faults.items()})
        routers.reconfigure(agent, allow={"reverse_path": mode})
    net.settle()

    for stream in net.streams[:1] if net.kind in NATIVE else ():
        stream.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, -1)
        stream.send()
        wait_until(
            lambda: "multicast TTL is 1" in str(routers.report(lab, "r0")["hints"]), "a hint"
        )


def test_an_interface_that_is_renamed_or_made_anew_is_served_with_no_restart(net):
    lab, pids = net.lab, [net.lab.agent(router).pid() for router in ROUTERS]
    rename = "link set dev {} down\nlink set dev {} name {}"
    routers.ip(lab, "r1", *rename.format("to-r0", "to-r0", "other").splitlines())
    routers.wait_for_interface(lab, "r1", "to-r0", ingress="off")
    routers.ip(lab, "r1", "link set dev other name to-r0")
    links.mend(lab, "r1", "r0")

    for stream in net.streams:
        stream.leave("e4")
    routers.ip(lab, "r2", "link del dev to-r1", "link del dev to-e4")
    routers.wait_for_interface(lab, "r2", "to-r1", ingress="off")
    numbers = [lab.blueprint.topology.link_number("r2", other) for other in ("r1", "e4")]
    links.wiring(lab).connect(numbers, xdp=lab.datapath == "xdp")
    for stream in net.streams:
        stream.join("e4")
    net.settle()
    net.wait_for_back_end(lab.datapath)
    assert [lab.agent(router).pid() for router in ROUTERS] == pids


def test_other_programs_work_beside_ours_whichever_came_first(net):
    """Last, since they stay. They count and drop unicast datagrams of one size."""
    lab, agent = net.lab, net.lab.agent("r1")
    size = 1451  # one more would be that of an agent's probe
    with contextlib.closing(Bare(size)) as other:

        def both_work():
            net.settle()
            net.deliver()
            before = other.delivered()
            for source, to in (("s", "e3"), ("e4", "s")):
                with lab.inside(source), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
                    sock.sendto(bytes(size), (str(lab.address(to)), 9))
            wait_until(lambda: other.delivered() == before + 2, "the other programs' counts")

        with lab.inside("r1"):
            for port, flags in (("to-r0", AT_THE_FRONT), ("to-r2", 0)):
                where = (socket.if_nametoindex(port), other.program("tc_sink"), TCX_INGRESS)
                syscall.call(syscall.Cmd.PROG_ATTACH, "4I", *where, flags)
        order = {port: names[-2:] for port, names in routers.attached(lab, "r1").items()}
        assert order["to-r0"] == order["to-r2"][::-1] == ["tc_sink", "fancast_tc"]
        routers.hang_up(agent, "reloaded")  # it may have noticed by itself before that
        assert "another TC program runs first" in agent.log_path.read_text()
        both_work()
        agent.detach()
        other.attach("xdp_sink", lab.namespace("r1"), ["to-r0"])
        assert routers.attached(lab, "r1") == {
            "to-r0": ["xdp_sink", "tc_sink"],
            "to-r2": ["tc_sink"],
        }
        agent.start()
        both_work()
