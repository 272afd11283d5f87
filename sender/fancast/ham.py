"""The common API for hybrid multicast (RFC 7046), with MEADcast's extensions (section IV-G).

The names are theirs. A socket holds a Sender for each group that it is a source of. A call that the
RFC gives an error code returns 0, or -1 with the cause in `last_error`.
"""

# ruff: noqa: N802, N803, N815

import bisect
import enum
import functools
import re
import socket
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Concatenate, NamedTuple, ParamSpec, Self

from fancast import routes
from fancast.endpoint import Address, Endpoint, receiver, resolve
from fancast.errors import (
    FancastError,
    InputError,
    check_function,
    check_range,
    check_timeout,
    check_type,
)
from fancast.sender import Payload, Sender, checked
from fancast.wire import ip, ipv6

SENDER_STATE = 1  # in a GroupSet

_URI = re.compile(r"ham:[\w.+-]+:\S+")
_ANYWHERE = Endpoint(ip.UNSPECIFIED[6], 0)
_MAX_MSG_SIZE = 0xFFFF - ip.udp_headers_len(4)

P = ParamSpec("P")


class EventType(enum.Enum):
    joinEvent = 0
    leaveEvent = 1
    newSourceEvent = 2


class Event(NamedTuple):
    event: EventType
    groupName: str
    interface: int  # 0 where there is none


class GroupSet(NamedTuple):
    groupName: str
    type: int


class Child(NamedTuple):
    """The router is only checked, since discovery finds it. The port defaults to the group's."""

    IPversion: int
    childIPAddress: str | Address
    routerIPAddress: str | Address | None = None
    port: int | None = None
    pathMTU: int | None = None


@dataclass
class _Group:
    sender: Sender
    children: dict[Endpoint, tuple[int, int | None]] = field(default_factory=dict)  # port and MTU
    expected_size: int = 0


_sockets: "weakref.WeakSet[MulticastSocket]" = weakref.WeakSet()
_callbacks: list[Callable[[Event], object]] = []
_events = {"enabled": False}


def _error_code(
    call: Callable[Concatenate["MulticastSocket", P], None],
) -> Callable[Concatenate["MulticastSocket", P], int]:
    @functools.wraps(call)
    def guarded(self: "MulticastSocket", /, *args: P.args, **keywords: P.kwargs) -> int:
        try:
            call(self, *args, **keywords)
        except FancastError as error:
            self.last_error = error
            return -1
        return 0

    return guarded


class MulticastSocket:
    """The routes choose each child's interface. One that is not the socket's is refused."""

    def __init__(self, ifs: Iterable[int] = (), protocol: str = "auto", **options: Any) -> None:
        self.last_error: FancastError | None = None
        check_type("ifs", ifs, Iterable, "a list of interface indexes")
        self._interfaces = set(map(_interface, ifs)) or set(getInterfaces())
        self._protocol = protocol
        self._options: dict[str, Any] = {"hop_limit": 64} | options
        self._groups: dict[str, _Group] = {}
        Sender(protocol, **self._options).close()  # so that a bad option is refused now
        _sockets.add(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        deleteMSocket(self)

    @_error_code
    def srcRegister(self, groupName: str) -> None:
        _check_name(groupName)
        if not _URI.fullmatch(groupName):
            raise InputError(f"{groupName!r} is not a group's URI, such as ham:opaque:news:5004")
        if groupName not in self._groups:
            self._groups[groupName] = _Group(Sender(self._protocol, **self._options))
            _announce(Event(EventType.newSourceEvent, groupName, 0))

    @_error_code
    def srcDeregister(self, groupName: str) -> None:
        self._group(groupName).sender.close()
        del self._groups[groupName]

    # Only the sender knows the members, so these do no more than give a group its name.
    join, leave = srcRegister, srcDeregister

    @_error_code
    def joinChild(self, groupName: str, childSpec: Child) -> None:
        group, member = self._group(groupName), _member(groupName, childSpec)
        if childSpec.routerIPAddress:
            resolve(childSpec.routerIPAddress)
        if childSpec.pathMTU is not None:
            check_range("pathMTU", childSpec.pathMTU, ip.MIN_MTU[childSpec.IPversion], 0xFFFF)
        index = routes.interface_to(_ANYWHERE, member.address) or _loopback(member.address)
        if index not in self._interfaces:
            raise InputError(f"no interface of this socket leads to {member.address}")
        is_new, group.children[member] = member not in group.children, (index, childSpec.pathMTU)
        group.sender.add(*member)
        if is_new:
            _announce(Event(EventType.joinEvent, groupName, index))

    @_error_code
    def leaveChild(self, groupName: str, childSpec: Child) -> None:
        self._drop(groupName, _member(groupName, childSpec))

    @_error_code
    def send(self, groupName: str, msgBuf: Payload) -> None:
        if len(message := checked(msgBuf)) > _MAX_MSG_SIZE:
            raise InputError(f"a message holds at most {_MAX_MSG_SIZE} bytes")
        self._group(groupName).sender.send(message)

    @_error_code
    def receive(self) -> None:
        raise FancastError("a sender receives nothing: its children read plain UDP sockets")

    def getInterfaces(self) -> list[int]:
        return sorted(self._interfaces)

    @_error_code
    def addInterface(self, interface: int) -> None:
        self._interfaces.add(_interface(interface))

    @_error_code
    def delInterface(self, interface: int) -> None:
        """The children behind it leave."""
        if interface not in self.getInterfaces():
            raise InputError(f"this socket has no interface {interface}")
        self._interfaces.remove(interface)
        for name in self._groups:
            for member in self._children(interface, name):
                self._drop(name, member)

    @_error_code
    def setTTL(self, h: int) -> None:
        """For all interfaces. Each group starts its discovery anew, from the same port."""
        check_range("the TTL", h, 1, 255)
        self._options["hop_limit"] = h
        for group in self._groups.values():
            source = (self._options.get("source", _ANYWHERE)[0], group.sender.port)
            group.sender.close()
            options: dict[str, Any] = {**self._options, "source": source}
            group.sender = Sender(self._protocol, **options)
            for member in group.children:
                group.sender.add(*member)

    def getTTL(self, interface: int | None = None) -> int:
        is_ours = interface is None or interface in self.getInterfaces()
        return int(self._options["hop_limit"]) if is_ours else -1

    @_error_code
    def setExpectedSDUSize(self, sduSize: int, groupName: str) -> None:
        """The size includes UDP's header. It fails if the message would be fragmented."""
        group = self._group(groupName)
        check_range("sduSize", sduSize, ipv6.UDP_HEADER_LEN, _whole(group) + ipv6.UDP_HEADER_LEN)
        group.expected_size = sduSize - ipv6.UDP_HEADER_LEN
        group.sender.cost(group.expected_size)  # which lays it out

    def getAtomicMsgSize(self) -> int:
        """The largest that is not fragmented, and takes no more packets than the expected size."""
        return min(map(_atomic, self._groups.values()), default=-1)

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Not in the RFC. The timeout is for each group."""
        check_timeout(timeout)
        return all(group.sender.wait_ready(timeout) for group in self._groups.values())

    def _group(self, name: str) -> _Group:
        _check_name(name)
        if name not in self._groups:
            raise InputError(f"this socket is no source of {name!r}: call srcRegister first")
        return self._groups[name]

    def _children(self, interface: int, name: str) -> list[Endpoint]:
        children = self._groups[name].children if name in self._groups else {}
        return [member for member, (index, _) in children.items() if index == interface]

    def _drop(self, name: str, member: Endpoint) -> None:
        group = self._group(name)
        if member not in group.children:
            raise InputError(f"{member} is no child of {name}")
        group.sender.remove(*member)
        _announce(Event(EventType.leaveEvent, name, group.children.pop(member)[0]))


createMSocket = MulticastSocket  # noqa: N816


def deleteMSocket(s: MulticastSocket) -> int:
    if not isinstance(s, MulticastSocket) or s not in _sockets:
        return -1
    for name in list(s._groups):
        s.srcDeregister(name)
    _sockets.remove(s)
    return 0


def getInterfaces() -> list[int]:
    return [index for index, _ in socket.if_nameindex()]


def groupSet(interface: int) -> list[GroupSet]:
    names = {name for s in _sockets if interface in s.getInterfaces() for name in s._groups}
    return [GroupSet(name, SENDER_STATE) for name in sorted(names)]


def childrenSet(interface: int, groupName: str) -> list[str]:
    _check_name(groupName)
    return [f"ham:ip:{member}" for s in _sockets for member in s._children(interface, groupName)]


def neighborSet(interface: int) -> list[str]:
    """The first fancast routers that discovery has found by that interface."""
    trees = (group.sender.tree() for s in _sockets for group in s._groups.values())
    routers = {branch.router for tree in trees for branch in tree.branches}
    near = (router for router in routers if routes.interface_to(_ANYWHERE, router) == interface)
    return sorted(f"ham:ip:[{r}]" if r.version == 6 else f"ham:ip:{r}" for r in near)


def parentSet(interface: int, groupName: str) -> list[str]:
    """A sender is its tree's root."""
    return []


def designatedHost(interface: int, groupName: str) -> int:
    """A sender forwards for no one."""
    return 0 if interface in getInterfaces() else -1


def getMaxMsgSize() -> int:
    """What both IP versions carry, in fragments."""
    return _MAX_MSG_SIZE


def registerEventCallback(callback: Callable[[Event], object]) -> None:
    check_function("callback", callback)
    _callbacks.append(callback)


def enableEvents() -> None:
    _events["enabled"] = True


def disableEvents() -> None:
    _events["enabled"] = False


def _announce(event: Event) -> None:
    for callback in _callbacks if _events["enabled"] else ():
        callback(event)


def _check_name(name: str) -> None:
    check_type("a group's name", name, str, "a URI, such as ham:opaque:news:5004")


def _interface(index: int) -> int:
    if index not in getInterfaces():
        raise InputError(f"this host has no interface {index}")
    return index


def _loopback(address: Address) -> int:
    return socket.if_nametoindex("lo") if address.is_loopback else 0


def _member(name: str, child: Child) -> Endpoint:
    _check_name(name)
    if not hasattr(child, "childIPAddress"):
        check_type("a child", child, Child, "a ham.Child")
    port = child.port or "".join(re.findall(r"(?<=:)\d+(?=/|$)", name.split(":", 2)[-1])[-1:])
    if not port:
        raise InputError(f"neither the child nor {name} has a port")
    member = receiver(child.childIPAddress, port)
    if member.address.version != child.IPversion:
        raise InputError(f"{member.address} is not an IPv{child.IPversion} address")
    return member


def _whole(group: _Group) -> int:
    """The largest payload that reaches each child in one piece."""
    sizes = [_MAX_MSG_SIZE]
    for (address, _), (_, given) in group.children.items():
        found = routes.path(_ANYWHERE, address)
        mtu = min(given or 0xFFFF, found[1] if found else 0xFFFF)
        sizes.append(mtu - ip.udp_headers_len(address.version))
    return min(sizes)


def _atomic(group: _Group) -> int:
    sizes = range(min(group.expected_size, whole := _whole(group)), whole + 1)
    packets = group.sender.cost(sizes[0]).packets
    return sizes[bisect.bisect(sizes, packets, key=lambda s: group.sender.cost(s).packets) - 1]
