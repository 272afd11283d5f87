"""What a protocol gives the sender. A scheme does no I/O, and is told the time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from typing import NamedTuple, Protocol

from fancast.endpoint import Address, Endpoint
from fancast.wire import ip
from fancast.wire.ip import Template
from fancast.wire.ipv6 import Header, IcmpReport


class Route(NamedTuple):
    """How this host would reach an address."""

    source: IPv6Address
    mtu: int


class NextHop(NamedTuple):
    """The same for either IP version, with the first router. An address on the link has none."""

    source: Address
    mtu: int
    gateway: Address | None
    narrowed: bool = False  # the MTU is one that the kernel has not heard of


@dataclass(frozen=True)
class Host:
    """The sending host, as far as a scheme needs to know it."""

    port: int
    route: Callable[[IPv6Address], Route | None]
    hop_limit: int = 64
    traffic_class: int = 0
    next_hop: Callable[[Address], NextHop | None] = lambda _: None
    mac: Callable[[Address], bytes] = lambda _: bytes(6)  # of the interface towards an address
    clock: Callable[[], float] = time.time
    flow_label: int = 0  # by which routers spread senders over equal-cost routes
    has_raw: bool = True  # whether it may open raw sockets
    has_alternatives: bool = False  # other schemes run beside, so finding no router is no news

    def header(self, source: Address, destination: Address, next_header: int) -> ip.Header:
        found = ip.header(source, destination, next_header, self.hop_limit, self.traffic_class)
        return replace(found, flow_label=self.flow_label) if isinstance(found, Header) else found


class Incoming(NamedTuple):
    """A packet for this host, from the header that `next_header` names."""

    next_header: int
    source: Address
    data: bytes
    error: IcmpReport | None = None  # about UDP data of ours, which was for `source`


class Outgoing(NamedTuple):
    """A whole IP packet, routed to an address whatever its header says, or UDP data."""

    destination: Address | Endpoint
    packet: bytes


class Shared(NamedTuple):
    """One packet that routers copy to several members."""

    destination: Address | Endpoint
    template: Template
    members: tuple[Endpoint, ...]
    header_bytes: int  # all but the payload, from the IP header on
    stays_whole: bool = False  # even on a link that leads to only one of them


class Fragmented(NamedTuple):
    """Unicast that must be cut to a path MTU which the kernel has not heard of."""

    member: Endpoint
    template: Template
    mtu: int


@dataclass(frozen=True)
class Layout:
    """How a datagram of some size reaches every member once."""

    shared: list[Shared]
    unicast: list[Endpoint]
    fragmented: list[Fragmented] = field(default_factory=list)

    @property
    def packets(self) -> int:
        return len(self.shared) + len(self.unicast) + len(self.fragmented)

    def header_bytes(self) -> int:
        alone = (*self.unicast, *(each.member for each in self.fragmented))
        plain = sum(ip.udp_headers_len(member.address.version) for member in alone)
        return plain + sum(shared.header_bytes for shared in self.shared)


class Cost(NamedTuple):
    """Of one datagram, on the sender's own links."""

    protocol: str  # "unicast" if no packet is shared
    packets: int
    bytes: int
    shared_packets: int


@dataclass
class Branch:
    """A fancast router, its distance in such routers, and what lies behind it."""

    router: Address
    distance: int
    receivers: list[Address] = field(default_factory=list)
    branches: list["Branch"] = field(default_factory=list)


@dataclass
class Tree:
    """The network as the sender sees it. `receivers` have no fancast router on their way."""

    receivers: list[Address] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)

    def render(self, name: Callable[[Address], str] = str, *, compact: bool = False) -> str:
        """`compact` puts a router's receivers on one line."""
        return "\n".join(["sender", *_lines(self, name, compact)])


def _lines(node: Tree | Branch, name: Callable[[Address], str], compact: bool) -> Iterator[str]:
    note = "  (unicast)" if isinstance(node, Tree) else ""
    names = [name(address) for address in node.receivers]
    children = [[text + note] for text in ([" ".join(names)] if compact and names else names)]
    children += [
        [
            f"{name(branch.router)}  (router, distance {branch.distance})",
            *_lines(branch, name, compact),
        ]
        for branch in node.branches
    ]
    for number, (first, *rest) in enumerate(children, start=1):
        fork, stem = ("└─ ", "   ") if number == len(children) else ("├─ ", "│  ")
        yield fork + first
        yield from (stem + line for line in rest)


class Scheme(Protocol):
    # Goes up whenever layout() may have a new answer.
    revision: int

    name: str

    # The sockets that it needs, and the IPv4 protocols that its raw ones are to hear.
    uses_raw: bool = True
    uses_udp: bool = False
    ipv4_protocols: tuple[int, ...] = ()

    def add(self, member: Endpoint, now: float) -> None: ...

    def remove(self, member: Endpoint, now: float) -> None: ...

    def receive(self, packet: Incoming, now: float) -> None: ...

    def poll(self, now: float) -> list[Outgoing]:
        """Does what is due, and returns the control packets to send."""

    def deadline(self) -> float | None:
        """When poll() next has work."""

    def ready(self) -> bool:
        """Whether the network's answer for every member is known and in use."""

    def layout(self, size: int) -> Layout: ...

    def tree(self) -> Tree: ...

    def why_unicast(self, member: Endpoint, size: int) -> str:
        """For a member that the layout leaves to unicast."""

    def name_for(self, size: int) -> str:
        return self.name if self.layout(size).shared else "unicast"

    def hears_ipv4(self, protocol: int) -> bool:
        return protocol in self.ipv4_protocols

    def lingers(self, member: Endpoint) -> bool:
        """Whether routers still copy to a member that has been removed."""
        return False

    def farewell(self) -> list[Outgoing]:
        """What to send when the sender closes."""
        return []
