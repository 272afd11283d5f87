"""Group membership (section 2.1): the MFTs, and the joins and leaves that make them. No I/O."""

import bisect
import functools
from collections.abc import Callable, Collection
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip, oasis
from fancast.wire.carried import group_of
from fancast.wire.channel import Kind
from fancast.wire.oasis import Answer, Prefix, Question, Reply, Update
from fancastd.messages import Outcome, RefusedError
from fancastd.oasis.neighbour import Neighbour, digest
from fancastd.oasis.settings import OasisSettings
from fancastd.oasis.tree import PrefixTree
from fancastd.timers import Timers, earliest

# A join that is injected again may overtake the leave that caused it, so it is repeated.
REPEAT_AFTER = 0.25


class Send(NamedTuple):
    to: IPv6Address
    kind: Kind
    body: Update | Question | Answer


@functools.lru_cache(maxsize=2**15)
def scope_of(group: bytes) -> Prefix:
    return oasis.scope(group_of(group))


class Peer:
    """Groups are in the form of group_key()."""

    def __init__(self) -> None:
        self.name: IPv6Address | None = None  # None unless it is in the table
        self.settings = OasisSettings()
        self.tree = PrefixTree(())
        self.neighbours: dict[Prefix, Neighbour] = {}
        self.mfts: dict[bytes, set[Prefix]] = {}
        self.joined: dict[bytes, int] = {}  # each with the level at which its join was injected
        self.changed: set[bytes] = set()
        self.outbox: list[Send] = []
        self._nearby: Collection[Address] = ()
        self._repeats: Timers[bytes] = Timers()
        self._carries: Callable[[Address], bool] = lambda _: True

    def configure(
        self,
        settings: OasisSettings,
        tree: PrefixTree,
        name: IPv6Address | None,
        carries: Callable[[Address], bool],
        now: float,
    ) -> None:
        """What was known of a neighbour that is gone passes to those that take its place."""
        before, self.neighbours = self.neighbours, {}
        self.settings, self.tree, self.name, self._carries = settings, tree, name, carries
        self.changed |= self.mfts.keys()
        self.mfts, self.joined = (
            {},
            {g: level for g, level in self.joined.items() if self.leaf_for(g)},
        )
        for prefix in tree.neighbours(name):
            kept = before.get(prefix)
            fresh = Neighbour(prefix, functools.partial(self._choose, prefix), now)
            related = [n for p, n in before.items() if p.covers(prefix) or prefix.covers(p)]
            groups = {group for neighbour in related for group in neighbour.groups}
            self.neighbours[prefix] = fresh
            if kept and kept.leaf in tree.peer_of:
                fresh.leaf, fresh.is_alive, fresh.is_known = kept.leaf, kept.is_alive, kept.is_known
            self.restore(prefix, groups)
        for group in self.joined:
            self.mfts.setdefault(group, set())

    def prefer(self, routers: Collection[Address], now: float) -> None:
        """The adjacent ones are bound to a prefix before any other."""
        if routers != self._nearby:
            self._nearby = routers
            for neighbour in self.neighbours.values():
                neighbour.reconsider(now)

    def restore(self, prefix: Prefix, groups: Collection[bytes]) -> None:
        for group in groups:
            if not self._refusal(group, prefix):
                self._set(group, self.neighbours[prefix], listens=True)

    def leaf_for(self, group: bytes) -> Prefix | None:
        """None if this peer has no part in the group."""
        address = group_of(group)
        if not ip.is_routed_group(address) or not self._carries(address):
            return None
        return self.tree.leaf_in(self.name, scope_of(group))

    def set_listening(self, group: bytes, *, listens: bool) -> Outcome:
        leaf = self.leaf_for(group)
        if leaf is None or listens == (group in self.joined):
            return Outcome.IGNORED
        if listens and self._is_full(group):
            return Outcome.TABLE_FULL
        self.mfts.setdefault(group, set())
        self.changed.add(group)
        self._inject(Kind.JOIN if listens else Kind.LEAVE, group, leaf)
        self._drop_if_empty(group)
        return Outcome.ACCEPTED

    def on_message(self, source: Address, kind: Kind, body: bytes, now: float) -> Outcome:
        """Raises MalformedError or RefusedError."""
        if kind is Kind.QUESTION:
            return self._on_question(source, Question.unpack(body), now)
        if kind is Kind.ANSWER:
            return self._on_answer(source, Answer.unpack(body), now)
        return self._on_update(source, kind, Update.unpack(body), now)

    def _on_update(self, source: Address, kind: Kind, update: Update, now: float) -> Outcome:
        destination, origin, group = update
        self._check(source, destination)
        neighbour = next((n for p, n in self.neighbours.items() if p.covers(origin)), None)
        if neighbour is None or origin not in self.tree.peer_of:
            raise RefusedError(Outcome.ROUTER_DENIED)
        if not scope_of(group).covers(destination) or not scope_of(group).covers(origin):
            raise RefusedError(Outcome.GROUP_DENIED)
        refusal = self._refusal(group, neighbour.prefix)
        if refusal is not Outcome.GROUP_DENIED:  # a full table here is not the others' loss
            self._flood(kind, update)
        if refusal:
            raise RefusedError(refusal)
        neighbour.on_update(group, now)
        self._set(group, neighbour, listens=kind is Kind.JOIN)
        self._widen_join(group, now)
        return Outcome.ACCEPTED

    def _on_question(self, source: Address, question: Question, now: float) -> Outcome:
        asker, prefix = self._check(source, question.prefix), question.prefix
        for leaf in self.tree.leaves_of[asker]:
            for neighbour in (n for p, n in self.neighbours.items() if p.covers(leaf)):
                neighbour.on_sign_of_life(leaf, now)
        inside = [n for p, n in self.neighbours.items() if prefix.covers(p)]
        own = (
            g
            for g in self.joined
            if prefix.covers(self.tree.leaf_in(self.name, scope_of(g)) or oasis.EVERYONE)
        )
        groups = sorted(
            g
            for g in set(own).union(*(n.groups for n in inside))
            if self._may_know(asker, g, prefix)
        )
        groups = groups[bisect.bisect_left(groups, question.first) :]
        if not all(neighbour.is_known for neighbour in inside):
            reply, groups = Reply.NOT_YET, []
        elif digest(groups) == question.digest:
            reply, groups = Reply.SAME, []
        else:
            reply = Reply.MORE if len(groups) > oasis.GROUPS_PER_ANSWER else Reply.ALL
        answer = Answer(prefix, question.number, reply, groups[: oasis.GROUPS_PER_ANSWER])
        self.outbox.append(Send(asker, Kind.ANSWER, answer))
        return Outcome.ACCEPTED

    def _on_answer(self, source: Address, answer: Answer, now: float) -> Outcome:
        neighbour = self.neighbours.get(answer.prefix)
        asked = neighbour.awaits(answer) if neighbour else None
        if neighbour is None or asked is None or self.tree.peer_of[asked] != source:
            return Outcome.IGNORED
        outcome = Outcome.ACCEPTED
        for group, listens in neighbour.on_answer(
            answer, now, self.settings.refresh_interval
        ).items():
            if listens and (refusal := self._refusal(group, neighbour.prefix)):
                outcome = refusal
            else:
                self._set(group, neighbour, listens=listens)
                self._widen_join(group, now)
        return outcome

    def deadline(self) -> float | None:
        return earliest((self._repeats.first(), *(each.due for each in self.neighbours.values())))

    def poll(self, now: float) -> None:
        for group in self._repeats.expired(now):
            if group in self.joined and (leaf := self.leaf_for(group)):
                self._flood(Kind.JOIN, Update(leaf.cut(self.joined[group]), leaf, group))
        for neighbour in self.neighbours.values():
            if neighbour.due > now:
                continue
            if neighbour.heard_at + self.settings.lifetime <= now:
                for group in list(neighbour.groups):
                    self._set(group, neighbour, listens=False)
            if asking := neighbour.poll(now, self.settings.refresh_interval):
                self.outbox.append(Send(self.tree.peer_of[asking[0]], Kind.QUESTION, asking[1]))

    def _check(self, source: Address, prefix: Prefix) -> IPv6Address:
        """A message is from a peer, for a prefix that this one is associated with."""
        if not isinstance(source, IPv6Address) or source not in self.tree.leaves_of:
            raise RefusedError(Outcome.ROUTER_DENIED)
        if self.tree.leaf_in(self.name, prefix) is None:
            raise RefusedError(Outcome.BAD_ADDRESS)
        return source

    def _refusal(self, group: bytes, neighbour: Prefix) -> Outcome | None:
        if self.leaf_for(group) is None or not scope_of(group).covers(neighbour):
            return Outcome.GROUP_DENIED
        return Outcome.TABLE_FULL if self._is_full(group) else None

    def _is_full(self, group: bytes) -> bool:
        return group not in self.mfts and len(self.mfts) >= self.settings.max_groups

    def _may_know(self, asker: IPv6Address, group: bytes, prefix: Prefix) -> bool:
        scope = scope_of(group)
        return not scope.length or bool(scope.covers(prefix) and self.tree.leaf_in(asker, scope))

    def _choose(self, prefix: Prefix, failed: set[Prefix]) -> Prefix | None:
        """A router on a link of this one's, or else the closest ID, which spreads the load."""
        own = self.tree.leaves_of[self.name][0].id if self.name else 0
        near = [leaf for r in self._nearby for leaf in self.tree.leaves_of.get(IPv6Address(r), ())]
        left = [leaf for leaf in near if prefix.covers(leaf) and leaf not in failed]
        left = left or [leaf for leaf in self.tree.within(prefix) if leaf not in failed]
        return min(left, key=lambda leaf: leaf.id ^ own, default=None)

    def _level(self, group: bytes, leaf: Prefix) -> int:
        """That of the smallest subtree that holds this listener and another."""
        return max((leaf.common(p) for p in self.mfts[group]), default=scope_of(group).length)

    def _inject(self, kind: Kind, group: bytes, leaf: Prefix) -> None:
        self.joined[group] = level = self._level(group, leaf)
        if kind is Kind.LEAVE:
            del self.joined[group]
        self._flood(kind, Update(leaf.cut(level), leaf, group))

    def _flood(self, kind: Kind, update: Update) -> None:
        for prefix, neighbour in self.neighbours.items():
            peer = self.tree.peer_of[neighbour.leaf]
            if update.destination.covers(prefix):
                self.outbox.append(Send(peer, kind, update._replace(destination=prefix)))

    def _set(self, group: bytes, neighbour: Neighbour, *, listens: bool) -> None:
        if listens == (group in neighbour.groups):
            return
        self.changed.add(group)
        if listens:
            neighbour.groups.add(group)
            self.mfts.setdefault(group, set()).add(neighbour.prefix)
            return
        neighbour.groups.remove(group)
        self.mfts[group].remove(neighbour.prefix)
        self._drop_if_empty(group)

    def _widen_join(self, group: bytes, now: float) -> None:
        """Its own join stayed within a subtree, for the sake of a listener that may have left."""
        leaf = self.leaf_for(group) if group in self.joined else None
        if leaf and self._level(group, leaf) < self.joined[group]:
            self._inject(Kind.JOIN, group, leaf)
            self._repeats.set(group, now + REPEAT_AFTER)

    def _drop_if_empty(self, group: bytes) -> None:
        if not self.mfts[group] and group not in self.joined:
            del self.mfts[group]
