"""MEADcast inside UDP in labs: through a strict firewall, and by a replicator off the path."""

import json
import subprocess

import pytest

from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import commands, routers
from support.streams import Stream
from support.topologies import BEHIND_A_FIREWALL

pytestmark = pytest.mark.kernel

UDP = {"protocol": "meadcast-udp", "discovery_timeout": 0.1}
CLOUD = {
    "routers": ["fabric", "vm", "spare"],
    "plain": ["fabric"],
    "hosts": ["s", "e1", "e2", "e3"],
    "links": [["fabric", node] for node in ("s", "vm", "spare", "e1", "e2", "e3")],
}
REPLICATORS = {"meadcast": {"udp": True, "off_path": True, "own_source": True}}


def firewall(lab, node, *rules):
    chain = "type filter hook forward priority 0; policy drop; " + "; ".join(rules)
    with lab.inside(node):
        text = f"table inet test {{ chain forward {{ {chain}; }}; }}\n"
        subprocess.run(["nft", "-f", "-"], input=text, text=True, check=True)


@pytest.fixture
def walled(make_lab, datapath):
    lab = make_lab(datapath=datapath, agent={"meadcast": {"udp": True}}, **BEHIND_A_FIREWALL)
    firewall(lab, "wall", "ip6 nexthdr udp accept", "ip protocol udp ip hdrlength 5 accept")
    return lab


def test_it_crosses_a_router_that_passes_only_plain_udp(walled, version):
    with Stream(walled, version=version, **UDP) as stream:
        assert stream.tree() == {
            "r0@1": {"r1@2": dict.fromkeys(["e1", "e2"]), "r2@2": dict.fromkeys(["e3", "e4"])}
        }
        assert [stream.packets_for_one(size) for size in (4, 1200)] == [(1, 0), (1, 0)]
        assert stream.packets_for_one(1450) == (0, 4)
        source = (str(walled.ip("s", version)), stream.sender.port)
        assert {(a.removeprefix("::ffff:"), p) for a, p in stream.audience[0].sources} == {source}


def test_a_routing_header_does_not_cross_it_and_auto_finds_what_does(walled):
    with Stream(walled, discovery_timeout=0.1) as stream:
        assert stream.packets_for_one() == (0, 4)
    with Stream(walled, protocol="auto", discovery_timeout=0.1) as stream:
        assert stream.packets_for_one() == (1, 0)
        assert stream.sender.cost(200).protocol == "meadcast-udp"


def test_a_narrow_link_to_a_receiver_loses_nothing(make_lab, version):
    narrow = {"mtus": [{"link": ["r1", "e1", "e2"], "mtu": 1280}]}
    lab = make_lab(agent={"meadcast": {"udp": True}}, **BEHIND_A_FIREWALL | narrow)
    with Stream(lab, ["e1", "e2", "e3", "e4"], version=version, **UDP) as stream:
        assert stream.packets_for_one(1232) == (1, 0)
        assert stream.until_whole(1300) == (1, 2)


def test_one_vm_replicates_from_its_own_address_where_forged_ones_are_dropped(
    make_lab, datapath, version
):
    lab = make_lab(datapath=datapath, agent=REPLICATORS, **CLOUD)
    firewall(lab, "fabric", "fib saddr . iif oif exists accept")
    vm, spare = (str(lab.ip(name, version)) for name in ("vm", "spare"))
    with Stream(lab, version=version, routers=[vm, spare], **UDP) as stream:
        assert stream.tree() == {"vm@1": dict.fromkeys(["e1", "e2", "e3"])}
        routers.ip(lab, "vm", "neighbour flush all")  # and the first datagram still arrives
        assert [stream.packets_for_one() for _ in range(3)] == [(1, 0)] * 3
        assert {a.removeprefix("::ffff:") for a, _ in stream.audience[0].sources} == {vm}

        lab.agent("vm").detach()
        wait_until(lambda: stream.until_whole() == (1, 0), "the spare to take over")
        assert stream.tree() == {"spare@1": dict.fromkeys(["e1", "e2", "e3"])}


def test_the_command_needs_no_privileges_and_gives_each_router_its_receivers(make_lab):
    lab = make_lab(agent=REPLICATORS, **CLOUD)
    with Audience(lab, ["e1", "e2", "e3"]) as audience, lab.inside("s"):
        two = ",".join(f"{member.endpoint.address}/128" for member in audience[:2])
        flags = ("--protocol", "meadcast-udp", "--routers", f"{lab.address('vm')}={two}")
        to = [str(member.endpoint) for member in audience]
        done = commands.run(
            *("fancast", "send", "--json", "--wait", 10, *flags, "--to", *to),
            input="hello",
            prefix=commands.without("net_raw"),
        )
        sent = json.loads(done.stdout)
        assert (sent["shared_packets"], sent["unicast_packets"], done.stderr) == (1, 1, "")
        wait_until(lambda: audience.all_have(1), "the datagram")
