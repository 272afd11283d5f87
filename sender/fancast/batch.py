"""A layout in the form that the sockets take, and the sending of datagrams by it."""

import contextlib
import logging
import operator
import secrets
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field

from fancast.endpoint import Address, Endpoint
from fancast.messages import Messages, pack_sockaddr, send_one
from fancast.outlet import Outlet
from fancast.scheme import Layout, Outgoing, Shared
from fancast.wire import ip, ipv6
from fancast.wires import Wires

log = logging.getLogger("fancast")

_MOST_TOGETHER = 64  # the packets of several datagrams that share a system call
_CONTROL_PATIENCE = 1.0  # seconds for which a round of control packets may wait for the link
_LOCK_PATIENCE = 0.005

_Way = tuple[Outlet, bytes]


@dataclass
class Statistics:
    """Bytes count from the IP header on, and leave discovery out."""

    datagrams: int = 0
    shared_packets: int = 0  # packets that routers copy
    unicast_packets: int = 0
    errors: int = 0  # copies for one member that could not be sent
    bytes: int = field(default=0, compare=False)
    unicast_bytes: int = field(default=0, compare=False)  # what a plain loop would have sent

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, astuple(self), astuple(other)))


class _Lane:
    """The shared packets that leave by one socket."""

    def __init__(self, outlet: Outlet, shared: list[Shared], names: list[bytes]) -> None:
        self.shared = shared
        self.fills = [each.template.fill for each in shared]
        self.together = max(1, _MOST_TOGETHER // len(shared))
        self.messages = Messages(outlet, names * self.together)


class Batch:
    def __init__(self, layout: Layout, lanes: list[_Lane], unicast: Messages | None) -> None:
        self.layout = layout
        self.lanes = lanes
        self.unicast = unicast
        self.newcomers: list[Endpoint] = []  # added since, and served by unicast meanwhile
        self.needs_sum = bool(layout.fragmented) or any(
            not isinstance(lane.shared[0].destination, Endpoint) for lane in lanes
        )
        self.packets, self.header_bytes = layout.packets, layout.header_bytes()


class Dispatch:
    """One packet enters the network at a time. Over veth the sending CPU does the routers' work
    too, and two CPUs at once would reorder the stream and overrun its queues.
    """

    def __init__(self, udp: socket.socket, wires: Wires) -> None:
        self.statistics = Statistics()
        self._udp, self._wires = Outlet(udp, wires.neighbours), wires
        self._lock = threading.Lock()
        self._ways: dict[
            int, tuple[object, _Way]
        ] = {}  # by the id() of a destination, which it holds
        self._reported: set[int | None] = set()

    def prepare(self, layout: Layout, names: Mapping[Endpoint, bytes]) -> Batch:
        lanes: dict[Outlet, tuple[list[Shared], list[bytes]]] = defaultdict(lambda: ([], []))
        if len(self._ways) > 4 * len(layout.shared) + 1024:
            self._ways = {}
        for shared in layout.shared:
            outlet, name = self._way_to(shared.destination)
            lanes[outlet][0].append(shared)
            lanes[outlet][1].append(name)
        plain = [names[member] for member in layout.unicast]
        unicast = Messages(self._udp, plain, alike=True) if plain else None
        return Batch(layout, [_Lane(way, *lane) for way, lane in lanes.items()], unicast)

    def send(self, batch: Batch, datagrams: Sequence[bytes], loop_cost: tuple[int, int]) -> None:
        """`loop_cost` is the packets, and the bytes of their headers, of a plain loop."""
        totals = [ipv6.ones_complement_sum(data) if batch.needs_sum else 0 for data in datagrams]
        counts, volume = self.statistics, sum(map(len, datagrams))
        with self._lock:
            counts.datagrams += len(datagrams)
            counts.bytes += batch.packets * volume + batch.header_bytes * len(datagrams)
            counts.unicast_bytes += loop_cost[0] * volume + loop_cost[1] * len(datagrams)
            for lane in batch.lanes:
                for at in range(0, len(datagrams), lane.together):
                    self._share(lane, datagrams[at : at + lane.together], totals[at:])
            if batch.unicast or batch.newcomers or batch.layout.fragmented:
                for data, total in zip(datagrams, totals, strict=True):
                    self._send_alone(batch, data, total)

    def send_control(self, outgoing: Iterable[Outgoing]) -> None:
        """A request that cannot leave is as good as lost, and schemes expect loss."""
        by_outlet: dict[Outlet, list[tuple[bytes, bytes]]] = defaultdict(list)
        for destination, packet in outgoing:
            outlet, sockaddr = self._wires.way_to(destination)
            by_outlet[outlet].append((pack_sockaddr(sockaddr), packet))
        for outlet, pairs in by_outlet.items():
            names, packets = zip(*pairs, strict=True)
            with self._turn_for_control():
                Messages(outlet, names, deadline=time.monotonic() + _CONTROL_PATIENCE).send(packets)

    @contextlib.contextmanager
    def _turn_for_control(self) -> Iterator[None]:
        """Content that waits for a slow link can hold the lock for so long that routers would
        forget this sender. The link's queue then keeps the order, so control goes ahead.
        """
        while not self._lock.acquire(timeout=_LOCK_PATIENCE):
            if any(outlet.queued() for outlet in (self._udp, *self._wires.outlets)):
                yield
                return
        try:
            yield
        finally:
            self._lock.release()

    def _share(self, lane: _Lane, datagrams: Sequence[bytes], totals: Sequence[int]) -> None:
        pairs = zip(datagrams, totals, strict=False)
        packets = [fill(data, total) for data, total in pairs for fill in lane.fills]
        refused = lane.messages.send(packets)
        self.statistics.shared_packets += len(packets) - len(refused)
        for place, _ in refused:
            datagram, shared = divmod(place, len(lane.shared))
            self._unicast(datagrams[datagram], lane.shared[shared].members)

    def _send_alone(self, batch: Batch, data: bytes, total: int) -> None:
        if batch.unicast:
            refused = batch.unicast.send_alike(data)
            self.statistics.unicast_packets += len(batch.layout.unicast) - len(refused)
            for place, error in refused:
                self._failed(batch.layout.unicast[place].address, error)
        if batch.newcomers:
            self._unicast(data, batch.newcomers)
        for member, template, mtu in batch.layout.fragmented:
            outlet, sockaddr = self._wires.way_to(member.address)
            pieces = list(ip.fragments(template.fill(data, total), mtu, secrets.randbits(32)))
            if refused := Messages(outlet, [pack_sockaddr(sockaddr)] * len(pieces)).send(pieces):
                self._failed(member.address, refused[0][1])
            else:
                self.statistics.unicast_packets += 1

    def _unicast(self, data: bytes, members: Iterable[Endpoint]) -> None:
        for member in members:
            if refused := send_one(self._udp, data, member.sockaddr()):
                self._failed(member.address, refused)
            else:
                self.statistics.unicast_packets += 1
                self.statistics.bytes += len(data) + ip.udp_headers_len(member.address.version)

    def _failed(self, address: Address, error: OSError) -> None:
        self.statistics.errors += 1
        if error.errno not in self._reported and self._udp.socket.fileno() >= 0:
            self._reported.add(error.errno)
            log.warning("cannot send to %s: %s", address, error.strerror)

    def _way_to(self, destination: Address | Endpoint) -> _Way:
        if id(destination) not in self._ways:
            outlet, sockaddr = self._wires.way_to(destination)
            self._ways[id(destination)] = destination, (outlet, pack_sockaddr(sockaddr))
        return self._ways[id(destination)][1]
