"""One router's agent: its configuration, and its process."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from fancast.errors import FancastError
from fancastd.state import State
from fanlab import netns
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
        tables = {key: value for key, value in config.items() if isinstance(value, dict)}
        lines = _assignments({key: config[key] for key in config if key not in tables})
        for name, table in tables.items():
            lines += ["", f"[{name}]", *_assignments(table)]
        self.config_path.write_text("\n".join(lines) + "\n")

    def pid(self) -> int | None:
        return self.state.agent_pid()

    def launch(self) -> subprocess.Popen[bytes]:
        """Starts the process, which outlives this one. Follow it with wait_started()."""
        with netns.entered(self.namespace), self.log_path.open("a") as log:
            return subprocess.Popen(
                [*_FANCASTD, "run", "--config", str(self.config_path)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )

    def wait_started(self, process: subprocess.Popen[bytes]) -> None:
        def started() -> bool:
            if process.poll() is not None:
                last_words = self.log_path.read_text().strip().rpartition("fancastd: ")[2]
                raise FancastError(f"the agent of {self.node} failed: {last_words}")
            return bool(self.state.read_status().get("pid") == process.pid)

        wait_until(started, f"the agent of {self.node}", _START_TIMEOUT)

    def start(self) -> None:
        if self.pid() is None:
            self.wait_started(self.launch())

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


def _assignments(table: dict[str, Any]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in table.items()]


def _value(value: object) -> str:
    """JSON's strings, numbers and booleans are TOML's too."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
