"""Real routing for a lab: FRR's OSPFv2 and OSPFv3 on every router."""

import contextlib
import shutil
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

from fancast.errors import FancastError
from fanlab import netns
from fanlab.blueprint import Blueprint
from fanlab.lab import Lab
from fanlab.programs import program
from fanlab.waiting import wait_until

_USER = "frr"
_PATIENCE = 90.0
# Each daemon's word for its commands on an interface, its own section, and its timers there.
_DAEMONS = {
    "ospfd": ("ip ospf", "ospf", ["timers throttle lsa all 0", "timers lsa min-arrival 0"]),
    "ospf6d": ("ipv6 ospf6", "ospf6", ["timers lsa min-arrival 0"]),
}


def start(lab: Lab, blueprint: Blueprint) -> None:
    routers = [router for router in blueprint.topology.routers if router in lab.nodes]
    for router in routers:
        folder = lab.directory / f"{router}.frr"
        folder.mkdir()
        program("zebra", "frr")
        shutil.chown(folder, _USER, _USER)
        _spawn(lab, router, "zebra", folder, "")
    for router in routers:
        folder = lab.directory / f"{router}.frr"
        wait_until((folder / "zserv").exists, f"zebra on {router}", _PATIENCE)
        for daemon in _DAEMONS:
            _spawn(
                lab, router, daemon, folder, "\n".join(_configuration(blueprint, router, daemon))
            )


def wait_for_routes(lab: Lab) -> None:
    """Until every router has a route to every other, and to every link."""
    blueprint = lab.blueprint
    routers = blueprint.topology.routers
    pairs = [blueprint.nodes[router].addresses for router in routers]
    pairs += [link[-1].addresses for link in blueprint.links]
    addresses = [str(address.ip) for pair in pairs for address in pair]
    for router in routers:
        with lab.inside(router):
            wait_until(lambda: all(map(_has_route, addresses)), f"OSPF on {router}", _PATIENCE)
    wait_until(lambda: all(_is_adjacent(lab, router) for router in routers), "OSPF", _PATIENCE)


def _is_adjacent(lab: Lab, router: str) -> bool:
    """Whether it routes to each neighbouring router over their own link."""
    topology = lab.blueprint.topology
    for number, end in lab.blueprint.nodes[router].interfaces.items():
        others = set(topology.links[number]) & set(topology.routers) - {router}
        asked = [f"route get fibmatch {lab.ip(other, v)}" for other in others for v in (4, 6)]
        try:
            answers = netns.ip(lab.namespace(router), asked)
        except FancastError:
            return False
        if answers.count(f" dev {end.name} ") < len(asked):
            return False
    return True


def _has_route(address: str) -> bool:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.connect((address, 9))  # which sends nothing
        return True
    return False


def _configuration(blueprint: Blueprint, router: str, daemon: str) -> Iterator[str]:
    command, section, timers = _DAEMONS[daemon]
    node, topology = blueprint.nodes[router], blueprint.topology
    yield from (f"router {section}", f"{section} router-id {node.addresses[1].ip}")
    yield from ("timers throttle spf 50 50 200", *timers, "exit")
    yield from ("interface lo", f"{command} area 0", f"{command} passive", "exit")
    for number, end in node.interfaces.items():
        speakers = len(set(topology.links[number]) & set(topology.routers))
        options = ["cost 10", "hello-interval 1", "dead-interval 4", "retransmit-interval 1"]
        options += ["passive"] * (speakers == 1)
        options += ["network point-to-point"] * (speakers == 2 == len(topology.links[number]))
        yield f"interface {end.name}"
        yield from (f"{command} {option}" for option in (*options, "area 0"))
        yield "exit"


def _spawn(lab: Lab, router: str, daemon: str, folder: Path, configuration: str) -> None:
    (folder / f"{daemon}.conf").write_text(configuration + "\n")
    options = {
        "config_file": folder / f"{daemon}.conf",
        "pid_file": folder / f"{daemon}.pid",
        "socket": folder / "zserv",
        "vty_socket": folder,
        "vty_port": 0,
        "log": "stdout",
        "log-level": "warnings",
    }
    with lab.inside(router), (folder / f"{daemon}.log").open("a") as log:
        subprocess.Popen(
            [program(daemon, "frr"), *(f"--{name}={value}" for name, value in options.items())],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd="/",
            start_new_session=True,
        )
