"""Links of two nodes that are more than a veth pair: VLANs, bonds, bridges, PPP and tunnels.

All but TUN run over a veth pair of their own, the wire.
"""

import contextlib
import fcntl
import os
import secrets
import select
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.errors import FancastError
from fancastd.kernel import syscall
from fanlab import netns
from fanlab.programs import program

# The media that are TUN devices, each with its link type. Mobile modems have that of "rawip".
TUN_TYPES = {"tun": 0xFFFE, "rawip": 519}

_TUNSETIFF, _TUNSETLINK, _TUN_WITHOUT_PREFIX = 0x400454CA, 0x400454CD, 0x1001
_PPP_NEW_UNIT, _PPP_GET_CHANNEL = 0xC004743E, 0x80047437
_PPP_ATTACH_CHANNEL, _PPP_CONNECT = 0x40047438, 0x4004743A
_AF_PPPOX = 24
_MOST_OVERHEAD, _FIRST_WIREGUARD_PORT = 100, 51820
_UNDERLAY, _IPV6_UNDERLAY = IPv4Address("169.254.1.0"), IPv6Address("fd00:fca5::")
_OVER_IPV6 = ("ip6gre", "ip6tnl", "vti6")
_LINK_LOCAL = "address add fe80::{side}/64 dev {name} nodad"
_ETHERNET = {
    "vlan": ["link add link {wire} name {name} mtu {mtu} type vlan id 7"],
    "bond": ["link add name {name} mtu {mtu} type bond", "link set dev {wire} master {name}"],
    "bridge": [
        "link add name {name} mtu {mtu} type bridge mcast_snooping 0",
        "link set dev {wire} master {name}",
    ],
}
# What follows `ip link add NAME type`.
_TUNNELS = {
    "wireguard": "wireguard",
    "gre": "gre local {near} remote {far} ttl 64",
    "ip6gre": "ip6gre local {near} remote {far} encaplimit none",
    "ipip": "ipip local {near} remote {far} ttl 64",
    "sit": "sit local {near} remote {far} ttl 64 mode any",
    "ip6tnl": "ip6tnl local {near} remote {far} mode any encaplimit none",
    "xfrm": "xfrm dev {wire} if_id {key}",
    "vti": "vti local {near} remote {far} key {key}",
    "vti6": "vti6 local {near} remote {far} key {key}",
}
# What ties IPsec's states and policies to each of these devices.
_IPSEC = {"xfrm": "if_id", "vti": "mark", "vti6": "mark"}


class End(NamedTuple):
    namespace: str
    name: str


def build(kind: str, number: int, ends: Sequence[End], mtu: int, switch: str) -> None:
    """Each end gets a device of its name, which is left down."""
    if kind in TUN_TYPES:
        _join_by_tun(ends, TUN_TYPES[kind], mtu, switch)
        return
    wire, room = f"wire{number + 1}", mtu + _MOST_OVERHEAD * (kind not in _ETHERNET)
    near, far = (
        f"name {wire} netns {end.namespace} mtu {room} address {_mac(number, side).hex(':')}"
        for side, end in enumerate(ends)
    )
    netns.ip(switch, [f"link add {near} type veth peer {far}"])
    first = (_IPV6_UNDERLAY if kind in _OVER_IPV6 else _UNDERLAY) + 2 * number
    underlay = [first, first + 1]
    for side, end in enumerate(ends):
        netns.sysctl(end.namespace, {f"ipv6/conf/{wire}/disable_ipv6": int(first.version == 4)})
        names: dict[str, object] = {"near": underlay[side], "far": underlay[1 - side]}
        names |= {"wire": wire, "name": end.name, "mtu": mtu, "side": side + 1, "key": number + 1}
        commands = [each.format(**names) for each in _commands(kind, first)]
        netns.ip(end.namespace, [*commands, f"link set dev {wire} up"])
    if kind == "wireguard":
        _pair(ends, underlay, _FIRST_WIREGUARD_PORT + number)
    elif kind == "ppp":
        _join_by_pppoe(ends, wire, number, mtu, switch)
    elif kind in _IPSEC:
        _secure(ends, underlay, f"{_IPSEC[kind]} {number + 1}")


def _mac(number: int, side: int) -> bytes:
    return b"\x02\xfe\x00" + number.to_bytes(2) + side.to_bytes(1)


def _commands(kind: str, underlay: Address) -> list[str]:
    if kind not in _TUNNELS:
        return _ETHERNET.get(kind, [])
    return [
        f"address add {{near}}/{underlay.max_prefixlen - 1} dev {{wire}}",
        f"link add name {{name}} type {_TUNNELS[kind]}",
        "link set dev {name} mtu {mtu}",
        _LINK_LOCAL,
    ]


def _secure(ends: Sequence[End], underlay: Sequence[Address], tie: str) -> None:
    """Has ESP carry all that is sent into the device, in both IP versions."""
    cipher = f"aead rfc4106(gcm(aes)) 0x{secrets.token_hex(20)} 128"
    for side, end in enumerate(ends):
        near, far, commands = underlay[side], underlay[1 - side], []
        for way, source, to in (("out", near, far), ("in", far, near), ("fwd", far, near)):
            tunnel = f"src {source} dst {to} proto esp"
            if way != "fwd":
                commands.append(
                    f"xfrm state add {tunnel} spi 256 mode tunnel flag af-unspec {cipher} {tie}"
                )
            commands += [
                f"xfrm policy add src {all_} dst {all_} dir {way} {tie} tmpl {tunnel} mode tunnel"
                for all_ in ("0.0.0.0/0", "::/0")
            ]
        for command in commands:  # in a batch, the first address would set the family of all
            netns.ip(end.namespace, [command])


def _join_by_pppoe(ends: Sequence[End], wire: str, number: int, mtu: int, switch: str) -> None:
    """The kernel's own PPP over Ethernet, with nothing negotiated, so that it needs no pppd."""
    with contextlib.ExitStack() as stack:
        held = []
        for side, end in enumerate(ends):
            with netns.entered(end.namespace):
                session = stack.enter_context(socket.socket(_AF_PPPOX, socket.SOCK_STREAM))
                channel, unit = (os.open("/dev/ppp", os.O_RDWR) for _ in range(2))
                stack.callback(os.close, channel)
                stack.callback(os.close, unit)
                peer = (_AF_PPPOX, 0, 1, _mac(number, 1 - side), wire.encode())
                address = struct.pack("=HIH6s16s", *peer)
                syscall.checked(syscall.libc.connect(session.fileno(), address, len(address)))
                fcntl.ioctl(
                    channel, _PPP_ATTACH_CHANNEL, fcntl.ioctl(session, _PPP_GET_CHANNEL, bytes(4))
                )
                made = fcntl.ioctl(unit, _PPP_NEW_UNIT, struct.pack("i", -1))
                fcntl.ioctl(channel, _PPP_CONNECT, made)
            held += [session.fileno(), channel, unit]
            rename = f"link set dev ppp{struct.unpack('i', made)[0]} mtu {mtu} name {end.name}"
            netns.ip(end.namespace, [rename, _LINK_LOCAL.format(side=side + 1, name=end.name)])
        _hold([program("sleep", "coreutils"), "infinity"], held, switch)


def _hold(command: list[str], descriptors: list[int], switch: str) -> None:
    """Leaves descriptors with a process that lives in the lab, and so ends with it."""
    with netns.entered(switch):
        subprocess.Popen(
            command,
            pass_fds=descriptors,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )


def _pair(ends: Sequence[End], underlay: Sequence[Address], port: int) -> None:
    keys = [_wg("genkey") for _ in ends]
    for side, end in enumerate(ends):
        settings = f"""
            [Interface]
            PrivateKey = {keys[side]}
            ListenPort = {port}
            [Peer]
            PublicKey = {_wg("pubkey", given=keys[1 - side])}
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


def _join_by_tun(ends: Sequence[End], link_type: int, mtu: int, switch: str) -> None:
    """A process is the cable."""
    with contextlib.ExitStack() as stack:
        devices = []
        for side, end in enumerate(ends):
            with netns.entered(end.namespace):
                devices.append(os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, devices[-1])
            request = struct.pack("16sH22x", end.name.encode(), _TUN_WITHOUT_PREFIX)
            fcntl.ioctl(devices[-1], _TUNSETIFF, request)
            fcntl.ioctl(devices[-1], _TUNSETLINK, link_type)
            link_local = _LINK_LOCAL.format(side=side + 1, name=end.name)
            netns.ip(end.namespace, [f"link set dev {end.name} mtu {mtu}", link_local])
        _hold([sys.executable, "-P", "-m", __name__, *map(str, devices)], devices, switch)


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
