"""Real routing: OSPF, and a routing table of the Internet's size."""

import pytest

from fanlab import recovery
from fanlab.waiting import wait_until
from support import commands, routers
from support.promises import MEMBERS

pytestmark = pytest.mark.kernel


def test_a_stream_follows_ospf_round_a_cut_link(make_lab, kind):
    """`fanlab recover` gives the times. The back ends take turns here, as OSPF is slow to start."""
    datapath = ("tc", "xdp")[list(recovery.KINDS).index(kind) % 2]
    lab = make_lab("ring", datapath, protocol=recovery.KINDS[kind])
    rows = list(recovery.cut_under_traffic(lab, kind, ("r1", "r2")))
    assert [row.version for row in rows] == [6, 4][: 1 + (kind != "meadcast")]
    assert [row.doubled for row in rows] == [0] * len(rows)
    assert all(row.unicast_seconds > 0 for row in rows)


def test_a_short_soak_is_clean():
    (row,) = commands.report("fanlab", "soak", "--minutes", 0, "--protocol", "oasis")["rows"]
    assert row["events"] == {"joins": 4, "flaps": 1, "restarts": 1}
    assert (row["lost"], row["doubled"], row["growth"]["map_entries"]) == (0, 0, 0)
    assert row["sent"] > 1000


def test_a_netlink_overrun_leaves_the_maps_right(make_net, datapath):
    """Behind the overrun, the way to r2 moves, and a port changes its Ethernet address."""
    overrun(make_net, datapath, 3000)


@pytest.mark.parametrize("kind", ["xcast+"], scope="module")
def test_a_table_of_200_000_routes_leaves_the_maps_right(make_net):
    overrun(make_net, "xdp", 100_000)


def overrun(make_net, datapath, routes_of_each_version):
    net = make_net(
        datapath,
        routers=["r0", "a", "b", "r2"],
        plain=["a", "b"],
        hosts=["s", *MEMBERS[:2]],
        links=[
            *(["s", "r0"], ["r0", "a"], ["r0", "b"]),
            *(["a", "r2"], ["b", "r2"], ["r2", *MEMBERS[:2]]),
        ],
        agent={"allow": {"reverse_path": "loose"}},
    )
    lab, plan = net.lab, net.lab.blueprint
    net.open(members=MEMBERS[:2])
    net.settle()
    old = plan.nodes["r0"].paths["r2"][2]
    (new,) = {"a", "b"} - {old}
    gateways = plan.nodes[new].interfaces[plan.topology.link_number("r0", new)].addresses
    moves = [
        f"route replace {prefix} via {gateway.ip}"
        for target in ("r2", 5)
        for prefix, gateway in zip(plan.networks(target), gateways, strict=True)
    ]
    filler = [
        f"route add {prefix} via {gateway.ip}"
        for n in range(routes_of_each_version)
        for prefix, gateway in zip(
            (
                f"2001:db8:8{n >> 16:03x}:{n & 0xFFFF:x}::/64",
                f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}",
            ),
            gateways,
            strict=True,
        )
    ]
    with routers.paused(lab.agent("r0")):
        routers.ip(lab, "r0", *filler, *moves, f"link set dev to-{new} address 02:00:00:00:00:77")
        with lab.inside("r0"):
            assert routers.netlink_drops() > 0
    routers.ip(lab, old, "route replace blackhole 2001:db8:6::/64", "link set dev to-r2 down")
    back = plan.nodes[new].interfaces[plan.topology.link_number("r2", new)].addresses
    routers.ip(
        lab,
        "r2",
        *(
            f"route replace {prefix} via {gateway.ip}"
            for target in ("r0", 0)
            for prefix, gateway in zip(plan.networks(target), back, strict=True)
        ),
    )
    routers.ip(lab, new, "neighbour flush all")

    def knows_the_address():
        generation = lab.agent("r0").state.live()
        ports = generation.objects.maps["ports"]
        found = any(bytes(ports.get(key).mac)[-1] == 0x77 for key in ports)
        generation.close()
        return found

    wait_until(knows_the_address, "the port's new address")
    net.settle()
    net.deliver()
