import re
from ipaddress import IPv6Network
from pathlib import Path

import pytest

from fancast import InputError
from fancastd.config import Config, read_config
from support import commands

MINIMAL = 'interfaces = ["eth0"]\nprotocols = ["meadcast"]\n'
FULL = MINIMAL + '[allow]\nsenders = ["2001:db8::/32"]\nreceivers = ["2001:db8:2::10"]  # café\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fancastd.toml"


def test_the_defaults_are_closed(path):
    path.write_text(MINIMAL)
    config = read_config(path)
    assert (config.allow.senders, config.allow.receivers, config.allow.routers) == ([], [], [])
    assert config.allow.reverse_path == "strict"
    assert config.metrics.endpoint.address.is_loopback
    assert config.warnings() == [
        "allow.senders is empty, so nothing is replicated",
        "allow.receivers is empty, so nothing is replicated",
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(path, encoding):
    path.write_bytes(FULL.replace("\n", "\r\n").replace("db8::/32", "DB8::/32 ").encode(encoding))
    allow = read_config(path).allow
    assert allow.senders == [IPv6Network("2001:db8::/32")]
    assert allow.receivers == [IPv6Network("2001:db8:2::10/128")]


def test_a_no_break_space_is_a_space_outside_quotes(path):
    path.write_text(FULL.replace(" = ", "\u00a0=\u00a0") + "[domain]\nkey_file = '/a\u00a0b'\n")
    config = read_config(path)
    assert (config.interfaces, str(config.domain.key_file)) == (["eth0"], "/a\u00a0b")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("[allow]\n\nsender = []\n", 5),
        ("[limits]\n# a comment\ncopies_per_second = 'many'\n", 5),
        ("[[domain.tunnels]]\nprefixes = ['::/0']\nto = 'x'\n", 5),
    ],
)
def test_an_error_names_its_line(path, text, line):
    path.write_text(MINIMAL + text)
    with pytest.raises(InputError, match=f", line {line}: "):
        read_config(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the key 'interfaces' is required (and 1 more)"),
        ("interfaces = [", "is not valid TOML: "),
        (
            'interface = ["eth0"]\nprotocols = []',
            "unknown key 'interface': did you mean 'interfaces'?",
        ),
        (MINIMAL + "[allow]\nsender = []", "unknown key 'allow.sender': did you mean 'senders'?"),
        (
            MINIMAL + "[metrics]\nzzz = 1",
            "unknown key 'metrics.zzz': the keys here are enabled, listen",
        ),
        (MINIMAL + "allow = 1", "allow must be a table, not 1"),
        (
            'interfaces = "eth0"\nprotocols = []',
            "interfaces: input should be a valid list, not 'eth0'",
        ),
        ("interfaces = []\nprotocols = []", "interfaces: list should have at least 1 item"),
        ('interfaces = ["a/b"]\nprotocols = []', "interfaces[0]: 'a/b' is not an interface name"),
        (
            'interfaces = ["a"]\nprotocols = ["pim"]',
            "protocols[0]: input should be 'meadcast', 'xcast', 'source-multicast', 'ccsm' or "
            "'oasis', not 'pim'",
        ),
        (
            MINIMAL + 'datapath = "dpdk"',
            "datapath: input should be 'auto', 'tc' or 'xdp', not 'dpdk'",
        ),
        (MINIMAL + 'address = "fe80::1"', "address: fe80::1 is not a global unicast address"),
        (MINIMAL + "address = 1", "address: 1 is not an IPv6 address"),
        (
            MINIMAL + '[allow]\nsenders = ["10.0.0/8"]',
            "allow.senders[0]: '10.0.0/8' is not a prefix, such as ",
        ),
        (
            MINIMAL + '[allow]\nsenders = ["10.0.0.1/8"]',
            "write 10.0.0.0/8, or use /32 for one host",
        ),
        (MINIMAL + 'ipv4_address = "2001:db8::1"', "'2001:db8::1' is not an IPv4 address"),
        (
            MINIMAL + '[edge]\ngroups = ["10.0.0.0/8"]',
            "edge.groups: 10.0.0.0/8 is not a range of groups",
        ),
        (MINIMAL + "[edge]\nquery_interval = 10", "edge: response_interval must be shorter than "),
        (MINIMAL + '[edge]\nupstream = "eth*"', "edge: upstream is one interface"),
        (
            MINIMAL + '[edge]\nkeep_ttl = ["224.0.0.251"]',
            "edge.keep_ttl: 224.0.0.251/32 has link-local scope",
        ),
        (MINIMAL + '[edge]\nany_source = ["10.0.0.0/8"]', "10.0.0.0/8 is not a range of groups"),
        (MINIMAL + "[edge]\nmld_version = 3", "edge.mld_version: input should be 1 or 2, not 3"),
        (MINIMAL + '[xcast]\npolicy = "fast"', "xcast.policy: unknown policy 'fast': choose from "),
        (MINIMAL + "[xcast]\nlifetime = 20", "xcast: lifetime must be more than twice refresh"),
        (MINIMAL + '[xcast]\nipv6_group = "ff05::1"', "it must be a link-local IPv6 group"),
        (
            MINIMAL + '[xcast]\nsource_routers = ["r1"]',
            "source_routers[0]: 'r1' is not an IP address",
        ),
        (
            MINIMAL + '[[domain.tunnels]]\nto = "192.0.2.1"\nprefixes = ["::/0"]',
            "domain.tunnels[0]: ::/0 cannot go in an IPv4 tunnel",
        ),
        (
            MINIMAL + '[[domain.tunnels]]\nto = "192.0.2.1"\nprefix = []',
            "unknown key 'domain.tunnels[0].prefix': did you mean 'prefixes'?",
        ),
        (
            MINIMAL + '[allow]\nrouters = ["2001:db8::1/32"]',
            "has host bits set: write 2001:db8::/32",
        ),
        (
            MINIMAL + "[limits]\ncopies_per_second = 0",
            "limits.copies_per_second: input should be greater",
        ),
        (
            MINIMAL + "[limits]\nreplies_per_second = true",
            "input should be a valid integer, not True",
        ),
        (
            MINIMAL + '[metrics]\nlisten = "9753"',
            "metrics.listen: '9753' has no port: write [ADDR]:PORT",
        ),
        (
            MINIMAL + "[meadcast]\nrouting_type = 4",
            "meadcast.routing_type: input should be greater",
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_key_and_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        read_config(path)
    assert str(refusal.value).startswith(str(path))


def test_check_reports_the_configuration_and_what_is_amiss(path):
    path.write_text(FULL.replace("eth0", "no-such-port"))
    report = commands.report("fancastd", "check", "--config", path)
    assert report["config"]["allow"]["senders"] == ["2001:db8::/32"]
    assert report["warnings"] == ["this machine has no interface 'no-such-port'"]


def test_check_refuses_a_missing_file(path):
    message = commands.error("fancastd", "check", "--config", path)
    assert message == f"fancastd: cannot read {path}: No such file or directory\n"


KEY = "0123456789abcdef" * 4


def with_key_file(path, content, mode=0o600):
    key_file = path.with_name("domain.key")
    key_file.write_bytes(content)
    key_file.chmod(mode)
    path.write_text(f'{MINIMAL}[domain]\nkey_file = "{key_file}"\n')
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_file_reads_the_same_however_it_was_saved(path, encoding):
    with_key_file(path, f"# the new one\r\n {KEY} \r\n\r\n{KEY[::-1]}".encode(encoding))
    assert read_config(path).domain.read_keys() == [KEY.encode(), KEY[::-1].encode()]
    assert KEY not in commands.run("fancastd", "check", "--config", path, "--json").stdout


@pytest.mark.parametrize(
    ("content", "mode", "message"),
    [
        (b"", 0o600, "must hold 1 to 4 keys, not 0"),
        (b"\ntoo-short-secret", 0o600, "line 2: a key is 32 or more ASCII characters"),
        (KEY.encode() + b" secret", 0o600, "line 1: a key is 32 or more ASCII characters"),
        (KEY.encode(), 0o644, "chmod 600 it"),
    ],
)
def test_a_bad_key_file_is_refused_and_not_shown(path, content, mode, message):
    refusal = commands.error("fancastd", "check", "--config", with_key_file(path, content, mode))
    assert message in refusal
    assert KEY not in refusal
    assert "secret" not in refusal.replace(str(path.parent), "")


def test_check_warns_of_what_xcast_lacks(path):
    base = FULL.replace("meadcast", "xcast")
    path.write_text(base)
    assert read_config(path).warnings() == [
        "domain.key_file is not set, so no other router is sent Xcast packets"
    ]
    path.write_text(base + '[domain]\nkey_file = "k"\n[edge]\ninterfaces = ["eth0"]')
    assert read_config(path).warnings() == [
        "xcast.source_routers is empty, so any-source joins find no remote source"
    ]


def test_the_manuals_example_is_valid_and_shows_every_key(path):
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    path.write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    config = read_config(path)
    assert config.model_dump(exclude_unset=True) == config.model_dump()
    assert set(config.model_dump()) == set(Config.model_fields)
