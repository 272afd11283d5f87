"""`fancastd check`: a file passes only if it can work on this machine."""

import json
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from fancastd import checkup
from fancastd.config import read_config
from fanlab.topology import WITH_EDGE
from fanlab.waiting import wait_until
from support import commands
from support.machines import machines
from support.releases import broken_release

pytestmark = pytest.mark.kernel

ROOT = Path(__file__).parents[2]
OWN, OTHER = "2001:db8:ffff::1", "2001:db8:ffff::2"
V4, V6 = ["192.0.2.0/24"], ["2001:db8::/32"]
MEMBERS = [
    {"address": OWN, "bfr_id": 1, "prefixes": ["2001:db8:1::/48"]},
    {"address": OTHER, "bfr_id": 2, "prefixes": ["2001:db8:2::/48"]},
]
PEERS = [{"address": each["address"], "prefixes": each["prefixes"]} for each in MEMBERS]
PORTS = {
    "eth0": ["198.51.100.1/24", f"{OWN}/64"],
    "eth1": ["203.0.113.1/24"],
    "lan0": ["192.0.2.1/25"],
    "lan1": ["192.0.2.129/25"],
    "wan0": [],
    "core0": [],
}


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    with machines(tmp_path_factory.mktemp("check"), 2) as (router, outside):
        router.forward()
        for port, addresses in PORTS.items():
            router.connect(port, addresses, outside, port)
        yield router


def working(router, kind, **changes):
    """A file that works. A change replaces a key, or keys of a table, and None removes one."""
    key = {"key_file": str(router.key_file)}
    core = {"domain": key | {"core": ["eth0"]}}
    edge = {"edge": {"interfaces": ["lan0"]}}
    mmc = {"urls": ["https://[2001:db8::9]:9443"], "credential_file": str(router.key_file)}
    own = {
        "meadcast": {},
        "xcast": {"domain": key},
        "xcast+": {"domain": key, **edge, "xcast": {"source_routers": [OTHER, "198.51.100.2"]}},
        "source-multicast": {**core, "source_multicast": {"routers": MEMBERS}},
        "ccsm": {**core, **edge, "ccsm": {"mmcs": [mmc]}},
        "oasis": {**core, **edge, "oasis": {"peers": PEERS}},
        "proxy": {"protocols": [], "edge": {"interfaces": ["lan0"], "upstream": "eth0"}},
    }
    config = {
        "interfaces": ["eth0", "lan0"],
        "protocols": [kind.removesuffix("+")],
        "allow": {"senders": V6, "receivers": V6},
    } | own[kind]
    for name, value in changes.items():
        if isinstance(value, dict):
            value = {k: v for k, v in (config.get(name, {}) | value).items() if v is not None}
        config[name] = value
    return config


def complaints(machine, config):
    path = machine.write(config)
    with machine.inside():
        warnings, findings = checkup.examine(read_config(path))
    return warnings + [finding.text for finding in findings if finding.verdict == "fault"]


def strict(machine, config, status, **options):
    with machine.inside():
        arguments = ("check", "--strict", "--config", machine.write(config))
        return commands.run("fancastd", *arguments, status=status, **options).stdout


KINDS = ["meadcast", "xcast", "xcast+", "source-multicast", "ccsm", "oasis", "proxy"]
TRANSIT = {"interfaces": ["eth0", "eth1"], "domain": {"core": ["eth*"]}, "edge": {"interfaces": []}}


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        *((kind, {}) for kind in KINDS),
        ("meadcast", {"allow": {"senders": V4, "receivers": V4}, "meadcast": {"udp": True}}),
        ("xcast+", {"allow": {"receivers": None, "routers": V6}}),
        ("source-multicast", {**TRANSIT, "source_multicast": {"routers": MEMBERS[1:]}}),
        (
            "source-multicast",
            {"domain": {"core": []}, "source_multicast": {"routers": MEMBERS[:1]}},
        ),
        ("oasis", {**TRANSIT, "oasis": {"peers": PEERS[1:]}}),
    ],
)
def test_a_file_that_works_passes(router, kind, changes):
    assert complaints(router, working(router, kind, **changes)) == []


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{n}.md" for n in ("edge", "meadcast-udp"))])
def test_the_manuals_whole_files_pass(router, page):
    text = re.search(r"```toml\n(interfaces = .*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    assert complaints(router, tomllib.loads(text)) == []


def test_the_manuals_file_for_xcast_plus_passes(router):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/xcast.md").read_text(), re.DOTALL)[1]
    text = text.replace("/etc/fancast/domain.key", str(router.key_file))
    assert complaints(router, tomllib.loads(text)) == []


def tunnel(to):
    return {"tunnels": [{"to": to, "prefixes": V6}]}


@pytest.mark.parametrize(
    ("kind", "changes", "complaint"),
    [
        ("meadcast", {"interfaces": ["lo"]}, "'lo' is the loopback interface"),
        ("meadcast", {"address": "2001:db8::99"}, "address 2001:db8::99 is on no interface"),
        ("meadcast", {"allow": {"senders": V4}}, "takes IPv4 only inside UDP"),
        ("meadcast", {"allow": {"receivers": V4}}, "allow.receivers has no IPv6 unicast prefix"),
        ("meadcast", {"allow": {"senders": ["ff15::/16"]}}, "list hosts, not groups"),
        ("meadcast", {"domain": tunnel(OTHER)}, "domain.tunnels needs domain.key_file"),
        ("meadcast", {"metrics": {"listen": "192.0.2.99:9753"}}, "Cannot assign requested address"),
        ("xcast", {"ipv4_address": "192.0.2.99"}, "address 192.0.2.99 is on no interface"),
        ("xcast", {"domain": tunnel(OWN)}, "which is this router"),
        ("xcast+", {"allow": {"receivers": None}}, "allow.routers and allow.receivers are both"),
        ("xcast+", {"allow": {"receivers": None, "routers": V4}}, "have no IPv6 unicast prefix"),
        ("xcast+", {"xcast": {"source_routers": ["198.51.100.2"]}}, "has no IPv6 address"),
        ("xcast+", {"edge": {"interfaces": ["lna*"]}}, "no interface 'lna*'"),
        (
            "xcast+",
            {"domain": {"hello_interval": 0.1}, "limits": {"messages_per_second": 5}},
            "limits.messages_per_second is too low",
        ),
        ("source-multicast", {"domain": {"core": None}}, "source-multicast needs domain.core"),
        ("source-multicast", {"domain": {"core": []}}, "source-multicast needs domain.core"),
        ("source-multicast", {"domain": {"core": ["eht0"]}}, "no interface 'eht0'"),
        ("source-multicast", {"allow": {"senders": V4}}, "allow.senders has no IPv6 prefix"),
        ("source-multicast", {"allow": {"receivers": V4}}, "none of this router's prefixes"),
        ("source-multicast", {"source_multicast": {"routers": MEMBERS[1:]}}, f"lacks {OWN}"),
        ("source-multicast", {"source_multicast": {"routers": [{"address": OWN}]}}, "no receiver"),
        ("ccsm", {"ccsm": {"groups": []}}, "ccsm needs ccsm.groups"),
        ("ccsm", {"ccsm": {"links": [{"interface": "eth9"}]}}, "ccsm.links names 'eth9'"),
        ("oasis", {"oasis": {"peers": PEERS[1:]}}, f"oasis.peers lacks {OWN}"),
        ("oasis", {"oasis": {"peers": PEERS[1:]}, "edge": {"interfaces": []}}, "is no peer"),
        (
            "oasis",
            {"oasis": {"groups": ["ff15::/16"]}, "edge": {"groups": ["ff18::/16"]}},
            "edge.groups holds none of oasis.groups",
        ),
        (
            "ccsm",
            {"protocols": ["ccsm", "oasis"], "oasis": {"peers": PEERS}},
            "ccsm.groups holds all of oasis.groups",
        ),
        ("proxy", {"edge": {"interfaces": ["eth0"]}}, "has only the upstream"),
        ("proxy", {"edge": {"upstream": None}}, "multicast from lan0 has nowhere to go"),
        ("proxy", {"edge": {"groups": ["239.0.0.0/8"]}}, "edge.groups has no IPv6 range"),
        ("proxy", {"edge": {"fast_leave": ["lan1"]}}, "edge.fast_leave names 'lan1'"),
        ("proxy", {"edge": {"always_forward": ["eth0"]}}, "edge.always_forward names 'eth0'"),
        ("xcast+", {"edge": {"always_forward": ["lan0"]}}, "edge.always_forward does nothing"),
        (
            "proxy",
            {"edge": {"groups": ["ff1e::/16"], "keep_ttl": ["ff05::c"]}},
            "edge.keep_ttl lies outside edge.groups",
        ),
        (
            "proxy",
            {"edge": {"interfaces": ["wan0"]}, "allow": {"senders": V4}},
            "wan0 has no IPv4 address",
        ),
    ],
)
def test_a_file_that_cannot_work_is_told_its_one_fault(router, kind, changes, complaint):
    (said,) = complaints(router, working(router, kind, **changes))
    assert complaint in said


@pytest.fixture
def ipv4_router(tmp_path):
    with machines(tmp_path, 2) as (router, outside):
        router.forward()
        router.connect("eth0", ["198.51.100.1/24"], outside, "eth0")
        router.connect("lan0", ["192.0.2.1/24"], outside, "lan0")
        yield router


def test_without_ipv6_check_and_the_agent_give_the_same_warning(ipv4_router):
    router = ipv4_router
    warning = "this router has no global IPv6 address, so senders cannot use it"
    only_ipv4 = {"senders": V4, "receivers": V4}
    assert complaints(router, working(router, "xcast+", allow=only_ipv4)) == []
    assert complaints(router, working(router, "proxy", allow=only_ipv4)) == []
    for kind in ("meadcast", "source-multicast"):
        assert complaints(router, working(router, kind)) == [warning]
    assert complaints(router, working(router, "ccsm", allow=only_ipv4)) == [warning]

    assert warning in strict(router, working(router, "oasis", allow=only_ipv4, datapath="tc"), 1)
    router.agent.start()
    assert router.agent.state.read_status()["warnings"] == [warning]
    log = router.agent.log_path
    wait_until(lambda: "running as 192.0.2.1\n" in log.read_text(), "the agent's log line")
    # The agent's own ports are no obstacle to the next check.
    assert complaints(router, working(router, "xcast+", allow=only_ipv4)) == []


def test_oasis_is_told_which_of_the_routers_addresses_to_go_by(router):
    router.ip("address add 2001:db8::7/128 dev lo")
    try:
        (said,) = complaints(router, working(router, "oasis"))
        assert f'set address = "{OWN}"' in said
        assert complaints(router, working(router, "oasis", address=OWN)) == []
    finally:
        router.ip("address del 2001:db8::7/128 dev lo")


@pytest.mark.parametrize(
    ("kind", "allow", "version"),
    [
        ("source-multicast", {"receivers": V6 + V4}, 4),
        ("oasis", {"senders": V4}, 6),
        ("oasis", {"senders": V4}, 4),
        ("ccsm", {"senders": V4}, 6),
    ],
)
def test_forwarding_is_needed_for_the_copies_version_as_well(router, kind, allow, version):
    config = working(router, kind, allow=allow)
    assert complaints(router, config) == []
    router.sysctl({f"ipv{version}/conf/all/forwarding": 0})
    try:
        assert set(complaints(router, config)) == {
            f"IPv{version} forwarding is off: sysctl -w net.ipv{version}.conf.all.forwarding=1"
        }
    finally:
        router.forward()


@pytest.mark.parametrize(
    ("kind", "address", "key"),
    [
        (socket.SOCK_STREAM, ("0.0.0.0", 9753), "metrics.listen"),
        (socket.SOCK_DGRAM, ("192.0.2.1", 1021), "domain.port"),
    ],
)
def test_a_port_that_another_program_holds_is_a_fault(router, kind, address, key):
    with router.inside(), socket.socket(socket.AF_INET, kind) as other:
        other.bind(address)
        if kind == socket.SOCK_STREAM:
            other.listen()
        (said,) = complaints(router, working(router, "xcast"))
    assert re.search(rf"Address already in use by pid \d+\. Change {key}", said)


def test_a_user_who_cannot_see_a_ports_holder_is_told_that_it_may_be_the_agent(router):
    path = router.write(working(router, "meadcast"))
    no_capabilities = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
    command = (*no_capabilities, sys.executable, "-m", "fancastd", "check", "--config", path)
    with router.inside(), socket.create_server(("127.0.0.1", 9753)):
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "cannot see. Unless that is fancastd, change metrics.listen." in said


def test_a_device_with_the_loops_name_is_a_fault(router):
    router.ip("link add fancast-loop0 type bridge")
    try:
        assert complaints(router, working(router, "proxy")) == [
            "the agent needs this name: rename the device"
        ]
    finally:
        router.ip("link del fancast-loop0")


def test_state_that_the_agent_would_refuse_is_a_fault(router):
    state = router.agent.state
    state.directory.mkdir(parents=True)
    try:
        (state.directory / "state.json").write_text(json.dumps({"format": 99}))
        (said,) = complaints(router, working(router, "meadcast"))
        assert "has format 99" in said
    finally:
        state.remove()


def test_strict_has_the_kernel_verify_the_programs_and_leaves_nothing(router, tmp_path):
    config = working(router, "meadcast", datapath="tc")
    assert "the kernel accepts all" in strict(router, config, 0)
    refused = strict(router, config, 1, env=broken_release(tmp_path) | {"PATH": "/usr/bin:/bin"})
    assert "the kernel refused tc_meadcast" in refused
    assert not router.agent.state.directory.exists()


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["meadcast", "source-multicast", *WITH_EDGE])
def test_the_labs_own_files_pass(make_lab, protocol):
    links = [["s", "r0"], ["r0", "r1"], ["r1", "p"], ["p", "r2"], ["r2", "e"]]
    routers, has_proxy = ["r0", "r1", "p", "r2"], protocol in WITH_EDGE
    lab = make_lab(
        protocol=protocol,
        routers=routers + ["x"] * has_proxy,
        plain=["p"],
        proxies=["x"] * has_proxy,
        hosts=["s", "e"] + ["f"] * has_proxy,
        links=links + [["r2", "x"], ["x", "f"]] * has_proxy,
    )
    for name in ["r0", "r1", "r2"] + ["x"] * has_proxy:
        with lab.inside(name):
            commands.run("fancastd", "check", "--strict", "--config", lab.agent(name).config_path)
