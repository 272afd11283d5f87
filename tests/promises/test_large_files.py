"""A file within the size limit is read or refused in bounded time and memory, whatever its shape.

Each is read by a process whose CPU time and memory the kernel limits.
"""

import itertools
import subprocess
import sys

import pytest

from fancast.receivers import MAX_ROWS
from fancast.textfile import MAX_BYTES, MAX_TOML_CHARACTERS, MAX_TOML_ITEMS

LIMITS = ("prlimit", "--cpu=30", f"--data={2**30}")
READERS = {
    "receivers": "fancast:read_receivers",
    "agent": "fancastd.config:read_config",
    "controller": "fancastd.controller.settings:read_settings",
    "topology": "fanlab.topology:read_topology",
    "ccsm": "fancast.ccsm.settings:read",
}
SCRIPT = """
import pathlib, pkgutil, sys, fancast
try:
    read = pkgutil.resolve_name(sys.argv[1])(pathlib.Path(sys.argv[2]))
    print("read", len(read) if isinstance(read, list) else "")
except fancast.InputError as error:
    print(error)
"""
AGENT = 'interfaces = ["eth0"]\nprotocols = ["meadcast"]\n'


def filled(unit, start="", size=MAX_BYTES - 100):
    return start + unit * ((size - len(start)) // len(unit))


def each(form, count):
    numbers = itertools.islice(itertools.product(range(256), repeat=3), count)
    return "".join(form.format(*number) for number in numbers)


def case(name, reader, make, expected, *, slow=True):
    marks = [pytest.mark.slow] if slow else []
    return pytest.param(reader, make, expected, id=f"{reader}: {name}", marks=marks)


def receivers(name, make, expected, **options):
    return case(name, "receivers", make, expected, **options)


def agent(name, make, expected, **options):
    return case(name, "agent", make, expected, **options)


ALL_READ = f"read {MAX_ROWS - 1}"
CASES = [
    receivers("3.3 million", lambda: each("10.{}.{}.{},5004\n", 3_300_000), "rows: split it"),
    receivers("the most", lambda: each("10.{}.{}.{},5004\n", MAX_ROWS - 1), ALL_READ),
    receivers(
        "the most in a sheet",
        lambda: "name,ip,port\n" + each('"Hall, #1",2001:db8::{}:{}:{},5004\n', MAX_ROWS - 1),
        ALL_READ,
    ),
    receivers("zones", lambda: each("fe80::{}:{}:{}%lo,1\n", MAX_ROWS - 1), "over 100,000"),
    receivers("the most in brackets", lambda: each("[::1:{}:{}:{}] 1\n", MAX_ROWS - 1), ALL_READ),
    receivers("names", lambda: each("h{}-{}-{}.invalid,1\n", MAX_ROWS - 1), "100,000 host names"),
    receivers("blank lines", lambda: filled("\n"), "lines: remove some"),
    receivers("comments", lambda: filled(f"#{'x' * 15}\n"), "read 0"),
    receivers("headers", lambda: each("address,port,x{}-{}-{}\n", MAX_ROWS - 1), "no receiver"),
    receivers("one line", lambda: filled("::1,1,"), "give each receiver a line", slow=False),
    receivers("quotes", lambda: filled('"\n', size=2**21 - 2), "no receiver"),
    receivers("wide rows", lambda: filled("::1,1" + "," * 100_000 + "\n"), "read 1"),
    receivers("wide sheet", lambda: filled(f'::1,1,""{",a" * 30_000}\n', "ip,port\n"), "read 1"),
    receivers(
        "open quotes", lambda: "ip,port\n" + each('::1:{}:{}:{},1,"a\n', 500_000), "read 500000"
    ),
    agent("a deep key", lambda: filled("a.", size=200_000) + "a = 1", "too deeply", slow=False),
    agent("deep lists", lambda: "a = " + "[" * 200_000, "too deeply"),
    agent("a long number", lambda: filled("1", "a = ", MAX_TOML_CHARACTERS), "too long"),
    agent("a long string", lambda: filled("x", 'a = "'), "characters outside comments"),
    agent("comments", lambda: filled(f"#{'x' * 99}\n", AGENT), "read"),
    agent("blank lines", lambda: filled("\n"), "lines"),
    agent("unknown keys", lambda: each("k{}-{}-{} = 1\n", MAX_TOML_ITEMS), "unknown key"),
    agent("tables", lambda: each("[k{}-{}-{}]\n", MAX_TOML_ITEMS), "unknown key"),
    agent(
        "bad prefixes",
        lambda: AGENT + "allow.senders = [" + each('"10.{}.{}.{}/1",', 200_000) + "]",
        "at most 8192 items",
    ),
    case(
        "groups",
        "controller",
        lambda: 'listen = "127.0.0.1:1"\ngroups = [' + each('"239.{}.{}.{}/32",', 200_000) + "]",
        "",
    ),
    case(
        "hosts",
        "topology",
        lambda: 'routers = ["r"]\nlinks = []\nhosts = [' + each('"h{}-{}-{}",', 200_000) + "]",
        "at most",
    ),
    case("tables", "ccsm", lambda: '[[mmcs]]\nurls = ["http://[::1]:1"]\n' * 50_000, "at most"),
]


@pytest.mark.parametrize(("reader", "make", "expected"), CASES)
def test_a_file_of_any_shape_is_read_or_refused_within_limits(tmp_path, reader, make, expected):
    path = tmp_path / "file"
    path.write_text(make())
    command = [*LIMITS, sys.executable, "-c", SCRIPT, READERS[reader], path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    path.unlink()
    assert done.returncode == 0, done.stderr[-1000:]
    assert expected in done.stdout
    assert len(done.stdout) < 1000
