"""`protocol="auto"`: runs every scheme that this process can, and sends by the cheapest.

Each always has a layout that reaches every member once, so any datagram may go by any of them.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fancast import meadcast, source_multicast, xcast
from fancast.endpoint import Address, Endpoint
from fancast.meadcast.options import Options as MeadcastOptions
from fancast.meadcast.options import UdpOptions
from fancast.options import check_choice
from fancast.packing import SMALL_GROUP
from fancast.scheme import Branch, Host, Incoming, Layout, Outgoing, Scheme, Tree
from fancast.source_multicast.options import Options as SourceMulticastOptions
from fancast.wire import ip
from fancast.xcast.options import Options as XcastOptions

RECONSIDER = 10.0  # for a large group, whose costs take a while to work out
_TREE_SIZE = 512  # the datagram whose scheme tree() shows

# Of those that cost the same, the first serves.
_SCHEMES = (
    (MeadcastOptions, meadcast.create),
    (XcastOptions, xcast.create),
    (UdpOptions, meadcast.create_udp),
    (SourceMulticastOptions, source_multicast.create),
)

Chain = tuple[Address, ...]


def create(host: Host, options: dict[str, Any]) -> "Auto":
    """An option goes to each scheme that has it, but a routing type only to MEADcast."""
    known = [{field.name for field in dataclasses.fields(kind)} for kind, _ in _SCHEMES]
    for name in options:
        check_choice("option", name, sorted(set().union(*known)))
    known[1].remove("routing_type")
    host = dataclasses.replace(host, has_alternatives=True)
    schemes = [
        make(host, {name: value for name, value in options.items() if name in names})
        for (_, make), names in zip(_SCHEMES, known, strict=True)
    ]
    return Auto([scheme for scheme in schemes if host.has_raw or not scheme.uses_raw])


class Auto(Scheme):
    def __init__(self, schemes: list[Scheme]) -> None:
        self.ipv4_protocols = tuple({p for scheme in schemes for p in scheme.ipv4_protocols})
        self.uses_raw = any(scheme.uses_raw for scheme in schemes)
        self.uses_udp = any(scheme.uses_udp for scheme in schemes)
        self.name, self.revision = "auto", 0
        self._schemes = schemes
        self._members = 0
        self._revisions = 0  # the sum of theirs
        self._choices: dict[int, Scheme] = {}
        self._costs: dict[int, tuple[Layout, int, int]] = {}
        self._chains: list[dict[Address, Chain]] = []
        self._reconsider_at: float | None = None
        self._was_ready = True

    def add(self, member: Endpoint, now: float) -> None:
        self._members += 1
        for scheme in self._schemes:
            scheme.add(member, now)
        self._follow(now)

    def remove(self, member: Endpoint, now: float) -> None:
        self._members -= 1
        for scheme in self._schemes:
            scheme.remove(member, now)
        self._follow(now)

    def receive(self, packet: Incoming, now: float) -> None:
        for scheme in self._schemes:
            if packet.source.version == 6 or scheme.hears_ipv4(packet.next_header):
                scheme.receive(packet, now)
        self._follow(now)

    def poll(self, now: float) -> list[Outgoing]:
        outgoing = [packet for scheme in self._schemes for packet in scheme.poll(now)]
        self._follow(now)
        return outgoing

    def deadline(self) -> float | None:
        times = (self._reconsider_at, *(scheme.deadline() for scheme in self._schemes))
        return min((time for time in times if time is not None), default=None)

    def ready(self) -> bool:
        return all(scheme.ready() for scheme in self._schemes)

    def lingers(self, member: Endpoint) -> bool:
        return any(scheme.lingers(member) for scheme in self._schemes)

    def farewell(self) -> list[Outgoing]:
        return [packet for scheme in self._schemes for packet in scheme.farewell()]

    def layout(self, size: int) -> Layout:
        return self._choose(size).layout(size)

    def name_for(self, size: int) -> str:
        return self._choose(size).name_for(size)

    def tree(self) -> Tree:
        return self._choose(_TREE_SIZE).tree()

    def why_unicast(self, member: Endpoint, size: int) -> str:
        chosen = self._choose(size)
        asked = [chosen] if chosen.layout(size).shared else self._schemes
        return "; ".join(f"{each.name}: {each.why_unicast(member, size)}" for each in asked)

    def _follow(self, now: float) -> None:
        """A large group is also weighed anew when its first discovery ends."""
        revisions = sum(scheme.revision for scheme in self._schemes)
        if revisions != self._revisions:
            self._revisions, self.revision = revisions, self.revision + 1
            wait = 0.0 if self._members <= SMALL_GROUP else RECONSIDER
            self._reconsider_at = min(self._reconsider_at or now + wait, now + wait)
        if self._reconsider_at is None:
            return
        is_first = not self._was_ready and self.ready()
        if self._reconsider_at <= now or is_first:
            self._choices, self._costs, self._chains = {}, {}, []
            self._reconsider_at, self.revision = None, self.revision + 1
            self._was_ready = self._members > SMALL_GROUP and self.ready()

    def _choose(self, size: int) -> Scheme:
        if size not in self._choices:
            self._chains = self._chains or [dict(_chains(s.tree())) for s in self._schemes]
            costs = [self._cost(number, size) for number in range(len(self._schemes))]
            self._choices[size] = self._schemes[costs.index(min(costs))]
        return self._choices[size]

    def _cost(self, number: int, size: int) -> int:
        layout = self._schemes[number].layout(size)
        if id(layout) not in self._costs:
            self._costs[id(layout)] = (layout, *link_cost(layout, self._chains))
        _, crossings, header_bytes = self._costs[id(layout)]
        return crossings * size + header_bytes


def _chains(node: Tree | Branch, above: Chain = ()) -> Iterator[tuple[Address, Chain]]:
    yield from ((address, above) for address in node.receivers)
    for branch in node.branches:
        yield from _chains(branch, (*above, branch.router))


def link_cost(layout: Layout, views: list[dict[Address, Chain]]) -> tuple[int, int]:
    """How often a datagram crosses a link, and the bytes of headers that go with it.

    A member's way is the longest that any scheme has found, with a link before each router and one
    after the last. A packet stays whole on a link that two of its members share.
    """

    def way(member: Endpoint) -> Chain:
        return max((view.get(member.address, ()) for view in views), key=len)

    def plain(member: Endpoint) -> int:
        return ip.ETHERNET_LEN + ip.udp_headers_len(member.address.version)

    crossings = header_bytes = 0
    for member in (*layout.unicast, *(each.member for each in layout.fragmented)):
        links = len(way(member)) + 1
        crossings, header_bytes = crossings + links, header_bytes + links * plain(member)
    for shared in layout.shared:
        users = Counter(router for member in shared.members for router in way(member))
        whole = sum(count > 1 or shared.stays_whole for count in users.values())
        crossings += len(users) + len(shared.members)
        header_bytes += whole * (ip.ETHERNET_LEN + shared.header_bytes) + sum(
            map(plain, shared.members)
        )
        header_bytes += (len(users) - whole) * plain(shared.members[0])
    return crossings, header_bytes
