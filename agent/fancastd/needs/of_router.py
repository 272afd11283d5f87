"""Finds what a configuration needs of this router's interfaces and addresses, and does not get."""

import fnmatch
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address

from fancastd.config import Config
from fancastd.needs.of_file import overlap, unicast_versions
from fancastd.oasis.tables import MAX_NEIGHBOURS
from fancastd.oasis.tree import PrefixTree
from fancastd.view import Interface, View


def unmet(config: Config, view: View) -> list[str]:
    found = [*_addresses(config, view), *_edge(config, view), *_domain(config, view)]
    if "ccsm" in config.protocols:
        patterns = (link.interface for link in config.ccsm.links)
        found += _unmatched("ccsm.links", patterns, _core(config, view), "domain.core")
    # A router with no IPv6 address is in no table, and has been told why.
    if isinstance(name := view.names.get(6), IPv6Address):
        if "source-multicast" in config.protocols and config.source_multicast.routers:
            found += _source_multicast(config, view, name)
        if "oasis" in config.protocols and config.oasis.peers:
            found += _oasis(config, view, name)
    return found


def _addresses(config: Config, view: View) -> Iterator[str]:
    """A proxy, or an edge with no protocol, speaks only from its links' own addresses."""
    if config.has_edge and not config.protocols:
        return
    versions = {*config.named_versions, *(tunnel.to.version for tunnel in config.domain.tunnels)}
    for version in sorted(versions):
        if version not in view.names:
            yield f"this router has no global IPv{version} address, so senders cannot use it"
    for name in view.names.values():
        if name not in view.addresses:
            yield f"address {name} is on no interface, so senders cannot use it"


def _named(patterns: list[str], view: View) -> list[Interface]:
    ports = view.interfaces.values()
    return [port for port in ports if any(fnmatch.fnmatchcase(port.name, p) for p in patterns)]


def _core(config: Config, view: View) -> list[Interface]:
    return _named(config.domain.core, view)


def _unmatched(key: str, patterns: Iterable[str], ports: list[Interface], among: str) -> list[str]:
    names = [port.name for port in ports]
    return [
        f"{key} names {pattern!r}, which is no interface of {among} that is up"
        for pattern in patterns
        if not fnmatch.filter(names, pattern)
    ]


def _edge(config: Config, view: View) -> Iterator[str]:
    edge = config.edge
    named = _named(edge.interfaces, view)
    if not named:  # an interface that is absent or down is reported as such
        return
    ports = [port for port in named if port.name != edge.upstream]
    if not ports:
        yield f"edge.interfaces has only the upstream, {edge.upstream}: name the hosts' interfaces"
    is_carried = {"xcast", "ccsm", "oasis"} & set(config.protocols)
    if len(ports) == 1 and not edge.upstream and not is_carried:
        yield (
            f"multicast from {ports[0].name} has nowhere to go: name a second edge interface "
            "or edge.upstream, or switch on xcast, ccsm or oasis"
        )
    yield from _unmatched("edge.fast_leave", edge.fast_leave, ports, "edge.interfaces")
    yield from _unmatched("edge.always_forward", edge.always_forward, ports, "edge.interfaces")

    versions = unicast_versions(config.allow.senders) & {prefix.version for prefix in edge.groups}
    for port in ports:
        if 4 in versions and not port.link_address(4):
            yield f"{port.name} has no IPv4 address, so its hosts cannot join IPv4 groups"
        # Linux gives a link its link-local address only once it has carrier.
        if 6 in versions and port.carrier and not port.link_address(6):
            yield f"{port.name} has no link-local address, so its hosts cannot join IPv6 groups"


def _domain(config: Config, view: View) -> Iterator[str]:
    for end in dict.fromkeys(tunnel.to for tunnel in config.domain.tunnels):
        if end in view.addresses:
            yield f"domain.tunnels leads to {end}, which is this router: name the far end"
    if {"ccsm", "oasis"} & set(config.protocols) and not config.domain.tunnels:
        for port in _core(config, view):
            if port.carrier and not port.link_address(6):
                yield f"{port.name} has no IPv6 link-local address, so it finds no adjacent router"


def _only_joins_routers(config: Config, view: View) -> bool:
    """Such a router passes packets on without being in its protocol's table."""
    core = _core(config, view)
    has_two_ways = len(core) > 1 or bool(config.domain.tunnels)
    return has_two_ways and len(core) == len(view.interfaces)


def _source_multicast(config: Config, view: View, name: IPv6Address) -> Iterator[str]:
    routers = config.source_multicast.routers
    own = next((router for router in routers if router.address in view.addresses), None)
    if own is None and not _only_joins_routers(config, view):
        yield (
            f"source_multicast.routers lacks {name}, so this router serves no sender or receiver. "
            "If it is only to pass packets on, put all its interfaces in domain.core"
        )
    receivers = config.allow.receivers
    if own and own.prefixes and receivers and not overlap(own.prefixes, receivers):
        yield "allow.receivers holds none of this router's prefixes in source_multicast.routers"


def _oasis(config: Config, view: View, name: IPv6Address) -> Iterator[str]:
    tree = PrefixTree(config.oasis.peers)
    if name in tree.leaves_of:
        if len(list(tree.neighbours(name))) > MAX_NEIGHBOURS:
            yield f"OASIS is off: {name} has over {MAX_NEIGHBOURS} prefix neighbours"
    elif listed := next((peer for peer in tree.leaves_of if peer in view.addresses), None):
        yield f'oasis.peers lacks {name}, which this router goes by: set address = "{listed}"'
    elif config.has_edge:
        yield f"oasis.peers lacks {name}, so this router's hosts have no OASIS"
    elif not _only_joins_routers(config, view):
        yield (
            f"oasis.peers lacks {name}, so this router is no peer. "
            "If it is only to pass packets on, put all its interfaces in domain.core"
        )
