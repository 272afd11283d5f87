"""The Xcast sender's state machine: members in, layouts and pings out."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.packing import Packings
from fancast.scheme import Branch, Host, Incoming, Layout, NextHop, Outgoing, Scheme, Tree
from fancast.wire import ip, ipv4, ipv6, xcast
from fancast.wire.ipv6 import MalformedError
from fancast.xcast import gxcast
from fancast.xcast.options import Options
from fancast.xcast.packets import Packets, Way
from fancast.xcast.pings import Pings, new_channel
from fancast.xcast.roster import Roster

PROBES_PER_TURN = 64
TURN = 0.01


class _Cut(NamedTuple):
    """How the members behind one next hop are served: with no way, by unicast."""

    way: Way | None = None
    n_m: int = 0
    fragments: bool = False


class Xcast(Scheme):
    def __init__(self, host: Host, options: Options) -> None:
        self.revision = 0
        self.name = "xcast"
        self.ipv4_protocols = (ipv4.ICMP, options.ip_protocol)
        self._host = host
        self._policy = options.policy
        self._points = options.code_points()
        self._tunnels = options.tunnels()
        self._packets = Packets(host, options)
        self._pings = Pings(self._packets, options)
        self._roster = Roster(host)
        self._channels = {version: new_channel(version) for version in (4, 6)}
        self._trial_time = options.discovery_timeout
        self._probe_at = 0.0
        self._packings = Packings(self._roster.hop_of)

    def add(self, member: Endpoint, now: float) -> None:
        self._roster.add(member)
        self._follow(now)

    def remove(self, member: Endpoint, now: float) -> None:
        self._roster.remove(member)
        self._follow(now)

    def ready(self) -> bool:
        return self._roster.settled() and self._pings.settled() and not self._to_probe()

    def poll(self, now: float) -> list[Outgoing]:
        self._roster.poll(now)
        self._follow(now)
        outgoing = self._pings.poll(now)
        self._follow(now)
        return outgoing + self._probes(now)

    def deadline(self) -> float | None:
        probe_at = self._probe_at if self._to_probe() else None
        times = (self._roster.deadline(), self._pings.deadline(), probe_at)
        return min((time for time in times if time is not None), default=None)

    def layout(self, size: int) -> Layout:
        cuts = {hop: self._cut(hop, size) for hop in self._roster.behind}
        return self._packings.layout(tuple(cuts.items()), lambda some: self._lay_out(some, cuts))

    def why_unicast(self, member: Endpoint, size: int) -> str:
        hop = self._roster.hop_of[member]
        if hop is None:
            candidate = self._roster.candidate(member.address)
            if candidate is None or self._way(candidate):
                return self._roster.why_unplaced(member.address)
            hop = candidate
        if not self._way(hop):
            return f"its next hop, {hop.gateway}, does not take Xcast from this sender"
        if not self._cut(hop, size).way:
            return f"{size:,} bytes leave no room for a list within an MTU of {hop.mtu:,}"
        return "no other member is left to share a list with it"

    def _lay_out(self, members: Collection[Endpoint], cuts: dict[NextHop, _Cut]) -> Layout:
        behind, others = self._roster.divide(members)
        layout = Layout([], others)
        for hop, sorted_members in behind.items():
            self._extend(layout, cuts[hop], hop, sorted_members)
        return layout

    def _extend(self, layout: Layout, cut: _Cut, hop: NextHop, members: gxcast.Members) -> None:
        if cut.fragments:
            layout.fragmented.extend(self._packets.fragmented(hop, member) for member in members)
        elif cut.way is None:
            layout.unicast.extend(members)
        else:
            channel = self._channels[hop.source.version]
            for sub_list in members.cut(cut.n_m):
                if len(sub_list) > 1:
                    layout.shared.append(self._packets.data(cut.way, channel, sub_list))
                else:
                    layout.unicast.extend(sub_list)

    def _to_probe(self) -> tuple[NextHop, Way] | None:
        ways = ((hop, self._way(hop)) for hop in self._roster.untried)
        return next(((hop, way) for hop, way in ways if way), None)

    def _probes(self, now: float) -> list[Outgoing]:
        probes: list[Outgoing] = []
        while self._probe_at <= now and (found := self._to_probe()):
            hop, way = found
            version, mtu = way.source.version, _list_mtu(hop, way)
            most = gxcast.sub_list_len("most-that-fits", version, mtu, ipv6.UDP_HEADER_LEN, 0)
            hosts = self._roster.begin_trial(hop, max(1, most), now + self._trial_time)
            probes.append(self._packets.probe(way, self._channels[version], hosts, mtu))
            if len(probes) == PROBES_PER_TURN:
                self._probe_at = now + TURN
        return probes

    def tree(self) -> Tree:
        """A sender knows only its first routers: they choose the rest of the way."""
        behind: dict[Address | None, set[Address]] = {
            None: {m.address for m in self._roster.others}
        }
        for hop, members in self._roster.behind.items():
            way = self._way(hop)
            router = self._pings.router(way) if way else None
            behind.setdefault(router, set()).update(member.address for member in members)
        ordered = {
            router: sorted(addresses, key=lambda a: (a.version, int(a)))
            for router, addresses in behind.items()
        }
        return Tree(ordered[None], [Branch(r, 1, hosts) for r, hosts in ordered.items() if r])

    def receive(self, packet: Incoming, now: float) -> None:
        # These sockets hear every such packet for the host, whoever it is meant for.
        version = packet.source.version
        with contextlib.suppress(MalformedError):
            if packet.next_header == self._points.next_header(version):
                self._on_notice(packet, now)
            elif found := ip.too_big_from_port(packet.next_header, packet.data, self._host.port):
                self._roster.lower_mtu(*found, now)  # about a unicast copy that a router made
        self._follow(now)

    def _on_notice(self, packet: Incoming, now: float) -> None:
        version = packet.source.version
        header, mtu = xcast.unpack_notice(packet.data, version, self._points)
        if header.channel != self._channels[version]:
            self._pings.on_answer(header.channel, None if header.marked else packet.source, now)
            return
        for index in header.marked:
            if mtu:
                self._roster.lower_mtu(header.addresses[index], max(mtu, ipv4.MIN_MTU), now)
            else:
                self._roster.suspend(header.addresses[index], now)

    def _ways(self, hop: NextHop) -> list[Way]:
        """The better first."""
        ways = [Way(hop.source, hop.gateway)] if hop.gateway else []
        if far_end := self._tunnels.get(hop.source.version):
            ways.append(Way(hop.source, far_end, tunnel=True))
        return ways

    def _way(self, hop: NextHop) -> Way | None:
        return next((way for way in self._ways(hop) if self._pings.router(way)), None)

    def _cut(self, hop: NextHop, size: int) -> _Cut:
        way, version = self._way(hop), hop.source.version
        length = ip.HEADER_LEN[version] + ipv6.UDP_HEADER_LEN + size
        if hop.narrowed and length > hop.mtu:
            return _Cut(fragments=version == 6 or length <= 0xFFFF)
        if way is None:
            return _Cut()
        mtu = _list_mtu(hop, way)
        with_ports = self._roster.behind[hop].ports_differ
        n_m = gxcast.sub_list_len(
            self._policy, version, mtu, ipv6.UDP_HEADER_LEN, size, with_ports=with_ports
        )
        return _Cut(way, n_m) if n_m > 1 else _Cut()

    def _follow(self, now: float) -> None:
        hops = (*self._roster.behind, *self._roster.untried, *self._roster.on_trial())
        self._pings.watch([way for hop in hops for way in self._ways(hop)], now)
        if self._roster.changed or self._pings.changed:
            self._packings.touch(self._roster.changed)
            self._roster.changed, self._pings.changed = [], False
            self.revision += 1


def _list_mtu(hop: NextHop, way: Way) -> int:
    return hop.mtu - way.tunnel * ip.HEADER_LEN[way.source.version]
