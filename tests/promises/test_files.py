"""Each kind of file that people write gives the same result however it was saved."""

import re

import pytest

from fancast import InputError
from fancast.receivers import read_receivers
from fancastd.config import Config, read_config
from fancastd.controller.settings import read_settings
from fanlab.topology import read_topology

AGENT = """\
interfaces = ["eth0"]
protocols = ["meadcast"]
[allow]
senders = ["2001:db8:a::/48"]
"""
CONTROLLER = """\
listen = "127.0.0.1:9000"
groups = ["ff18:a::/32"]
"""
TOPOLOGY = """\
routers = ["r0", "r1"]
hosts = ["s", "e"]
links = [
    ["s", "r0"],
    ["r0", "r1"],
    ["r1", "e"],
]
[agent.allow]
senders = ["2001:db8:a::/48"]
"""
RECEIVERS = "2001:db8:a::1,5004\n198.18.0.1,6000\n"


def read_lab(path):
    """With the settings of its agents as they will read them."""
    topology = read_topology(path)
    agent = Config.model_validate({"interfaces": ["*"], "protocols": []} | topology.agent)
    return topology.model_dump(exclude={"agent"}), agent


FILES = {
    "agent": (read_config, AGENT),
    "controller": (read_settings, CONTROLLER),
    "topology": (read_lab, TOPOLOGY),
    "receivers": (read_receivers, RECEIVERS),
}
WAYS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "capitals": lambda text: re.sub(r"\w+:[\w:]+", lambda found: found[0].upper(), text).encode(),
    "spaces round lines": lambda text: (" " + text.replace("\n", " \t\n  ")).encode(),
    "spaces round values": lambda text: (
        re.sub(r'"(.*?)"', r'" \1 "', text).replace(",", " , ").encode()
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, way):
    (read, text), plain, saved = FILES[name], tmp_path / "plain", tmp_path / "saved"
    plain.write_text(text)
    saved.write_bytes(WAYS[way](text))
    assert saved.read_bytes() != plain.read_bytes()
    assert read(saved) == read(plain)


@pytest.mark.parametrize("way", ["utf-16", "crlf"])
@pytest.mark.parametrize(
    ("name", "old", "new", "line", "cause"),
    [
        ("agent", "a::/48", "a::1/48", 4, "has host bits set"),
        ("agent", "[allow]", 'protocols = ["xcast"]', 3, "Cannot overwrite a value"),
        ("controller", "a::/32", "a::1/32", 2, "has host bits set"),
        ("topology", '["r0", "r1"],', '["r0", "R1"],', 5, "'R1' is not among the routers"),
        ("topology", '["s", "e"]', '["s", "e", "s "]', 2, "'s' is listed twice"),
        ("topology", "a::/48", "a::1/48", 9, "has host bits set"),
        ("receivers", "::1,5004", "::1:5004", 1, "cannot tell the address from the port"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line_and_the_cause(
    tmp_path, way, name, old, new, line, cause
):
    (read, text), path = FILES[name], tmp_path / "saved"
    path.write_bytes(WAYS[way](text.replace(old, new)))
    with pytest.raises(InputError, match=rf"line {line}\b") as raised:
        read(path)
    assert cause in str(raised.value)
