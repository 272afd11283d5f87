"""Links of two nodes that are more than a veth pair: VLAN, bond, bridge, TUN and WireGuard."""

import contextlib
import fcntl
import os
import select
import struct
import subprocess
import sys
from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import NamedTuple

from fancast.errors import FancastError
from fanlab import netns
from fanlab.programs import program

_TUNSETIFF, _TUN_WITHOUT_PREFIX = 0x400454CA, 0x1001
_WIREGUARD_OVERHEAD, _FIRST_WIREGUARD_PORT = 60, 51820
_UNDERLAY = IPv4Address("169.254.1.0")
_OVER_VETH = {
    "vlan": ["link add link {wire} name {name} mtu {mtu} type vlan id 7"],
    "bond": ["link add name {name} mtu {mtu} type bond", "link set dev {wire} master {name}"],
    "bridge": [
        "link add name {name} mtu {mtu} type bridge mcast_snooping 0",
        "link set dev {wire} master {name}",
    ],
    "wireguard": [
        "link add name {name} mtu {mtu} type wireguard",
        "address add {underlay}/31 dev {wire}",
        "address add fe80::{side}/64 dev {name} nodad",
    ],
}


class End(NamedTuple):
    namespace: str
    name: str


def build(kind: str, number: int, ends: Sequence[End], mtu: int, switch: str) -> None:
    """Each end gets a device of its name, which is left down."""
    if kind == "tun":
        _join_by_tun(ends, mtu, switch)
        return
    wire, room = f"wire{number + 1}", mtu + _WIREGUARD_OVERHEAD * (kind == "wireguard")
    near, far = (f"name {wire} netns {end.namespace} mtu {room}" for end in ends)
    netns.ip(switch, [f"link add {near} type veth peer {far}"])
    underlay = [_UNDERLAY + 2 * number + side for side in (0, 1)]
    for side, end in enumerate(ends):
        netns.sysctl(end.namespace, {f"ipv6/conf/{wire}/disable_ipv6": 1})
        names = {"wire": wire, "name": end.name, "underlay": underlay[side]}
        commands = [each.format(**names, mtu=mtu, side=side + 1) for each in _OVER_VETH[kind]]
        netns.ip(end.namespace, [*commands, f"link set dev {wire} up"])
    if kind == "wireguard":
        _pair(ends, underlay, _FIRST_WIREGUARD_PORT + number)


def _pair(ends: Sequence[End], underlay: Sequence[IPv4Address], port: int) -> None:
    secrets = [_wg("genkey") for _ in ends]
    for side, end in enumerate(ends):
        settings = f"""
            [Interface]
            PrivateKey = {secrets[side]}
            ListenPort = {port}
            [Peer]
            PublicKey = {_wg("pubkey", given=secrets[1 - side])}
            Endpoint = {underlay[1 - side]}:{port}
            AllowedIPs = 0.0.0.0/0, ::/0
        """
        with netns.entered(end.namespace):
            _wg("setconf", end.name, "/proc/self/fd/0", given=settings)


def _wg(*arguments: str, given: str = "") -> str:
    command = [program("wg", "wireguard-tools"), *arguments]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    if done.returncode:
        raise FancastError(f"'wg {arguments[0]}' failed: {done.stderr.strip()}")
    return done.stdout.strip()


def _join_by_tun(ends: Sequence[End], mtu: int, switch: str) -> None:
    """A process is the cable. It lives in the lab, and so ends with it."""
    with contextlib.ExitStack() as stack:
        devices = []
        for end in ends:
            with netns.entered(end.namespace):
                devices.append(os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, devices[-1])
            request = struct.pack("16sH22x", end.name.encode(), _TUN_WITHOUT_PREFIX)
            fcntl.ioctl(devices[-1], _TUNSETIFF, request)
            netns.ip(end.namespace, [f"link set dev {end.name} mtu {mtu}"])
        with netns.entered(switch):
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *map(str, devices)],
                pass_fds=devices,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )


def _carry(one: int, other: int) -> None:
    poller = select.poll()
    for device in (one, other):
        poller.register(device, select.POLLIN)
    while True:
        for device, _ in poller.poll():
            packet = os.read(device, 2**16)
            with contextlib.suppress(OSError):  # the far end is down
                os.write(other if device == one else one, packet)


if __name__ == "__main__":
    _carry(*map(int, sys.argv[1:]))
