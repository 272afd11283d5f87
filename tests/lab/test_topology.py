import re

import pytest

from fancast import InputError
from fanlab.blueprint import IPV4_RANGE, Blueprint
from fanlab.core import IPV6_RANGE
from fanlab.topology import read_topology, shipped

BASE = 'routers = ["r0", "r1"]\nhosts = ["s", "e"]\n'
LINKS = 'links = [["s", "r0"], ["r0", "r1"], ["r1", "e"]]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE, "the key 'links' is required"),
        (BASE + LINKS + "router = []", "unknown key 'router': did you mean 'routers'?"),
        (
            BASE + LINKS + 'protocol = "pim"',
            "protocol: input should be 'meadcast', 'xcast', 'source-multicast', 'ccsm' or "
            "'oasis', not 'pim'",
        ),
        (BASE + LINKS + 'plain = ["e"]', "plain: 'e' is not among the routers"),
        (BASE.replace('"e"', '"r0"') + LINKS, "'r0' is listed twice among the routers and hosts"),
        (BASE.replace('"e"', '"a; b"') + LINKS, "hosts[1]: 'a; b' is not a node name"),
        (BASE.replace('"e"', '"thirteen-long"') + LINKS, "use up to 12 letters"),
        (BASE + LINKS.replace('"e"', '"x"'), "links: 'x' is not among the routers or hosts"),
        (BASE + 'links = [["s"]]', "links[0]: list should have at least 2 items"),
        (BASE + 'links = [["s", "s"]]', "links: 's' stands twice in one link"),
        (BASE + 'links = [["s", "r0"], ["r0", "s"]]', "links: r0 and s are joined twice"),
        (BASE + 'links = [["s", "r0"], ["r1", "e"]]', "links: no path joins 'r1' to 'r0'"),
        (BASE + 'links = [["s", "r0"], ["s", "r1", "e"]]', "host 's' has several links"),
        (
            BASE + LINKS + 'routes = [{at = "s", to = "e", via = "r1"}]',
            "'r1' is not a router next to 's'",
        ),
        (BASE + LINKS + 'routes = [{at = "s", to = "e", by = "r0"}]', "unknown key 'routes[0].by'"),
        (
            BASE + LINKS + 'mtus = [{link = ["s", "e"], mtu = 1280}]',
            "mtus: there is no link ['s', 'e']",
        ),
        (
            BASE + LINKS + 'proxies = ["s"]',
            "proxies: 's' is not among the routers that run an agent",
        ),
        (
            BASE + LINKS + 'rates = [{link = ["s", "e"], mbit = 1}]',
            "rates: there is no link ['s', 'e']",
        ),
        (
            BASE + LINKS + 'rates = [{link = ["s", "r0"], mbit = 0}]',
            "rates[0].mbit: input should be greater than or equal to 0.01, not 0",
        ),
        (
            BASE
            + LINKS
            + 'rates = [{link = ["s", "r0"], mbit = 1}, {link = ["r0", "s"], mbit = 2}]',
            "rates: the link of r0 and s has two rates",
        ),
        (
            BASE + LINKS + 'protocol = "xcast"\nplain = ["r0"]\nproxies = ["r1"]',
            "proxies: 'r1' has no way up to a router that runs the protocol",
        ),
        (BASE + LINKS + "[agent.allow]\nsender = []", "agent: unknown key 'allow.sender'"),
    ],
)
def test_a_bad_topology_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "lab.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        read_topology(tmp_path / "lab.toml")


@pytest.mark.parametrize(
    "path", sorted(shipped("demo").parent.iterdir()), ids=lambda path: path.stem
)
def test_every_link_has_networks_of_its_own_from_the_test_ranges(path):
    links = Blueprint(read_topology(path)).links
    for family, whole in enumerate((IPV6_RANGE, IPV4_RANGE)):
        held = [end.addresses[family] for link in links for end in link]
        networks = {address.network for address in held}
        assert len({address.ip for address in held}) == len(held)
        assert len(networks) == len(links)
        assert all(network.subnet_of(whole) for network in networks)
        assert not any(a != b and a.overlaps(b) for a in networks for b in networks)
