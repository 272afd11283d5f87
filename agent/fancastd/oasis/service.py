"""OASIS on a router: joins the peer to the edge, the channel and the maps."""

import functools
from ipaddress import IPv6Address, ip_address
from typing import Any

from fancast.endpoint import Address
from fancast.wire.carried import group_key, group_of
from fancast.wire.channel import Kind, Role
from fancast.wire.oasis import Prefix
from fancastd.config import Config
from fancastd.domain.domain import Domain, Message
from fancastd.edge.edge import Edge
from fancastd.edge.filters import NOTHING, Filter
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, Tally
from fancastd.oasis import tables
from fancastd.oasis.peer import Peer, scope_of
from fancastd.oasis.redundancy import Coder, Redundancy
from fancastd.oasis.settings import Paths
from fancastd.oasis.tree import PrefixTree
from fancastd.service import Service
from fancastd.timers import earliest


class Oasis(Service):
    _config: Config

    def __init__(self, objects: Objects, domain: Domain, edge: Edge, tally: Tally) -> None:
        self._domain = domain
        self._edge = edge
        self._tally = tally
        self._peer = Peer()
        self._tables = tables.Tables(objects, domain.void_caches)
        self._redundancy = Redundancy(objects, tally, self._coder_for, self._peer.leaf_for)
        self._basis: object = None
        for kind in (Kind.JOIN, Kind.LEAVE, Kind.QUESTION, Kind.ANSWER):
            domain.handlers[kind] = functools.partial(self._on_message, kind)

    def configure(self, config: Config, now: float) -> None:
        name = self._domain.view.names.get(6)
        if (config, name) == self._basis:
            return
        self._config, self._basis = config, (config, name)
        is_on = "oasis" in config.protocols and bool(config.domain.key_file)
        tree = PrefixTree(config.oasis.peers if is_on else ())
        own = name if isinstance(name, IPv6Address) and name in tree.leaves_of else None
        if len(list(tree.neighbours(own))) > tables.MAX_NEIGHBOURS:
            own = None  # needs.of_router warns of it
        self._peer.configure(config.oasis, tree, own, lambda g: config.carrier(g) == "oasis", now)
        self._redundancy.routing_type = config.domain.routing_type
        self._tables.write_peers(tree)
        self._tables.write_paths(
            {n: self._schedule(paths) for n, paths in enumerate(config.oasis.paths, 1) if own}
        )
        self._edge.touch_all()

    def _schedule(self, paths: Paths) -> tuple[list[Prefix], bool]:
        leaves = [self._peer.tree.leaves_of[relay.address][0] for relay in paths.relays]
        if paths.redundancy:
            return leaves[:-1], True
        return [leaves[n] for n in tables.turns([relay.weight for relay in paths.relays])], False

    def _paths_for(self, group: bytes) -> int:
        """The first whose relays all have the group's state."""
        address, tree = group_of(group), self._peer.tree
        for number, paths in enumerate(self._config.oasis.paths, start=1):
            in_scope = all(tree.leaf_in(relay.address, scope_of(group)) for relay in paths.relays)
            if in_scope and any(address in prefix for prefix in paths.groups):
                return number
        return 0

    def _coder_for(self, group: bytes) -> Coder | None:
        number = self._paths_for(group)
        paths = self._config.oasis.paths[number - 1] if number else None
        if paths is None or not paths.redundancy:
            return None
        relay = paths.relays[-1].address
        return Coder(paths.redundancy, relay, self._peer.tree.leaves_of[relay][0])

    def set_filter(self, group: Address, wish: Filter, now: float) -> None:
        """There is no state for a source, so only the edge filters by it."""
        if (
            self._peer.set_listening(group_key(group), listens=wish != NOTHING)
            is Outcome.TABLE_FULL
        ):
            self._tally.count("join", Outcome.TABLE_FULL)

    def _on_message(self, kind: Kind, message: Message, now: float) -> Outcome:
        return self._peer.on_message(message.source, kind, message.body, now)

    def sources(self) -> list[Any]:
        return [self._redundancy.ring]

    def deadline(self) -> float | None:
        return earliest((self._peer.deadline(), self._redundancy.deadline()))

    def has_changes(self) -> bool:
        return bool(self._peer.changed)

    def poll(self, now: float) -> None:
        peer, adjacent = self._peer, self._domain.adjacencies.alive(Role.OASIS)
        peer.prefer({key.router for key in adjacent}, now)
        peer.poll(now)
        # A router with no other neighbour is a dead end for most detours.
        detours = sorted(adjacent, key=lambda key: (Role.TRANSIT not in adjacent[key].roles, key))
        leaves = peer.tree.leaves_of[peer.name] if peer.name else []
        self._tables.write_settings(leaves, list(dict.fromkeys(key.router for key in detours)))
        self._tables.bind({prefix: neighbour.leaf for prefix, neighbour in peer.neighbours.items()})
        while peer.changed:
            group = peer.changed.pop()
            leaf = peer.leaf_for(group) if group in peer.mfts else None
            if leaf and group not in peer.joined:
                leaf = leaf._replace(length=0)
            if not self._tables.write_mft(
                group, peer.mfts.get(group, ()), leaf, self._paths_for(group)
            ):
                self._tally.count("join", Outcome.TABLE_FULL)
        self._tables.mfts.sweep()
        self._tables.unbind_all_but(peer.neighbours)
        sends, peer.outbox = peer.outbox, []
        for to, kind, body in sends:
            self._domain.send(kind, body.pack(), to)
        self._redundancy.poll(now)

    def describe(self) -> dict[str, Any]:
        if "oasis" not in self._config.protocols:
            return {}
        peer = self._peer
        return {
            "leaves": [str(leaf) for leaf in (peer.tree.leaves_of[peer.name] if peer.name else ())],
            "joined": sorted(str(group_of(group)) for group in peer.joined),
            "group_count": len(peer.mfts),
            "neighbours": [
                {
                    "prefix": str(prefix),
                    "peer": str(peer.tree.peer_of[neighbour.leaf]),
                    "alive": neighbour.is_alive,
                    "groups": [str(group_of(group)) for group in neighbour.groups],
                }
                for prefix, neighbour in peer.neighbours.items()
            ],
        }

    def restore(self, described: dict[str, Any], now: float) -> None:
        """Its own joins follow from the edge's groups."""
        peer = self._peer
        by_name = {str(prefix): neighbour for prefix, neighbour in peer.neighbours.items()}
        for saved in described.get("neighbours", ()):
            if neighbour := by_name.get(saved["prefix"]):
                leaf = peer.tree.leaf_in(IPv6Address(saved["peer"]), neighbour.prefix)
                neighbour.leaf, neighbour.is_known = leaf or neighbour.leaf, True
                peer.restore(neighbour.prefix, [group_key(ip_address(g)) for g in saved["groups"]])
