"""The channel in use: it sends and takes in the messages of every protocol, and the hellos."""

import contextlib
import struct
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fancast import routes
from fancast.endpoint import Address, Endpoint
from fancast.wire import ip, ipv6
from fancast.wire.channel import OVERHEAD, TAG_LEN, Envelope, Hello, Kind, body_room, echo
from fancast.wire.ipv6 import MalformedError
from fancastd.domain.adjacencies import Adjacencies
from fancastd.domain.channel import Channel
from fancastd.domain.neighbours import Greeting, Neighbours
from fancastd.domain.paths import Paths
from fancastd.domain.settings import DomainSettings
from fancastd.domain.translation import Translations
from fancastd.messages import Outcome, RefusedError, Tally
from fancastd.sockets import ChannelSocket, Datagram, LinkSocket
from fancastd.view import Interface, LinkKey, View


class Message(NamedTuple):
    """From another agent of the domain, and new."""

    source: Address
    destination: Address  # this router's, or a host's if the message was intercepted
    body: bytes


Handler = Callable[[Message, float], Outcome]
HostHandler = Callable[[Datagram, float], Outcome]
PacketHandler = Callable[[int, ip.Packet, float], Outcome]


class Domain:
    def __init__(self) -> None:
        self.neighbours = Neighbours()
        self.paths = Paths(self._kernel_mtu)
        self.handlers: dict[int, Handler] = {
            Kind.PROBE: self._on_probe,
            Kind.PROBE_ANSWER: self._on_probe_answer,
        }
        self.adjacencies = Adjacencies()
        self.packet_handlers: dict[int, PacketHandler] = {}  # by the protocol after IP
        self.host_handlers: dict[int, HostHandler] = {}  # for the kinds that have no domain key
        self.void_caches: Callable[[], None] = lambda: None
        self.socket: ChannelSocket | None = None
        self.view = View({}, frozenset(), {})
        self.tally = Tally()
        self._link_socket: LinkSocket | None = None
        self._channel = Channel(time.time_ns())
        self.translations = Translations(self._channel.is_signed)

    @contextlib.contextmanager
    def changing_to(self, settings: DomainSettings, *, has_edge: bool) -> Iterator[None]:
        """Reads the keys and takes the port. If that or the block fails, the old ones stay."""
        keys = settings.read_keys()
        if self._link_socket is None and (keys or has_edge):
            self._link_socket = LinkSocket()
        old_socket, old_keys = self.socket, self._channel.keys
        port = settings.port if keys else None
        if port != (old_socket.port if old_socket else None):
            self.socket = ChannelSocket(port) if port else None
        self._channel.keys, spare = keys, old_socket
        try:
            yield
        except BaseException:
            spare, self.socket, self._channel.keys = self.socket, old_socket, old_keys
            raise
        finally:
            if spare and spare is not self.socket:
                spare.close()

    def close(self) -> None:
        for sock in (self.socket, self._link_socket):
            if sock:
                sock.close()

    def open_filters(self, groups: Iterable[Address]) -> None:
        if self._link_socket:
            self._link_socket.open_filters(self.view.interfaces.values(), groups)

    def send_on_link(
        self, kind: str, interface: Interface, packet: ip.Packet, mac: bytes | None = None
    ) -> None:
        outcome = Outcome.SEND_FAILED
        with contextlib.suppress(OSError):
            if self._link_socket:
                self._link_socket.send(interface, packet, mac)
                outcome = Outcome.SENT
        self.tally.count(kind, outcome)

    def send(self, kind: Kind, body: bytes, to: Address, source: Address | None = None) -> None:
        """One that cannot leave is as good as lost, and every protocol expects loss."""
        source = source or self.view.names.get(to.version)
        if self.socket and source:
            self._send_as_it_is(kind, self._seal(kind, body, source, to), source, to)
        else:
            self.tally.count(kind.name.lower(), Outcome.SEND_FAILED)

    def _send_as_it_is(self, kind: Kind, data: bytes, source: Address, to: Address) -> None:
        outcome = Outcome.SEND_FAILED
        with contextlib.suppress(OSError):
            if self.socket:
                self.socket.send(source, to, data)
                outcome = Outcome.SENT
        self.tally.count(kind.name.lower(), outcome)

    def greet(self, greeting: Greeting) -> None:
        to, source, hello = greeting
        if not isinstance(to, Interface):
            self.send(Kind.HELLO, hello.pack(), to, source)
        elif self.socket:
            group = ip.ALL_ROUTERS[source.version]
            data = self._seal(Kind.HELLO, hello.pack(), source, group)
            self.send_on_link("hello", to, udp_packet(source, group, (self.socket.port,) * 2, data))

    def watch_adjacencies(self, now: float) -> None:
        self.adjacencies.follow(self.neighbours.sightings(), self.view, now)
        name = self.view.names.get(6)
        for (router, ifindex), known in self.adjacencies.echoes(now):
            if name and self.socket and ifindex:
                packet = udp_packet(name, router, (self.socket.port,) * 2, echo(known.nonce))
                self.send_on_link("echo", self.view.interfaces[ifindex], packet, known.mac)
            elif name:
                self._send_as_it_is(Kind.ECHO, echo(known.nonce), name, router)

    def sign(self, body: bytes, source: Address, destination: Address) -> bytes:
        """An envelope without its body, for a message that travels in a header of its own."""
        sealed = self._seal(Kind.OPERATION, body, source, destination)
        return sealed[: OVERHEAD - TAG_LEN] + sealed[-TAG_LEN:]

    def verify(self, signature: bytes, body: bytes, source: Address, destination: Address) -> None:
        """Raises MalformedError or RefusedError."""
        if len(signature) != OVERHEAD:
            raise RefusedError(Outcome.BAD_SIGNATURE)
        sealed = signature[:-TAG_LEN] + body + signature[-TAG_LEN:]
        if self._unseal(sealed, source, destination).kind != Kind.OPERATION:
            raise RefusedError(Outcome.BAD_SIGNATURE)

    def probe(self, now: float) -> None:
        for router, size in self.paths.poll(now):
            self.send(Kind.PROBE, bytes(body_room(router.version, size)), router)

    def _on_probe(self, message: Message, now: float) -> Outcome:
        size = len(message.body) - body_room(message.source.version, 0)
        self.send(Kind.PROBE_ANSWER, size.to_bytes(4), message.source, message.destination)
        return Outcome.ACCEPTED

    def _on_probe_answer(self, message: Message, now: float) -> Outcome:
        return self.paths.on_answer(message.source, int.from_bytes(message.body), now)

    def _kernel_mtu(self, router: Address) -> int | None:
        name = self.view.names.get(router.version)
        found = routes.path(Endpoint(name, 0), router) if name else None
        return found[1] if found else None

    def receive_all(self, now: float) -> None:
        for datagram in self.socket.receive() if self.socket else ():
            self.receive(datagram, now)

    def receive(self, datagram: Datagram, now: float) -> None:
        kind = _kind(datagram.data)
        try:
            outcome = str(self._open(datagram, now))
        except (MalformedError, RefusedError) as error:
            outcome = error.reason
        self.tally.count(kind, outcome)

    def _open(self, datagram: Datagram, now: float) -> Outcome:
        source, destination, data = datagram[1:4]
        claimed = Envelope.unpack(data)
        if claimed.kind == Kind.ECHO_ANSWER:
            return self.adjacencies.on_echo_answer(source, claimed.body, now)
        if handler := self.host_handlers.get(claimed.kind):
            return handler(datagram, now)
        return self._dispatch(self._unseal(data, source, destination), datagram, now)

    def _unseal(self, data: bytes, source: Address, destination: Address) -> Envelope:
        try:
            return self._channel.open(data, source, destination, time.time_ns())
        except RefusedError as error:
            if error.reason is Outcome.BAD_SIGNATURE:
                self.translations.on_bad_signature(data, source, destination, time.monotonic())
            raise

    def _dispatch(self, envelope: Envelope, datagram: Datagram, now: float) -> Outcome:
        ifindex, source, destination = datagram[:3]
        if envelope.kind != Kind.HELLO:
            handler = self.handlers.get(envelope.kind)
            if handler is None or destination.is_multicast:
                return Outcome.IGNORED
            return handler(Message(source, destination, envelope.body), now)

        hello = Hello.unpack(envelope.body, source.version)
        if destination.is_multicast:
            return self.neighbours.on_link_hello(
                LinkKey(ifindex, source.version), source, hello, now
            )
        if destination not in self.view.addresses:
            return Outcome.IGNORED
        interface = self.view.interfaces.get(ifindex)
        served = interface is not None and source.version in interface.forwards
        for answer in self.neighbours.on_tunnel_hello(
            source, destination, hello, now, served=served
        ):
            self.greet(answer)
        return Outcome.ACCEPTED

    def _seal(self, kind: Kind, body: bytes, source: Address, destination: Address) -> bytes:
        return self._channel.seal(kind, body, source, destination, time.time_ns())


def _kind(data: bytes) -> str:
    """What a message says it is, which labels its count even if it is forged."""
    try:
        return Kind(Envelope.unpack(data).kind).name.lower()
    except ValueError:
        return "unknown"


def udp_packet(
    source: Address, destination: Address, ports: tuple[int, int], data: bytes
) -> ip.Packet:
    length = ipv6.UDP_HEADER_LEN + len(data)
    start = struct.pack("!3H", *ports, length)
    summed = ip.pseudo_header(source, destination, ipv6.UDP, length) + start + data
    checksum = (ipv6.checksum(summed) or 0xFFFF).to_bytes(2)
    return ip.Packet(source, destination, ipv6.UDP, start + checksum + data)
