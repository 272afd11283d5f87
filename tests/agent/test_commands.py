"""The commands without their extras, and `fancastd controller --check`."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import sortedcontainers

from fancast.version import __version__
from fancastd import cli
from fanlab import toml
from support import commands
from support.controllers import Controller, free_port

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """Runs a command in a Python that has only what `pip install .` with no extra installs."""
    folder = tmp_path_factory.mktemp("bare")
    (folder / "sortedcontainers").symlink_to(Path(sortedcontainers.__file__).parent)
    path = os.pathsep.join(map(str, [folder, *(ROOT / n for n in ("sender", "agent", "vagrant"))]))

    def run(name, *arguments):
        code = f"import sys, {name}.cli; sys.exit({name}.cli.main())"
        return subprocess.run(
            [sys.executable, "-S", "-c", code, *arguments],
            env={"PYTHONPATH": path},
            capture_output=True,
            text=True,
            timeout=120,
        )

    return run


@pytest.mark.parametrize("name", ["fancast", "fancastd", "fanlab"])
def test_help_and_version_need_no_extra(bare, name):
    assert bare(name, "--help").stdout.startswith(f"usage: {name}")
    assert bare(name, "--version").stdout == f"{name} {__version__}\n"


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("fancastd check --config /nonexistent", "agent"),
        ("fancastd show", "agent"),
        ("fancastd controller --check --config /nonexistent", "controller"),
        ("fanlab check /nonexistent", "lab"),
    ],
)
def test_a_subcommand_names_the_extra_that_it_lacks(bare, command, extra):
    done = bare(*command.split())
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "is missing: run scripts/setup, or pip install" in line
    assert extra in line


@pytest.fixture
def check_controller(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # pytest keeps its own handlers

    def check(**changes):
        settings = {name: str(tmp_path / "new" / name) for name in ("key_file", "operator_file")}
        settings |= {"database": str(tmp_path / "new/db"), "listen": f"127.0.0.1:{free_port()}"}
        path = tmp_path / "controller.toml"
        path.write_text(toml.dumps(settings | {"metrics": {"enabled": False}} | changes))
        status = cli.main(["controller", "--check", "--config", str(path)])
        return status, "".join(capsys.readouterr())

    return check


def test_a_controllers_file_that_is_not_there_is_not_called_valid(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(cli, "DEFAULT_CONTROLLER_CONFIG", str(tmp_path / "absent.toml"))
    assert cli.main(["controller", "--check"]) == 2
    assert f"there is no {tmp_path}/absent.toml to check" in capsys.readouterr().err


def test_a_controllers_good_file_passes_and_nothing_is_made(check_controller, tmp_path):
    assert check_controller() == (0, f"{tmp_path}/controller.toml is valid\n")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tls": {"certificate_file": "/absent", "key_file": "/absent"}}, "cannot use tls.cert"),
        ({"etcd": {"urls": ["http://127.0.0.1:2379"]}}, "key_file: No such file or directory"),
        ({"database": "/dev/null/db"}, "cannot write /dev/null/db: change database"),
        ({"database": "/"}, "cannot write /: change database"),
        (
            {"listen": "127.0.0.1:9443", "metrics": {"listen": "0.0.0.0:9443"}},
            "listen and metrics.listen both take port 9443",
        ),
    ],
)
def test_a_controllers_file_that_cannot_work_is_refused(check_controller, changes, message):
    status, said = check_controller(**changes)
    assert status == 2
    assert message in said


@pytest.mark.slow
def test_a_controllers_port_may_be_held_only_by_a_controller(check_controller, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        status, said = check_controller(listen=f"127.0.0.1:{other.getsockname()[1]}")
    assert status == 1
    assert f"Address already in use by pid {os.getpid()}. Change listen." in said

    (folder := tmp_path / "running").mkdir()
    running = Controller(folder)
    try:
        commands.run("fancastd", "controller", "--check", "--config", running.config)
    finally:
        running.close()
