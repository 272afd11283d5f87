"""The source-multicast sender's state machine: members in, layouts and operations out.

Whatever goes wrong with a session, the cure is a new one. It is set up beside the old, and takes
over between one datagram and the next.
"""

import contextlib
import itertools
import logging
import secrets
from collections import deque
from ipaddress import IPv6Address

from fancast.endpoint import Address, Endpoint
from fancast.scheme import Branch, Host, Incoming, Layout, Outgoing, Scheme, Shared, Tree
from fancast.source_multicast.finder import Finder
from fancast.source_multicast.options import Options
from fancast.source_multicast.packets import Content, Packets
from fancast.source_multicast.roster import Roster
from fancast.source_multicast.session import MOST_IN_OPERATION, Peers, Session
from fancast.wire import ip, ipv4, ipv6
from fancast.wire import source_multicast as wire
from fancast.wire.ipv6 import MalformedError
from fancast.wire.source_multicast import Message, Operation

log = logging.getLogger("fancast")

QUIET_PAUSE = 10.0  # between searches for an SCR that need not be there
MTU_LIFETIME = 600.0  # RFC 8201, section 4
LAST_SERIAL = wire.MAX_SERIAL - 64  # leaves an old session some deletions
_ANY_GLOBAL = IPv6Address("2001:db8::")  # only ever looked up, to find the default route
_HEADERS = ipv6.HEADER_LEN + ipv6.UDP_HEADER_LEN


class SourceMulticast(Scheme):
    def __init__(self, host: Host, options: Options) -> None:
        self.revision = 0
        self.name = "source-multicast"
        self.ipv4_protocols = (ipv4.ICMP,)
        self._host = host
        self._options = options
        self._start, self._given_scr = options.start(), options.scr_address()
        self._packets = Packets(host, self._start)
        self._roster = Roster(host)
        pause = max(options.discovery_interval, QUIET_PAUSE * host.has_alternatives)
        self._finder = Finder(pause, options.discovery_timeout)
        self._current: Session | None = None  # it carries the content
        self._successor: Session | None = None
        self._behind = False  # a session may lack a member, or hold one too many
        self._refresh_at = self._open_at = 0.0
        self._reported_mtu = (0xFFFF, 0.0)  # and until when it holds
        self._riders: deque[tuple[ip.Template, int]] = deque()
        self._ridden = 0  # the serial of the last operation that was offered a ride
        self._layouts: dict[bool, Layout] = {}
        self._basis: object = None
        self._warned: set[str] = set()

    def add(self, member: Endpoint, now: float) -> None:
        self._roster.add(member)
        self._note(member)

    def remove(self, member: Endpoint, now: float) -> None:
        self._roster.remove(member)
        self._note(member)

    def lingers(self, member: Endpoint) -> bool:
        return self._current is not None and member in self._current.live

    def ready(self) -> bool:
        roster = self._roster
        if not roster.settled() or (roster.eligible and not self._finder.known):
            return False
        return not (self._finder.scr and (self._behind or roster.changed)) or bool(self._open_at)

    def tree(self) -> Tree:
        """A sender knows only its SCR, which knows the ACRs."""
        served = set(self._current.live if self._current else ())
        ordered = sorted(self._roster.members, key=lambda m: (m.address.version, int(m.address)))
        behind = list(dict.fromkeys(member.address for member in ordered if member in served))
        others = list(dict.fromkeys(member.address for member in ordered if member not in served))
        return Tree(
            others, [Branch(self._current.peers.scr, 1, behind)] if self._current and behind else []
        )

    def layout(self, size: int) -> Layout:
        session, members = self._current, self._roster.members
        fits = session is not None and _HEADERS + size <= self._content_mtu(session)
        if fits not in self._layouts:
            others = session.missing if session and fits else members
            layout = self._layouts[fits] = Layout([], sorted(others, key=members.__getitem__))
            if session and len(others) < len(members):
                template = self._packets.content(session)[0]
                shared = tuple(session.live - session.surplus if session.surplus else session.live)
                size = len(template.fill(b"", 0))
                content = Content(template, self._riders)
                layout.shared.append(Shared(session.peers.scr, content, shared, size, True))
        return self._layouts[fits]

    def why_unicast(self, member: Endpoint, size: int) -> str:
        if self.lingers(member):
            return f"{size:,} bytes leave no room for the header within the path's MTU"
        if member not in self._roster.eligible:
            return self._roster.why_ineligible(member)
        if self._finder.known and not self._finder.scr:
            return "no SCR answers, or it does not allow this sender"
        return "the SCR refuses the session" if self._open_at else "it is still being added"

    def farewell(self) -> list[Outgoing]:
        return [self._packet(session, session.farewell()) for session in self._sessions()]

    def receive(self, packet: Incoming, now: float) -> None:
        # These sockets hear every such packet for the host, whoever it is meant for.
        with contextlib.suppress(MalformedError):
            if packet.next_header == ipv6.ROUTING:
                self._on_answer(
                    IPv6Address(packet.source), Message.unpack(packet.data, self._start)
                )
            elif found := ip.too_big_from_port(packet.next_header, packet.data, self._host.port):
                self._on_too_big(*found, now)

    def _on_too_big(self, address: Address, mtu: int, now: float) -> None:
        """About a copy that an ACR made. All members share one packet, so its limit is theirs."""
        if self._current and any(member.address == address for member in self._current.live):
            self._reported_mtu = (min(mtu, self._reported_mtu[0]), now + MTU_LIFETIME)

    def deadline(self) -> float | None:
        times = [self._roster.deadline(), *(session.deadline() for session in self._sessions())]
        if self._roster.eligible:
            times += [self._finder.deadline(), self._open_at or None]
        if self._current and not self._current.operation and not self._current.is_broken:
            times.append(self._refresh_at)
        return min((time for time in times if time is not None), default=None)

    def poll(self, now: float) -> list[Outgoing]:
        self._roster.poll(now)
        self._behind |= self._roster.changed
        self._roster.changed = False
        if self._reported_mtu[1] <= now:
            self._reported_mtu = (0xFFFF, 0.0)
        outgoing = self._operations(now) + self._retire(now) + self._advance(now)
        current = self._current
        basis = current and (current, current.tag, len(current.live), self._content_mtu(current))
        if basis != self._basis:
            self._basis = basis
            self._riders = deque()  # a datagram of the old layout must not take a new tag
            self._invalidate()
        return outgoing + self._operations(now) + self._discover(now)

    def _sessions(self) -> list[Session]:
        return [session for session in (self._current, self._successor) if session]

    def _content_mtu(self, session: Session) -> int:
        """Of the unicast copies."""
        return min(session.mtu - wire.CORE_OVERHEAD, self._reported_mtu[0])

    def _on_answer(self, source: IPv6Address, answer: Message) -> None:
        if answer.operation is not Operation.ACKNOWLEDGEMENT:
            return
        self._finder.on_acknowledgement(source, answer)
        for session in self._sessions():
            if (answer.identifier, source) == (session.identifier, session.peers.scr):
                session.on_acknowledgement(answer)

    def _discover(self, now: float) -> list[Outgoing]:
        """With no IPv6 member to ask towards, only the default router can be the SCR."""
        if not self._roster.eligible or (question := self._finder.poll(now)) is None:
            if self._finder.known and not self._finder.scr:
                self._warn("no SCR answers, or it does not allow this sender")
            return []
        members = (m.address for m in self._roster.eligible if isinstance(m.address, IPv6Address))
        towards = self._given_scr or next(members, None)
        hop = self._host.next_hop(towards or _ANY_GLOBAL)
        to = towards or (hop and hop.gateway)
        if hop is None or not isinstance(to, IPv6Address):
            return []
        return [self._packets.alone(question, IPv6Address(hop.source), to)]

    def _retire(self, now: float) -> list[Outgoing]:
        """A broken session goes on carrying content only while a new one can be expected."""
        successor, ended = self._successor, []
        for session in self._sessions():
            while session.refused:
                member, refusal = session.refused.popitem()
                self._roster.postpone(member, now)
                self._warn(f"the routers refuse some members ({refusal.name.lower()})")
        if any(session.silent for session in self._sessions()):
            self._finder.forget()
            ended = self._sessions()
        elif successor and successor.failure is not None:
            self._warn(f"the SCR refuses the session ({successor.failure.name.lower()})")
            self._open_at, ended = now + self._options.discovery_interval, self._sessions()
        if ended:
            self._current = self._successor = None
            self._behind = True
        return [self._packet(session, session.farewell()) for session in ended]

    def _advance(self, now: float) -> list[Outgoing]:
        if self._open_at <= now:
            self._open_at = 0.0
        current, ended = self._current, []
        if (
            (current is None or self._is_spent(current))
            and self._successor is None
            and not self._open_at
        ):
            if self._roster.eligible:
                self._open()
            else:
                ended, self._current, self._behind = self._sessions(), None, False
        if self._successor and self._catch_up(self._successor):
            ended, self._current, self._successor = (
                [current] if current else [],
                self._successor,
                None,
            )
            self._refresh_at, self._behind = now + self._options.discovery_interval, True

        current = self._current
        if current and not current.is_broken and current.serial < wire.MAX_SERIAL - 1:
            if self._refresh_at <= now and not current.operation:
                current.begin(Operation.REFRESH)
                self._refresh_at = now + max(self._options.discovery_interval, current.pace)
            if self._behind and self._catch_up(current, adds=self._successor is None):
                self._behind = self._successor is not None
        return [self._packet(session, session.farewell()) for session in ended]

    def _catch_up(self, session: Session, *, adds: bool = True) -> bool:
        """Begins the next operation. True if the session needs none.

        Deletions come first: a tag that let a staged member in would let in those that have left.
        """
        if session.operation or session.is_broken:
            return False
        if session.surplus:
            session.begin(Operation.DELETION, itertools.islice(session.surplus, MOST_IN_OPERATION))
            return False
        if session.staged:
            session.activate()
        if adds and (missing := session.missing & self._roster.eligible):
            operation = Operation.ADDITION if session.serial else Operation.NOTIFICATION
            session.begin(operation, itertools.islice(missing, MOST_IN_OPERATION))
            return False
        return True

    def _open(self) -> None:
        peers = self._peers(self._finder.scr) if self._finder.scr else None
        if peers is None:
            if self._finder.scr:  # there is no route to it any more
                self._finder.forget()
            return
        first, host = next(iter(self._roster.members)), self._host
        fields = (
            host.mac(peers.scr),
            host.port,
            first.port,
            int(host.clock()),
            secrets.randbits(16),
        )
        timeout = self._options.discovery_timeout
        self._successor = Session(
            wire.identifier(*fields), secrets.randbits(64), peers, timeout, self._roster.members
        )
        self._behind = True

    def _peers(self, scr: IPv6Address) -> Peers | None:
        hop = self._host.next_hop(scr)
        return hop and Peers(scr, IPv6Address(hop.source), self._ipv4_source(), hop.mtu)

    def _ipv4_source(self) -> int:
        return int(self._roster.sources.get(4, 0))

    def _is_spent(self, session: Session) -> bool:
        has_new_source = session.peers.ipv4_source != self._ipv4_source()
        return session.is_broken or session.serial >= LAST_SERIAL or has_new_source

    def _operations(self, now: float) -> list[Outgoing]:
        """An operation's first try may wait for a datagram. Those that follow go alone."""
        outgoing = []
        for session in self._sessions():
            for message in session.poll(now):
                rides = self._options.piggyback and session is self._current and session.live
                if rides and session.serial != self._ridden:
                    self._ridden = session.serial
                    self._riders.clear()
                    self._riders.append(self._packets.content(session, message))
                else:
                    self._riders.clear()
                    outgoing.append(self._packet(session, message))
        return outgoing

    def _packet(self, session: Session, message: Message) -> Outgoing:
        return self._packets.alone(message, session.peers.source, session.peers.scr)

    def _note(self, member: Endpoint) -> None:
        for session in self._sessions():
            session.note(member)
        self._invalidate()

    def _invalidate(self) -> None:
        self._layouts.clear()
        self.revision += 1

    def _warn(self, cause: str) -> None:
        if cause not in self._warned and not self._host.has_alternatives:
            self._warned.add(cause)
            log.warning("%s, so sending by unicast", cause)
