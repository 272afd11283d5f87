"""The router's links, addresses and neighbours, through pyroute2."""

import contextlib
import enum
import socket
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkDumpInterrupted, NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from fancast.endpoint import Address

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_DUMP_ATTEMPTS = 20
_ARPHRD_ETHER, _ARPHRD_NONE = 1, 0xFFFE
_IFF_UP = 1
_IFF_LOOPBACK = 8
_IFF_ALLMULTI = 0x200
_IFF_LOWER_UP = 0x10000
_IFA_F_TENTATIVE = 0x40
_NTF_USE = 1
_NTF_EXT_LEARNED = 0x10
_NUD_STALE = 4
_NETDEV_CMD_DEV_GET = 1


class XdpFeature(enum.IntFlag):
    REDIRECT = 2
    TRANSMIT = 4  # it sends the frames that another device redirects to it


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    kind: str | None
    mac: bytes | None  # None unless it is Ethernet
    up: bool
    carrier: bool
    loopback: bool
    allmulti: bool
    mtu: int
    master: int | None
    parent: int | None
    qdisc: str
    xdp_program: int  # an id, or 0
    bare: bool = False  # it carries IP with no header before it, as TUN and WireGuard do
    carrier_changes: int = 0

    @property
    def port_mac(self) -> bytes | None:
        """Its address to the programs, if they can serve it."""
        return bytes(6) if self.bare else self.mac


class Assigned(NamedTuple):
    ifindex: int
    address: IPv4Interface | IPv6Interface
    is_global: bool


class _NetdevMessage(genlmsg):  # type: ignore[misc]
    nla_map = (
        ("NETDEV_A_DEV_UNSPEC", "none"),
        ("NETDEV_A_DEV_IFINDEX", "uint32"),
        ("NETDEV_A_DEV_PAD", "none"),
        ("NETDEV_A_DEV_XDP_FEATURES", "uint64"),
    )


class Netlink:
    """Requests, in the network namespace where it was made."""

    def __init__(self) -> None:
        self.route = IPRoute()
        self._netdev = GenericNetlinkSocket()
        self._netdev.module_err_level = "debug"
        try:
            self._netdev.bind("netdev", _NetdevMessage)
        except NetlinkError:  # before Linux 6.3
            self.netdev_group: int | None = None
        else:
            self.netdev_group = self._netdev.mcast_groups["mgmt"]

    def close(self) -> None:
        self.route.close()
        self._netdev.close()

    def links(self) -> list[Link]:
        return [_link(message) for message in _dump(self.route.link)]

    def addresses(self) -> list[Assigned]:
        """Each usable address of both IP versions, in the kernel's order."""
        return [
            Assigned(
                message["index"],
                ip_interface(
                    (message.get("IFA_LOCAL") or message.get("IFA_ADDRESS"), message["prefixlen"])
                ),
                message["scope"] == 0,
            )
            for message in _dump(self.route.addr)
            if message["family"] in _FAMILIES.values() and not message["flags"] & _IFA_F_TENTATIVE
        ]

    def xdp_features(self) -> dict[int, XdpFeature] | None:
        """What each interface can do now, or None if the kernel cannot say."""
        if self.netdev_group is None:
            return None
        request = _NetdevMessage()
        request["cmd"], request["version"] = _NETDEV_CMD_DEV_GET, 1
        replies = self._netdev.nlm_request(request, self._netdev.prid, NLM_F_REQUEST | NLM_F_DUMP)
        return {
            reply.get("NETDEV_A_DEV_IFINDEX"): XdpFeature(reply.get("NETDEV_A_DEV_XDP_FEATURES"))
            for reply in replies
        }

    def use_neighbour(self, ifindex: int, address: Address) -> None:
        """Tells the kernel that the neighbour is in use, as sending through it would."""
        with contextlib.suppress(NetlinkError):
            entry = {"ifindex": ifindex, "dst": str(address), "family": _FAMILIES[address.version]}
            (neighbour,) = self.route.neigh("get", **entry)
            # Only a stale entry needs it, and on a permanent one it would undo the permanence.
            if neighbour["state"] == _NUD_STALE and not neighbour["flags"] & _NTF_EXT_LEARNED:
                self.route.neigh("replace", **entry, flags=_NTF_USE, state=_NUD_STALE)


def _dump(request: Callable[..., Any]) -> list[Any]:
    """The kernel gives up on a dump if the table changes under it."""
    for _ in range(_DUMP_ATTEMPTS):
        with contextlib.suppress(NetlinkDumpInterrupted):
            return list(request("dump"))
    raise BlockingIOError("the links and addresses keep changing")


def _link(message: Any) -> Link:
    ethernet = message["ifi_type"] == _ARPHRD_ETHER
    name = message.get("IFLA_IFNAME")
    in_this_namespace = message.get("IFLA_LINK_NETNSID") is None
    return Link(
        index=message["index"],
        name=name if isinstance(name, str) else name.decode(errors="backslashreplace"),
        kind=message.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")),
        mac=bytes.fromhex(message.get("IFLA_ADDRESS").replace(":", "")) if ethernet else None,
        up=bool(message["flags"] & _IFF_UP),
        carrier=bool(message["flags"] & _IFF_LOWER_UP),
        carrier_changes=message.get("IFLA_CARRIER_CHANGES") or 0,
        loopback=bool(message["flags"] & _IFF_LOOPBACK),
        allmulti=bool(message["flags"] & _IFF_ALLMULTI),
        mtu=message.get("IFLA_MTU"),
        master=message.get("IFLA_MASTER"),
        parent=message.get("IFLA_LINK") if in_this_namespace else None,
        qdisc=message.get("IFLA_QDISC") or "noqueue",
        xdp_program=message.get(("IFLA_XDP", "IFLA_XDP_PROG_ID")) or 0,
        bare=message["ifi_type"] == _ARPHRD_NONE,
    )
