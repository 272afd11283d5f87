"""The router's links, addresses, qdiscs and neighbours, through pyroute2."""

import contextlib
import enum
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkDumpInterrupted, NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from fancast.endpoint import Address

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_DUMP_ATTEMPTS = 20
_ARPHRD_ETHER = 1
# The link types (ARPHRD_*) that carry IP with no header before it.
_BARE_TYPES = {
    512: "ppp",
    519: "rawip",
    768: "ipip",  # and vti
    769: "ip6tnl",  # and vti6
    776: "sit",
    778: "gre",
    823: "ip6gre",
    0xFFFE: "none",  # TUN, WireGuard and xfrm
    0xFFFF: "void",
}
_TUNNEL_KINDS = ("ipip", "ip6tnl", "sit", "gre", "ip6gre")
_IFF_UP = 1
_IFF_LOOPBACK = 8
_IFF_ALLMULTI = 0x200
_IFF_LOWER_UP = 0x10000
_IFA_F_TENTATIVE = 0x40
_NTF_USE = 1
_NTF_EXT_LEARNED = 0x10
_NUD_STALE = 4
_NETDEV_CMD_DEV_GET = 1
_TCA_FQ_FLOW_MAX_RATE, _UNLIMITED = 7, 0xFFFFFFFF


class XdpFeature(enum.IntFlag):
    REDIRECT = 2
    TRANSMIT = 4  # it sends the frames that another device redirects to it
    MULTI_BUFFER = 32  # it gives XDP the frames that are larger than a page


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
    xdp_program: int  # an id, or 0
    carrier_changes: int = 0
    bare_type: str | None = None  # its link type, if it is bare
    multipoint: bool = False  # it is a tunnel whose remote end each packet's route chooses

    @property
    def bare(self) -> bool:
        """Whether it carries IP to one neighbour with no header before it, as TUN and PPP do."""
        return self.bare_type is not None and not self.multipoint

    @property
    def port_mac(self) -> bytes | None:
        """Its address to the programs, if they can serve it."""
        return bytes(6) if self.bare else self.mac


class Assigned(NamedTuple):
    ifindex: int
    address: IPv4Interface | IPv6Interface
    is_global: bool


class Qdisc(NamedTuple):
    ifindex: int
    kind: str
    has_maxrate: bool  # it is fq, with a limit on each flow's rate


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

    def qdiscs(self) -> list[Qdisc]:
        """Those of every link, at every depth."""
        return [_qdisc(message) for message in _dump(lambda _: self.route.get_qdiscs())]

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


def _qdisc(message: Any) -> Qdisc:
    kind = message.get("TCA_KIND")
    has_maxrate = kind == "fq" and _fq_maxrate(message.get("TCA_OPTIONS")) != _UNLIMITED
    return Qdisc(message["index"], kind, has_maxrate)


def _fq_maxrate(options: str) -> int:
    """pyroute2 does not know fq, and gives its attributes in hex."""
    data = bytes.fromhex(options.replace(":", ""))
    while data:
        length, attribute, value = struct.unpack_from("HHI", data)
        if attribute == _TCA_FQ_FLOW_MAX_RATE:
            return int(value)
        data = data[(length + 3) // 4 * 4 :]
    return _UNLIMITED


def _link(message: Any) -> Link:
    ethernet = message["ifi_type"] == _ARPHRD_ETHER
    name = message.get("IFLA_IFNAME")
    kind = message.get(("IFLA_LINKINFO", "IFLA_INFO_KIND"))
    in_this_namespace = message.get("IFLA_LINK_NETNSID") is None
    return Link(
        index=message["index"],
        name=name if isinstance(name, str) else name.decode(errors="backslashreplace"),
        kind=kind,
        mac=bytes.fromhex(message.get("IFLA_ADDRESS").replace(":", "")) if ethernet else None,
        up=bool(message["flags"] & _IFF_UP),
        carrier=bool(message["flags"] & _IFF_LOWER_UP),
        carrier_changes=message.get("IFLA_CARRIER_CHANGES") or 0,
        loopback=bool(message["flags"] & _IFF_LOOPBACK),
        allmulti=bool(message["flags"] & _IFF_ALLMULTI),
        mtu=message.get("IFLA_MTU"),
        master=message.get("IFLA_MASTER"),
        parent=message.get("IFLA_LINK") if in_this_namespace else None,
        xdp_program=message.get(("IFLA_XDP", "IFLA_XDP_PROG_ID")) or 0,
        bare_type=_BARE_TYPES.get(message["ifi_type"]),
        multipoint=kind in _TUNNEL_KINDS and not _is_one_host(message.get("IFLA_BROADCAST")),
    )


def _is_one_host(remote: str) -> bool:
    """A tunnel reports its remote end as its broadcast address, which pyroute2 may give in hex."""
    try:
        address = ip_address(remote)
    except ValueError:
        address = ip_address(bytes.fromhex(remote.replace(":", "")))
    return not (address.is_unspecified or address.is_multicast)
