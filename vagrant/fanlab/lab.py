"""A lab that is up: its nodes, and the way to take it down."""

import contextlib
import functools
import json
import re
import shutil
import signal
from collections.abc import Iterator
from ipaddress import IPv6Address, ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from fancast.endpoint import Address
from fancast.errors import InputError
from fancastd import privileges
from fancastd.state import State
from fanlab import netns
from fanlab.agent import Agent
from fanlab.waiting import end_processes

if TYPE_CHECKING:
    from fanlab.blueprint import Blueprint
    from fanlab.mmc import Mmc

ROOT = Path("/run/fanlab")

_LAB_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}")


class Lab:
    """As a context manager, it takes the lab down at the end."""

    def __init__(self, name: str) -> None:
        if not _LAB_NAME.fullmatch(name):
            raise InputError(
                f"{name!r} is not a lab name: use up to 48 letters, digits, '-' and '_'"
            )
        privileges.require()
        self.name = name
        self.directory = ROOT / name
        self.switch = f"fanlab.{name}"
        self.nodes: dict[str, dict[str, Any]] = {}
        self.mmcs: list[Mmc] = []  # in the process that brought it up

    @classmethod
    def open(cls, name: str) -> Self:
        lab = cls(name)
        try:
            lab.nodes = json.loads((lab.directory / "nodes.json").read_text())
        except FileNotFoundError:
            raise InputError(f"no lab named {name!r} is up: start one with 'fanlab up'") from None
        return lab

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Reserves the name, and takes the lab down if the block fails or is interrupted."""
        try:
            self.directory.mkdir(parents=True)
        except FileExistsError:
            raise InputError(
                f"a lab named {self.name!r} exists: remove it with 'fanlab down {self.name}'"
            ) from None
        try:
            yield
        except BaseException:
            self.down()
            raise

    def down(self) -> bool:
        """Ends every process in the lab and removes it, however far it got. False if absent."""
        with _uninterrupted():
            existed = self.directory.exists()
            namespaces = [
                path.name
                for path in netns.DIRECTORY.glob(f"{self.switch}*")
                if path.name == self.switch or path.name.startswith(f"{self.switch}.")
            ]
            end_processes(netns.processes(namespaces))
            for namespace in namespaces:
                # A namespace that was only half made cannot be entered, and has no state.
                with contextlib.suppress(OSError), netns.entered(namespace):
                    State.here().remove()
            netns.ip(None, (f"netns delete {namespace}" for namespace in namespaces))
            shutil.rmtree(self.directory, ignore_errors=True)
        return existed or bool(namespaces)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def namespace(self, node: str) -> str:
        return f"{self.switch}.{node}"

    def node(self, node: str) -> dict[str, Any]:
        if node not in self.nodes:
            some = ", ".join(list(self.nodes)[:12]) + (", ..." if len(self.nodes) > 12 else "")
            raise InputError(f"lab {self.name!r} has no node {node!r}: it has {some}")
        return self.nodes[node]

    def inside(self, node: str) -> contextlib.AbstractContextManager[None]:
        return netns.entered(self.node(node)["netns"])

    def address(self, node: str) -> IPv6Address:
        return IPv6Address(self.node(node)["ipv6"])

    def ip(self, node: str, version: int) -> Address:
        return ip_address(self.node(node)[f"ipv{version}"])

    def agent(self, node: str) -> Agent:
        if (role := self.node(node)["role"]) != "router":
            raise InputError(f"{node} is a {role}, and runs no agent")
        return Agent(node, self.namespace(node), self.directory)

    def record_plan(self, blueprint: "Blueprint", datapath: str) -> None:
        self._plan = blueprint, datapath
        topology = blueprint.topology.model_dump(mode="json")
        (self.directory / "plan.json").write_text(json.dumps([topology, datapath]))

    @property
    def blueprint(self) -> "Blueprint":
        return self._plan[0]

    @property
    def datapath(self) -> str:
        return self._plan[1]

    @functools.cached_property
    def _plan(self) -> tuple["Blueprint", str]:
        from fanlab.blueprint import Blueprint  # late, to keep `fanlab exec` quick
        from fanlab.topology import Topology

        topology, datapath = json.loads((self.directory / "plan.json").read_text())
        return Blueprint(Topology.model_validate(topology)), datapath

    def record(self, nodes: dict[str, dict[str, Any]]) -> None:
        self.nodes = nodes
        (self.directory / "nodes.json").write_text(json.dumps(nodes))


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    before = signal.pthread_sigmask(
        signal.SIG_BLOCK, {signal.SIGHUP, signal.SIGINT, signal.SIGTERM}
    )
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
