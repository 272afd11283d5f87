"""The wheel, an install from git and the Debian package, each away from the checkout."""

import contextlib
import gzip
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

from fancastd import schema
from fancastd.config import Config
from fanlab.streams import open_stream
from support import commands, routers
from support.controllers import Controller, free_port

ROOT = Path(__file__).parents[2]
ONE_ROUTER = {
    "routers": ["r"],
    "hosts": ["s", "e1", "e2"],
    "links": [["s", "r"], ["r", "e1", "e2"]],
}


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files as they stand now, committed, whatever the checkout's own history."""
    folder = tmp_path_factory.mktemp("git") / "fancast"
    shutil.copytree(
        ROOT, folder, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist", "tests")
    )
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (("init",), ("add", "."), ("commit", "-m", "Test")):
        run(*git, *arguments)
    return folder


@pytest.mark.kernel
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(repository, tmp_path, source):
    """It borrows this environment's dependencies, but not its fancast."""
    pip, wanted = (sys.executable, "-m", "pip"), f"git+file://{repository}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
        (wanted,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    run(*pip, "--python", tmp_path / "env/bin/python", "install", "--no-deps", wanted)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))

    where = "from fancastd.kernel import source; print(source.directory())"
    assert run(tmp_path / "env/bin/python", "-c", where, cwd="/") == f"{packages}/fancastd/bpf\n"
    result = json.loads(
        run(tmp_path / "env/bin/fanlab", "demo", "--datagrams=50", "--json", cwd=tmp_path)
    )
    assert len(result["exact"]) == 50
    assert sum(result["fancast_bytes"]) < sum(result["unicast_bytes"]) / 2


@pytest.fixture(scope="module")
def deb(tmp_path_factory):
    return Path(run(ROOT / "scripts/build-deb", tmp_path_factory.mktemp("deb")).strip())


@pytest.fixture(scope="module")
def package(deb):
    run("dpkg-deb", "--raw-extract", deb, deb.with_name("root"))
    return deb.with_name("root")


def installed(package, *command):
    """Runs a command as if the package's files were in place, in a mount namespace of its own."""
    overlay = f"mount -t overlay -o lowerdir={package}/usr:/usr overlay /usr"
    return ["unshare", "--mount", "sh", "-c", f'{overlay} && cd / && exec "$@"', "-", *command]


@pytest.mark.kernel
def test_the_package_has_pages_completions_and_hardened_units(package):
    assert (package / "DEBIAN/conffiles").read_text() == "/etc/fancast/fancastd.toml\n"
    assert not any(str(ROOT).encode() in path.read_bytes() for path in package.glob("usr/bin/*"))
    for name, section, word in (("fancast", 1, "--receivers"), ("fancastd", 8, "SIGHUP")):
        page = gzip.decompress(
            (package / f"usr/share/man/man{section}/{name}.{section}.gz").read_bytes()
        )
        assert word in run("man", "--warnings", "--nh", "-l", "-", input=page.decode())
    complete = f"""
        . {package}/usr/share/bash-completion/completions/fancastd
        COMP_WORDS=(fancastd show --wa) COMP_CWORD=2; _shtab_fancastd; echo "${{COMPREPLY[@]}}"
    """
    assert run("bash", "-c", complete) == "--watch\n"
    for unit in package.glob("usr/lib/systemd/system/*.service"):
        assert run(*installed(package, "systemd-analyze", "verify", "--man=no", unit)) == ""
        run("systemd-analyze", "security", "--offline=yes", "--threshold=40", unit)
    code = "import fancast; print(fancast.__file__)"
    assert run(*installed(package, "/usr/bin/python3", "-c", code)).startswith("/usr/lib/python3/")


@pytest.mark.slow
def test_lintian_finds_no_error_in_the_package(deb):
    run("lintian", "--fail-on", "error", deb)


def test_the_package_lists_the_licence_of_all_that_it_bundles(package):
    notice = (package / "usr/share/doc/fancast/copyright").read_text()
    listed = dict(re.findall(r"^(\S+ \S+)\nLicence: (.+)$", notice, re.MULTILINE))
    (folder,) = package.glob("usr/lib/fancast/lib/*/site-packages")
    bundled = list(metadata.distributions(path=[str(folder)]))
    assert set(listed) == {f"{each.name} {each.version}" for each in bundled}
    owned = {file.parts[0] for each in bundled for file in each.files}
    assert {path.name for path in folder.iterdir()} <= owned
    assert "pydantic" in owned
    assert "scapy" not in owned
    for name, licence in listed.items():
        assert "GPL" not in licence or " OR " in licence, f"{name} is only under the GPL"


def test_a_bundled_package_with_no_licence_stops_the_build(tmp_path):
    (record := tmp_path / "mystery-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: mystery\nVersion: 1\n")
    command = [sys.executable, ROOT / "deploy/debian/copyright.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "mystery names no licence" in done.stderr


@pytest.mark.kernel
def test_the_packaged_library_works_with_the_debian_packages_that_it_depends_on(package):
    """The system's Python imports every module, and serves a sender's metrics."""
    code = f"""if True:
        import importlib, pkgutil, sys, urllib.request
        import fancast, fancast.metrics
        for module in pkgutil.walk_packages(fancast.__path__, "fancast."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
        listen = fancast.endpoint.parse_endpoint("127.0.0.1:{free_port()}")
        with fancast.metrics.serving({{}}, listen):
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({{}}))
            assert b"fancast_sender_members" in direct.open(f"http://{{listen}}/metrics").read()
        for name in ("prometheus_client", "scapy", "sortedcontainers"):
            print(sys.modules[name].__file__)
    """
    files = run(*installed(package, "/usr/bin/python3", "-IB", "-c", code)).split()
    owners = re.findall(r"^[^:]+", run("dpkg-query", "--search", *files), re.MULTILINE)
    depends = re.search("^Depends:(.*)", (package / "DEBIAN/control").read_text(), re.MULTILINE)[1]
    # The agent loads libbpf through ctypes, where dpkg-shlibdeps cannot see it.
    assert {*owners, "libbpf1"} <= {each.split()[0] for each in depends.split(",")}


@pytest.mark.kernel
def test_the_packages_controller_serves(package, tmp_path):
    prefix = installed(package, "sh", "-c", 'shift; exec /usr/bin/fancastd "$@"', "-")
    with contextlib.closing(Controller(tmp_path, prefix)) as mmc:
        assert "/usr/lib/fancast/" in Path(f"/proc/{mmc.process.pid}/maps").read_text()
        mmc.enrol("host")


@pytest.mark.parametrize("name", ["fancastd", "fancast-controller"])
def test_a_unit_that_binds_an_address_waits_for_the_network_and_keeps_trying(name):
    text = (ROOT / f"deploy/systemd/{name}.service").read_text()
    unit = dict(re.findall(r"^(\w+)=(.*)", text, re.MULTILINE))
    assert "network-online.target" in set(unit["Wants"].split()) & set(unit["After"].split())
    assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("on-failure", "0")


@pytest.mark.kernel
def test_the_packages_agent_runs_with_its_units_capabilities_and_notifies(package, make_lab):
    unit = (package / "usr/lib/systemd/system/fancastd.service").read_text()
    names = re.search("CapabilityBoundingSet=(.*)", unit)[1].lower().replace("cap_", "+").split()
    lab = make_lab(**ONE_ROUTER)
    agent = lab.agent("r")
    agent.detach()
    with lab.inside("r"), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        commands.run("fancastd", "prepare")
        manager.bind("\0manager")
        manager.settimeout(60)
        limited = ("setpriv", f"--bounding-set=-all,{','.join(names)}", "/usr/bin/fancastd")
        command = installed(package, *limited, "run", "--config", agent.config_path)
        with subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": "@manager"}) as process:
            try:
                assert manager.recv(99).startswith(b"READY=1\n")
                process.send_signal(signal.SIGHUP)
                assert [manager.recv(99)[:7] for _ in range(2)] == [b"RELOADI", b"READY=1"]
            finally:
                process.terminate()
    with open_stream(lab, "meadcast", "s", ["e1", "e2"]):  # with its mount namespace gone
        assert routers.counts(lab, "r", "packets")["replicated"] > 0


def test_the_default_configuration_is_closed_and_its_comments_are_valid(tmp_path):
    text = (ROOT / "deploy/fancastd.toml").read_text()
    closed = schema.read(Config, ROOT / "deploy/fancastd.toml")
    assert (closed.protocols, closed.allow.senders) == ([], [])
    (tmp_path / "all.toml").write_text(re.sub(r"^#(?=\w)", "", text, flags=re.M))
    assert schema.read(Config, tmp_path / "all.toml").domain.core == ["eth1"]


@pytest.mark.kernel
def test_check_examines_the_machine_and_says_what_to_do(make_lab):
    lab = make_lab(**ONE_ROUTER)
    routers.ethtool(lab, "s", "to-r", "gro off")
    routers.ip(lab, "r", "link set dev lan2 down")
    with lab.inside("r"):
        check = ("fancastd", "check", "--config", lab.agent("r").config_path)
        found = commands.report(*check, prefix=commands.without("bpf"))["machine"]
    said = [(row["subject"], row["verdict"]) for row in found]
    assert said[:3] == [("kernel", "ok"), ("bcc", "ok"), ("privileges", "fault")]
    for fix in ("CAP_BPF: run it as root", "ethtool -K PEER gro on", "ip link set lan2 up"):
        assert any(fix in row["text"] for row in found), fix
