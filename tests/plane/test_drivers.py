"""What real drivers do to XDP, as far as veth can be made to do the same.

tests/guest/test_virtio.py has a real driver.
"""

import contextlib
import dataclasses
from pathlib import Path

import pytest

from fancastd import checkup, ports
from fancastd.config import read_config
from fancastd.kernel.compiler import compile_image
from fancastd.kernel.hooks import Xdp
from fancastd.kernel.netlink import Netlink
from fancastd.kernel.objects import Objects
from fanlab import netns
from fanlab.streams import open_stream
from fanlab.traffic import Receiver, numbered
from fanlab.waiting import wait_until
from support import commands, routers
from support.packets import A1, B1, GOOD, GOOD_COPIES, TWO, data, plain
from support.spec import receiver, router
from support.testbed import ROUTER, TOPOLOGY, Testbed

pytestmark = pytest.mark.kernel

BURST, MEMBERS = 25, 32
AUTO = 'datapath "auto" uses TC, since XDP can lose bursts: "xdp" opts in'
PAIR = {
    "protocol": "oasis",
    "routers": ["r0", "r1"],
    "hosts": ["s", "e"],
    "links": [["s", "r0"], ["r0", "r1"], ["r1", "e"]],
}


@pytest.fixture(scope="module")
def bed(make_module_lab):
    """Every link is jumbo. Each test leaves the router as it found it."""
    mtus = [{"link": link, "mtu": 9000} for link in TOPOLOGY["links"]]
    lab = make_module_lab(agent={"interfaces": ["to-*"]}, mtus=mtus, **TOPOLOGY)
    return Testbed(lab, "xdp")


@pytest.fixture(scope="module")
def squeezer():
    image = compile_image(Path(__file__).with_name("little_headroom.c"))
    with contextlib.closing(Objects.load(image)) as objects:
        yield objects


@contextlib.contextmanager
def datapath_of(bed, datapath):
    routers.reconfigure(bed.agent, datapath=datapath)
    try:
        yield
    finally:
        routers.reconfigure(bed.agent, datapath="xdp")


@contextlib.contextmanager
def extra_port(bed, options="type veth peer name peer"):
    routers.ip(bed.lab, "r", f"link add name to-x up {options}")
    try:
        yield
    finally:
        remove_port(bed, "to-x")


def remove_port(bed, name):
    routers.ip(bed.lab, "r", f"link del dev {name}")
    wait_until(lambda: not routers.interface_status(bed.lab, "r", name), f"{name} to go")


def send_burst(bed):
    """Gives the router's driver a burst in one poll, for many members behind one port.

    Returns the numbers of the datagrams that each member got, and what the router counted.
    """
    with contextlib.ExitStack() as stack:
        members, entries = [], [router(ROUTER)]
        for n in range(1, MEMBERS + 1):
            routers.ip(bed.lab, "a", f"address replace 2001:db8:a::b:{n} dev lo nodad")
            members.append(Receiver(bed.lab, "a", 6000 + n))
            stack.enter_context(members[-1].socket)
            entries.append(receiver(f"2001:db8:a::b:{n}", 6000 + n))
        packets = [data(entries, payload=numbered(n, 1316)) for n in range(BURST)]
        wait_until(lambda: not bed.inject(packets[0], MEMBERS).names("handovers"), "a device map")
        for member in members:
            member.read().clear()

        before = bed.counters()
        with routers.held_back(bed.lab, "r", "to-s"):
            for packet in packets:
                bed.captures["s"].socket.send(bed.frame(packet))

        def is_over():
            copies = {
                key[2]: n for key, n in (bed.counters() - before).items() if key[0] == "copies"
            }
            arrived = sum(len(member.read()) for member in members)
            return sum(copies.values()) == BURST * MEMBERS and arrived == copies["unicast"]

        wait_until(is_over, "each copy to be counted, and those counted as sent to arrive")
        numbers = [[int.from_bytes(each[:4]) for each in member.read()] for member in members]
    return numbers, bed.counters() - before


def test_auto_attaches_no_xdp_program_and_says_how_to_opt_in(bed):
    with datapath_of(bed, "auto"):
        assert routers.attached(bed.lab) == {f"to-{host}": ["fancast_tc"] for host in "sabc"}
        assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"tc"}
        assert not list(bed.agent.state.directory.glob("bpf/*/link-*"))
        with bed.lab.inside("r"):
            assert AUTO in commands.run("fancastd", "show").stdout
            assert (
                AUTO in commands.run("fancastd", "check", "--config", bed.agent.config_path).stdout
            )


def test_auto_delivers_a_whole_burst_in_order(bed):
    netns.set_gro(bed.lab.namespace("r"), "to-s", True)  # so that the port has a poll without XDP
    with datapath_of(bed, "auto"):
        numbers, _ = send_burst(bed)
    assert numbers == [list(range(BURST))] * MEMBERS


def test_copies_that_overflow_a_ring_on_xdp_are_counted_as_refused_with_no_agent(bed):
    send_burst(bed)
    with routers.paused(bed.agent):
        numbers, counted = send_burst(bed)
    lost = BURST * MEMBERS - sum(map(len, numbers))
    assert counted["copies", "xdp", "driver_refused"] == lost > 0
    assert all(each == sorted(each) for each in numbers)
    assert 'set datapath = "tc"' in "".join(routers.report(bed.lab, "r")["hints"])


def test_a_router_counts_its_own_batches_only_and_goes_on_when_its_agent_dies(bed, make_bed):
    other = make_bed("xdp")
    other.check(GOOD, "replicated", GOOD_COPIES)
    other.agent.kill()
    before = other.counters()
    send_burst(bed)
    assert other.counters() == before
    assert other.check(GOOD, "replicated", GOOD_COPIES).counted["copies", "xdp", "unicast"] == 2


def test_jumbo_unicast_crosses_a_router_on_xdp(bed):
    assert routers.interface_status(bed.lab, "r", "to-s")["ingress"] == "xdp"
    with open_stream(bed.lab, "unicast", "s", ["a"]) as stream:
        stream.send(20, 8000)
        assert not stream.accounts()


def test_a_packet_in_several_buffers_is_copied_whole_by_tc(bed):
    payload = numbered(7, 8000)
    copies = [plain(A1, 5001, payload), plain(B1, 5002, payload)]
    seen = bed.check(data(TWO, payload=payload), "replicated", copies)
    assert (seen.backends(), seen.names("handovers")) == ({"tc"}, {"multi_buffer": 1})


def test_the_mtu_can_be_raised_after_attaching_and_with_no_agent(make_lab):
    lab = make_lab(routers=["r"], hosts=["s", "a"], links=[["s", "r"], ["r", "a"]])
    lab.agent("r").kill()
    for node, peer in (("s", "r"), ("r", "s"), ("r", "a"), ("a", "r")):
        routers.ip(lab, node, f"link set dev to-{peer} mtu 9000")
    assert "fancast_xdp" in routers.attached(lab)["to-s"]
    with open_stream(lab, "unicast", "s", ["a"]) as stream:
        stream.send(20, 8000)
        assert not stream.accounts()


@pytest.mark.parametrize(
    ("commands", "note"),
    [
        (
            ["qdisc add dev to-x root handle 1: mq", "qdisc add dev to-x parent 1:2 htb"],
            "XDP would bypass its htb qdisc",
        ),
        (
            ["qdisc add dev to-x clsact", "filter add dev to-x egress u32 match u8 0 0"],
            "XDP would bypass its egress filters",
        ),
    ],
    ids=["a shaper under mq", "an egress filter"],
)
def test_what_xdp_would_bypass_makes_copies_leave_by_tc(bed, commands, note):
    with extra_port(bed, "numtxqueues 2 numrxqueues 2 type veth peer peer numrxqueues 2"):
        routers.ip(bed.lab, "r", "link set dev peer up")
        netns.set_gro(bed.lab.namespace("r"), "peer", True)
        for command in commands:  # the first of them alone is no obstacle
            routers.hang_up(bed.agent, "reloaded")
            routers.wait_for_interface(bed.lab, "r", "to-x", egress="xdp")
            routers.run_tc(bed.lab, "r", command)
        routers.hang_up(bed.agent, "reloaded")
        assert routers.wait_for_interface(bed.lab, "r", "to-x", egress="tc")["notes"] == [note]
        with bed.lab.inside("r"):
            findings = checkup.examine(read_config(str(bed.agent.config_path))).findings
        assert ("to-x", "note", note) in findings


def test_a_refused_attach_is_tried_again_only_after_a_change_or_a_reload(bed, squeezer):
    """The kernel refuses XDP on a device while one that is stacked on it has a program."""

    def add_port_that_refuses():
        routers.ip(
            bed.lab,
            "r",
            "link add name unnamed type veth peer name peer",
            "link add name stacked link unnamed type macvlan",
        )
        with bed.lab.inside("r"), contextlib.closing(Netlink()) as netlink:
            generic = [("IFLA_XDP_FD", squeezer.programs["xdp_squeeze"]), ("IFLA_XDP_FLAGS", 2)]
            netlink.route.link(
                "set", index=link_of(netlink, "stacked").index, xdp={"attrs": generic}
            )
        routers.ip(bed.lab, "r", "link set dev unnamed name to-x")

    def look_again():
        """The agent looks at every port when any link changes."""
        routers.ip(bed.lab, "r", "link add name to-y type bridge")
        wait_until(lambda: routers.interface_status(bed.lab, "r", "to-y"), "to-y to come")
        remove_port(bed, "to-y")
        return routers.interface_status(bed.lab, "r", "to-x")

    for change in (
        lambda: routers.ip(bed.lab, "r", "link set dev to-x mtu 1400"),
        lambda: routers.hang_up(bed.agent, "reloaded"),
    ):
        add_port_that_refuses()
        assert look_again()["notes"][1].startswith("the driver refused XDP: ")
        routers.ip(bed.lab, "r", "link del dev stacked")  # so an attempt would succeed
        assert look_again()["ingress"] == "tc"
        change()
        routers.wait_for_interface(bed.lab, "r", "to-x", ingress="xdp")
        remove_port(bed, "to-x")


def test_a_driver_with_no_xdp_is_not_asked(bed):
    with extra_port(bed, "type vxlan id 1 dstport 4789"):
        status = routers.wait_for_interface(bed.lab, "r", "to-x", ingress="tc")
        assert status["notes"][0] == "its driver has no XDP that can redirect frames"


def link_of(netlink, name):
    return next(link for link in netlink.links() if link.name == name)


def test_a_lower_device_that_runs_the_program_too_loses_nothing(make_lab):
    """As on Azure, where frames arrive on a virtual function with the NIC's Ethernet address."""
    lab = make_lab(**PAIR)
    with lab.inside("r1"), contextlib.closing(Netlink()) as netlink:
        upper = link_of(netlink, "to-r0")
    routers.ip(
        lab,
        "r1",
        f"link add name lower up address {upper.mac.hex(':')} type veth peer name cable",
        f"link set dev cable netns {lab.namespace('r0')} up",
    )
    for node, hook, to in (
        ("r0", "to-r1 egress", "egress redirect dev cable"),
        ("r1", "lower ingress", "ingress redirect dev to-r0"),
    ):
        routers.run_tc(lab, node, f"qdisc add dev {hook.split()[0]} clsact")
        routers.run_tc(lab, node, f"filter add dev {hook} u32 match u8 0 0 action mirred {to}")
        routers.hang_up(lab.agent(node), "reloaded")

    with (
        contextlib.closing(lab.agent("r1").state.live()) as generation,
        open_stream(lab, "oasis", "s", ["e"]) as stream,
        routers.paused(lab.agent("r1")),  # it would remove its program from a port not named
    ):
        with lab.inside("r1"), contextlib.closing(Netlink()) as netlink:
            Xdp(netlink).attach(
                link_of(netlink, "lower"), generation.objects.programs["fancast_xdp"]
            )
        stream.send(100)
        assert not stream.accounts()
    assert routers.counts(lab, "r1", "packets")["core_on_access"] == 0


def test_a_virtual_function_is_not_served_though_a_pattern_names_it(bed):
    with bed.lab.inside("r"), contextlib.closing(Netlink()) as netlink:
        nic = dataclasses.replace(link_of(netlink, "to-s"), name="eth0", kind=None)
    function = dataclasses.replace(nic, index=99, name="eth1", master=nic.index)
    assert ports.obstacle(nic, [nic, function]) is None
    assert (
        ports.obstacle(function, [nic, function]) == "a member of eth0: name that interface instead"
    )


def test_a_frame_with_no_headroom_to_grow_into_is_served_by_tc(make_lab, squeezer):
    """OASIS's header grows on the way to r2, which is told the prefixes that lie behind it."""
    chain = [["s", "r0"], ["r0", "r1"], ["r1", "r2"], ["r2", "e"]]
    lab = make_lab(protocol="oasis", routers=["r0", "r1", "r2"], hosts=["s", "e"], links=chain)
    with (
        contextlib.closing(lab.agent("r1").state.live()) as generation,
        open_stream(lab, "oasis", "s", ["e"]) as stream,
        routers.paused(lab.agent("r1")),
    ):
        squeezer.maps["next"][0] = generation.objects.programs["fancast_xdp"]
        with lab.inside("r1"), contextlib.closing(Netlink()) as netlink:
            Xdp(netlink).attach(link_of(netlink, "to-r0"), squeezer.programs["xdp_squeeze"])
        stream.send(20)
        assert not stream.accounts()
    assert routers.counts(lab, "r1", "handovers")["headroom"] == 20
