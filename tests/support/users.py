"""Acts as a user with no privileges, beside a local agent that serves that user."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import fancast
from support import commands

USER, GROUP = 60001, 60002


@contextlib.contextmanager
def local_agent(lab, monkeypatch):
    """Runs `fancastd local` on the host s, and yields its process."""
    command = commands.command("fancastd", "local", "--user", USER, "--group", GROUP)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        monkeypatch.setenv("FANCAST_SOCKET", f"{folder}/agent.sock")
        with lab.inside("s"), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as agent:
            try:
                assert "listening on" in agent.stderr.readline()
                yield agent
            finally:
                agent.kill()


@contextlib.contextmanager
def as_user(user, groups=()):
    """This takes every capability out of force."""
    before = os.getgroups()
    os.setgroups(groups)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setgroups(before)


def users_sender(**options):
    with as_user(USER):
        return fancast.Sender(**options)
