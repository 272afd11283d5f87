"""One router's agent: its configuration, and its process."""

import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fancast.errors import FancastError
from fancastd.state import State
from fanlab import netns, nursery, toml
from fanlab.waiting import end_processes, wait_until

_FANCASTD = (sys.executable, "-P", "-m", "fancastd")
_START_TIMEOUT = 120.0  # it may have to compile, on a slow machine


class Agent:
    def __init__(self, node: str, namespace: str, directory: Path) -> None:
        self.node = node
        self.namespace = namespace
        self.config_path = directory / f"{node}.toml"
        self.log_path = directory / f"{node}.log"
        with netns.entered(namespace):
            self.state = State.here()

    def configure(self, config: dict[str, Any]) -> None:
        self.config_path.write_text(toml.dumps(config))

    def pid(self) -> int | None:
        return self.state.agent_pid()

    def fork(self) -> int:
        """A quick start, for many at once. Follow it with wait_started()."""
        return nursery.spawn(self.namespace, self._arguments(), self.log_path)

    def start(self) -> None:
        if self.pid() is not None:
            return
        with netns.entered(self.namespace), self.log_path.open("a") as log:
            process = subprocess.Popen(
                [*_FANCASTD, *self._arguments()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )
        self.wait_started(process.pid, lambda: process.poll() is None)

    def wait_started(self, pid: int, is_running: Callable[[], bool] | None = None) -> None:
        def started() -> bool:
            if not (is_running or Path(f"/proc/{pid}").exists)():
                last_words = self.log_path.read_text().strip().rpartition("fancastd: ")[2]
                raise FancastError(f"the agent of {self.node} failed: {last_words}")
            return bool(self.state.read_status().get("pid") == pid)

        wait_until(started, f"the agent of {self.node}", _START_TIMEOUT)

    def _arguments(self) -> list[str]:
        return ["run", "--config", str(self.config_path)]

    def stop(self, first: signal.Signals = signal.SIGTERM) -> None:
        if pid := self.pid():
            end_processes([pid], first)

    def kill(self) -> None:
        self.stop(signal.SIGKILL)

    def detach(self) -> None:
        self.stop()
        with netns.entered(self.namespace):
            done = subprocess.run(
                [*_FANCASTD, "detach"], capture_output=True, text=True, check=False
            )
        if done.returncode:
            raise FancastError(f"cannot detach {self.node}: {done.stderr.strip()}")
