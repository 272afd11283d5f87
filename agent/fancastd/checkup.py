"""Examines the machine for what would keep a configuration from working. Changes nothing."""

import contextlib
import os
import random
import shutil
from collections.abc import Callable, Iterator
from ipaddress import IPv6Address, ip_address
from typing import Literal, NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancastd import privileges
from fancastd.config import Config
from fancastd.devices import LOOP_IN, LOOP_OUT, is_loop
from fancastd.drivers import Drivers, datapath_obstacle
from fancastd.edge.edge import Edge
from fancastd.kernel import compiler, machine
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.listeners import require_port
from fancastd.needs import of_router
from fancastd.policy import programs
from fancastd.ports import obstacle, xdp_obstacle
from fancastd.router import Router
from fancastd.state import State
from fancastd.sysctls import sysctl_faults
from fancastd.view import View


class Finding(NamedTuple):
    """With a `note` it works, but more slowly than it could."""

    subject: str
    verdict: Literal["ok", "note", "fault"]
    text: str


class Report(NamedTuple):
    warnings: list[str]  # as the running agent would give them
    findings: list[Finding]


def examine(config: Config, *, verify: bool = False) -> Report:
    """With `verify`, the kernel loads the programs too. That takes seconds, and attaches none."""
    state = State.here()
    found = [
        _attempt("kernel", machine.require_kernel),
        _attempt("bcc", compiler.require_tools),
        _attempt("privileges", lambda: privileges.require(privileges.to_start(config))),
        _attempt("state", lambda: _require_state(state)),
        *_listeners(config, state),
    ]
    with contextlib.closing(Netlink()) as netlink:
        links = [link for link in netlink.links() if not is_loop(link)]
        drivers = Drivers(netlink)
        view = Router.view(config, links, netlink.addresses(), lambda v: _name_in_use(state, v))
        for link in links:  # here, since `drivers` asks netlink about each port's filters
            if config.names(link.name) and not link.loopback:
                found += _port(config, link, links, drivers)
    for link in links:
        if config.needs_loop and link.name in (LOOP_IN, LOOP_OUT):
            found.append(
                Finding(link.name, "fault", "the agent needs this name: rename the device")
            )
    warnings = _warnings(config, view, links)
    if verify and not warnings and all(finding.verdict != "fault" for finding in found):
        found.append(_attempt("programs", lambda: _verify(config)))
    return Report(warnings, found)


def _attempt(subject: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, "ok", check())
    except (FancastError, OSError) as error:
        return Finding(subject, "fault", str(error).replace("\n", " "))


def _warnings(config: Config, view: View, links: list[Link]) -> list[str]:
    edge = Edge(random.Random())
    edge.configure(config.edge, view, 0.0)
    found = config.warnings() + of_router.unmet(config, view) + edge.warnings
    absent = config.absent(link.name for link in links)
    found += [f"this machine has no interface {name!r}" for name in absent]
    for name in config.absent(link.name for link in links if not link.loopback):
        if name not in absent:
            found.append(f"{name!r} is the loopback interface, from which no packet is taken")
    return found


def _name_in_use(state: State, version: int) -> Address | None:
    """An agent keeps the address that it has chosen, even after a lower one has appeared."""
    with contextlib.suppress(OSError, KeyError):
        return ip_address(state.read_status()["address" if version == 6 else "ipv4_address"])
    return None


def _require_state(state: State) -> str:
    nearest = next(p for p in (state.directory, *state.directory.parents) if os.path.lexists(p))
    if not os.access(nearest, os.W_OK):
        raise FancastError(f"cannot write to {nearest}: run it as root, with a writable /run")
    if generation := state.live():
        generation.close()
    elif not shutil.which("mount"):
        raise FancastError("the program 'mount' is missing: apt install mount")
    return str(state.directory)


def _listeners(config: Config, state: State) -> Iterator[Finding]:
    def is_agent(pid: int) -> bool:
        return pid == state.agent_pid()

    if metrics := config.metrics.endpoint:
        yield _attempt("metrics", lambda: require_port("metrics.listen", "tcp", metrics, is_agent))
    if config.domain.key_file:
        channel = Endpoint(IPv6Address(0), config.domain.port)
        yield _attempt("domain", lambda: require_port("domain.port", "udp", channel, is_agent))


def _verify(config: Config) -> str:
    names = [*programs(config), "tc_stamp_policy"]  # which the agent runs, and no packet
    Objects.load(compiler.compile_image(), names).close()
    return f"the kernel accepts all {len(names)}"


def _port(config: Config, link: Link, links: list[Link], drivers: Drivers) -> Iterator[Finding]:
    if reason := obstacle(link, links):
        yield Finding(link.name, "fault", reason)
        return
    if not link.up:
        yield Finding(link.name, "fault", f"the link is down: ip link set {link.name} up")
    yield from (Finding(link.name, "fault", text) for text in sysctl_faults(config, link.name))
    if config.datapath == "tc":
        yield Finding(link.name, "ok", "TC serves it")
    elif config.datapath == "auto":
        yield Finding(link.name, "ok", f"TC serves it; {datapath_obstacle(config)}")
    elif reason := xdp_obstacle(link, links) or drivers.forecast(link):
        yield Finding(link.name, "note", reason)
    else:
        yield Finding(link.name, "ok", "XDP serves it")
