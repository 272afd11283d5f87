"""Reading and reconfiguring a lab's routers."""

import contextlib
import fcntl
import os
import signal
import struct
import subprocess
import tomllib
from collections import Counter
from pathlib import Path

from fancastd import show
from fancastd.kernel import syscall
from fancastd.kernel.netlink import Netlink
from fanlab import netns
from fanlab.waiting import wait_until


def ip(lab, node, *commands):
    return netns.ip(lab.namespace(node), commands)


def counts(lab, node, table, backend=None):
    found = Counter()
    for row in show.report(lab.agent(node).state)[table]:
        if backend in (None, row["backend"]):
            found[row["outcome"]] += row["packets"]
    return found


def interface_status(lab, node, name):
    status = lab.agent(node).state.read_status()
    return next((port for port in status["interfaces"] if port["name"] == name), None)


def wait_for_interface(lab, node, name, **expected):
    def matches():
        status = interface_status(lab, node, name)
        return status and expected.items() <= status.items()

    wait_until(matches, f"{name} to be {expected}")
    return interface_status(lab, node, name)


def read_config(agent):
    return tomllib.loads(agent.config_path.read_text())


def hang_up(agent, expected_line):
    """Sends SIGHUP, and waits for the agent to log its result."""
    before = agent.log_path.read_text().count(expected_line)
    os.kill(agent.pid(), signal.SIGHUP)
    wait_until(lambda: agent.log_path.read_text().count(expected_line) > before, expected_line)


def reconfigure(agent, **changes):
    """Changes top-level keys, or keys of tables, and reloads."""
    config = read_config(agent)
    for key, value in changes.items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    agent.configure(config)
    hang_up(agent, "reloaded")


def run(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True, capture_output=True)


def drain(sock):
    with contextlib.suppress(BlockingIOError):
        while True:
            sock.recv(2**16)


def tunnel(lab, node, name):
    """The far end of a new TUN device, which lasts as long as it is open."""
    with lab.inside(node):
        device = Path("/dev/net/tun").open("r+b", buffering=0)  # noqa: SIM115
    fcntl.ioctl(device, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x1001))  # IFF_TUN
    os.set_blocking(device.fileno(), False)
    return device


@contextlib.contextmanager
def held_back(lab, node, interface):
    """Packets queue up at an interface, and its driver takes them as one batch at the end.

    Its NAPI gets a thread of its own, on the CPU that this thread holds in real time.
    """
    before = _napi_threads(interface)
    _set_threaded(lab, node, interface, 1)
    allowed = os.sched_getaffinity(0)
    for pid in (*(_napi_threads(interface) - before), 0):
        os.sched_setaffinity(pid, {min(allowed)})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.sched_setaffinity(0, allowed)


def _set_threaded(lab, node, interface, value):
    write = f"echo {value} > /sys/class/net/{interface}/threaded"
    subprocess.run(
        [netns.ip_program(), "netns", "exec", lab.namespace(node), "sh", "-c", write], check=True
    )


def ethtool(lab, node, interface, settings):
    with lab.inside(node):
        run(f"ethtool -K {interface} {settings}")


def _napi_threads(interface):
    found = set()
    for comm in Path("/proc").glob("[0-9]*/comm"):
        with contextlib.suppress(OSError):
            if comm.read_text().startswith(f"napi/{interface}-"):
                found.add(int(comm.parent.name))
    return found


@contextlib.contextmanager
def paused(agent):
    pid = agent.pid()
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def attached(lab, node="r"):
    """The names of the programs on each hook of each interface."""

    def name(program_id):
        fd = syscall.open_program(program_id)
        try:
            return syscall.program_info(fd).name
        finally:
            os.close(fd)

    found = {}
    with lab.inside(node), contextlib.closing(Netlink()) as netlink:
        for link in netlink.links():
            ids = [*filter(None, [link.xdp_program]), *syscall.attached_programs(link.index, 46)]
            if ids:
                found[link.name] = [name(program_id) for program_id in ids]
    return found


def report(lab, node):
    with lab.inside(node):
        return show.report(lab.agent(node).state)


def run_tc(lab, node, command):
    with lab.inside(node):
        run(f"tc {command}")


def netlink_drops():
    """The messages that this namespace's netlink sockets had no room for."""
    titles, *rows = map(str.split, Path("/proc/thread-self/net/netlink").read_text().splitlines())
    return sum(int(row[titles.index("Drops")]) for row in rows)
