"""Plain sockets on loopback, and a `fancast send` that runs in the background."""

import contextlib
import json
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from fanlab.waiting import wait_until
from support import commands


@contextlib.contextmanager
def listeners():
    """Yields a function that opens a socket on a free port."""
    with contextlib.ExitStack() as stack:

        def listen(host="::1"):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            sock.bind((host, 0))
            sock.settimeout(15)
            return sock

        yield listen


def member(sock):
    return sock.getsockname()[:2]


def flag(sock):
    return "[{}]:{}".format(*member(sock))


class Relay(contextlib.ExitStack):
    """`fancast send --json` with these arguments, once it listens on its UDP input."""

    def __init__(self, *arguments, prefix=()):
        super().__init__()
        self._log = Path(self.enter_context(tempfile.TemporaryDirectory()), "log")
        command = [*prefix, *commands.command("fancast", "send", "--json", *arguments)]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
        self.enter_context(self.process)
        self.callback(self.process.kill)
        try:
            self.wait_for("listening on")
        except BaseException:
            self.close()
            raise

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.log or self.process.poll() is not None, repr(text), 60)
        assert text in self.log

    def hang_up(self, expected):
        self.process.send_signal(signal.SIGHUP)
        self.wait_for(expected)

    def stop(self, status=0):
        """Returns its report."""
        self.process.terminate()
        output, _ = self.process.communicate(timeout=30)
        assert self.process.returncode == status, self.log
        return json.loads(output)
