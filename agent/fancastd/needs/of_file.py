"""Finds the settings that are valid one by one, and cannot work together on any machine."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from fancast.wire.ip import Network
from fancastd.prefixes import PrefixTable

if TYPE_CHECKING:
    from fancastd.config import Config


def unmet(config: "Config") -> list[str]:
    found = list(_empty_lists(config))
    has_lists = not found  # an empty list has been reported, and needs no second warning
    found += _edge(config)
    found += _domain(config)
    for name, judge in _PROTOCOLS.items():
        if name in config.protocols:
            found += judge(config)
    if has_lists:
        found += _versions_that_do_not_meet(config)
    return found


def unicast_versions(prefixes: Iterable[Network]) -> set[int]:
    """The IP versions of the prefixes, leaving out those in which no sender or receiver can be."""
    return {
        prefix.version
        for prefix in prefixes
        if not (prefix.is_multicast or prefix.is_link_local or prefix.is_loopback)
    }


def overlap(some: list[Network], others: list[Network]) -> bool:
    """Two prefixes overlap only if one of them holds the other's first address."""
    for inner, outer in ((some, others), (others, some)):
        table = PrefixTable(dict.fromkeys(outer, True))
        if any(table.get(prefix.network_address) for prefix in inner):
            return True
    return False


def covered(prefix: Network, others: set[Network]) -> bool:
    return any(prefix.supernet(shorter) in others for shorter in range(prefix.prefixlen + 1))


def _empty_lists(config: "Config") -> Iterator[str]:
    on = set(config.protocols)
    carries_multicast = config.has_edge or on & {"ccsm", "oasis"}
    lists_receivers = on & {"meadcast", "source-multicast"} or not carries_multicast
    is_filled = {
        "protocols": on or config.has_edge,
        "allow.senders": config.allow.senders,
        # A router of Xcast+ with no hosts sends lists to other routers, and nothing to receivers.
        "allow.receivers": config.allow.receivers
        or not lists_receivers
        or (on == {"xcast"} and config.allow.routers),
    }
    for key, value in is_filled.items():
        if not value:
            yield f"{key} is empty, so nothing is replicated"
    if "xcast" in on and is_filled["allow.receivers"] and not _xcast_destinations(config):
        yield "allow.routers and allow.receivers are both empty, so Xcast may send no copy"


def _xcast_destinations(config: "Config") -> list[Network]:
    return [*config.allow.routers, *config.allow.receivers]


def _versions_that_do_not_meet(config: "Config") -> Iterator[str]:
    """A packet needs a sender and a destination of one IP version, which its protocol carries."""
    senders, on = unicast_versions(config.allow.senders), config.protocols
    if not senders:
        yield "allow.senders has no prefix of global unicast addresses: list hosts, not groups"
        return
    wanted = " or ".join(f"IPv{version}" for version in sorted(senders))
    if "meadcast" in on and not config.meadcast.udp and 6 not in senders:
        yield "meadcast takes IPv4 only inside UDP: set meadcast.udp = true, or allow IPv6 senders"
    elif "meadcast" in on:
        carried = senders if config.meadcast.udp else {6}
        if not carried & unicast_versions(config.allow.receivers):
            name = wanted if config.meadcast.udp else "IPv6"
            yield f"allow.receivers has no {name} unicast prefix, so meadcast may send no copy"
    if "xcast" in on and not senders & unicast_versions(_xcast_destinations(config)):
        yield (
            f"allow.routers and allow.receivers have no {wanted} unicast prefix, "
            "so Xcast may send no copy for allow.senders"
        )
    if "source-multicast" in on and 6 not in senders:
        yield "source-multicast's senders speak IPv6, and allow.senders has no IPv6 prefix"
    if config.has_edge and not senders & {prefix.version for prefix in config.edge.groups}:
        yield f"edge.groups has no {wanted} range, so allow.senders have no group to send to"
    listed = {router.version for router in config.xcast.source_routers}
    if "xcast" in on and config.is_designated_router and listed and not listed & senders:
        yield f"xcast.source_routers has no {wanted} address, so joins find no remote source"


def _edge(config: "Config") -> Iterator[str]:
    edge = config.edge
    if edge.upstream and not config.has_edge:
        yield "edge.interfaces is empty, so there is nothing to proxy"
    if edge.always_forward and config.is_designated_router:
        yield "edge.always_forward does nothing here: routers with a key elect the one to forward"
    taken = edge.groups + config.ccsm.groups * ("ccsm" in config.protocols)
    for key, ranges in (("any_source", edge.any_source), ("keep_ttl", edge.keep_ttl)):
        if ranges and not overlap(ranges, taken):
            yield f"edge.{key} lies outside edge.groups, so no host may use its groups"


def _domain(config: "Config") -> Iterator[str]:
    domain = config.domain
    if not domain.key_file:
        if domain.tunnels:
            yield "domain.tunnels needs domain.key_file"
        return
    if config.limits.messages_per_second * domain.hello_interval < 1:
        yield "limits.messages_per_second is too low for one neighbour's domain.hello_interval"


def _missing(protocol: str, settings: dict[str, object]) -> Iterator[str]:
    return (f"{protocol} needs {key}" for key, value in settings.items() if not value)


def _has_core(config: "Config", routers: int) -> bool:
    """The only router of a table has no neighbour, and says so by writing `core = []`."""
    return bool(config.domain.core) or (routers == 1 and "core" in config.domain.model_fields_set)


def _xcast(config: "Config") -> Iterator[str]:
    if not config.domain.key_file:
        yield "domain.key_file is not set, so no other router is sent Xcast packets"
    elif config.is_designated_router and not config.xcast.source_routers:
        yield "xcast.source_routers is empty, so any-source joins find no remote source"


def _source_multicast(config: "Config") -> Iterator[str]:
    routers = config.source_multicast.routers
    yield from _missing(
        "source-multicast",
        {
            "domain.key_file": config.domain.key_file,
            "domain.core": _has_core(config, len(routers)),
            "source_multicast.routers": routers,
        },
    )
    if routers and not any(router.prefixes for router in routers):
        yield "source_multicast.routers gives no router prefixes, so no receiver has a router"


def _ccsm(config: "Config") -> Iterator[str]:
    yield from _missing(
        "ccsm",
        {
            "domain.key_file": config.domain.key_file,
            "domain.core": config.domain.core,
            "ccsm.mmcs": config.ccsm.mmcs,
            "ccsm.groups": config.ccsm.groups,
        },
    )


def _oasis(config: "Config") -> Iterator[str]:
    groups = config.oasis.groups
    yield from _missing(
        "oasis",
        {
            "domain.key_file": config.domain.key_file,
            "domain.core": _has_core(config, len(config.oasis.peers)),
            "oasis.peers": config.oasis.peers,
            "oasis.groups": groups,
        },
    )
    if not groups:
        return
    taken = set(config.ccsm.groups if "ccsm" in config.protocols else ())
    if all(covered(prefix, taken) for prefix in groups):
        yield "ccsm.groups holds all of oasis.groups, so OASIS carries no group: narrow ccsm.groups"
    if config.has_edge and not overlap(groups, config.edge.groups):
        yield "edge.groups holds none of oasis.groups, so no host may join a group of OASIS"


_PROTOCOLS = {
    "xcast": _xcast,
    "source-multicast": _source_multicast,
    "ccsm": _ccsm,
    "oasis": _oasis,
}
