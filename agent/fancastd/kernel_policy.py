"""Keeps the programs' picture of the kernel's routing rules and IPsec policies current."""

import logging
import socket
import sys
from collections.abc import Callable, Collection, Mapping
from ipaddress import ip_network

from fancast.endpoint import Address
from fancast.kernel.ipsec import read_policies
from fancast.kernel.rules import read_rules
from fancast.kernel.selector import Selector
from fancast.wire import ip, ipv6
from fancastd.claims import Claim, Claims, find_claims
from fancastd.config import Config
from fancastd.kernel import btf, optional_helpers, syscall
from fancastd.kernel.keys import mapped, prefix_key
from fancastd.kernel.objects import Objects

# What a copy may carry, unless it is Xcast's, whose payload may be of any protocol. 0 is any.
_PROTOCOLS = {0, ipv6.UDP, ipv6.ROUTING, ipv6.IP_IN_IP, socket.IPPROTO_IPIP}
# The members of `struct net` that change with the policies, each with its number of 32-bit words.
_IPSEC_COUNTS = {"xfrm.policy_count": 3, "xfrm.policy_default": 1, "xfrm.idx_generator": 1}
_RULE_LISTS = ("ipv4.rules_ops", "ipv6.fib6_rules_ops")
_SCOPE_BITS = 128
# IPv4 addresses are held inside IPv6's range, and no prefix of IPv6 may claim them.
_ALL_IPV4, _ALL_IPV6 = ip_network("0.0.0.0/0"), ip_network("::/0")

log = logging.getLogger("fancastd")


class KernelPolicy:
    def __init__(self, objects: Objects, void_caches: Callable[[], None]) -> None:
        self._objects = objects
        self._maps = objects.maps
        self._void_caches = void_caches
        self._basis: object = None
        self._claims = Claims()
        try:
            self._watch()
        except OSError as error:
            log.warning("changes to IPsec and routing rules need a running agent here: %s", error)

    def follow(self, config: Config, own_addresses: Collection[Address]) -> Claims:
        stamp = self._stamp()  # first, so that a change during the reading leaves it outdated
        rules, policies = list(read_rules()), read_policies()
        basis = (stamp, rules, policies, own_addresses, config)
        if basis != self._basis:
            self._basis = None  # if a write fails, the next call must not be skipped
            may_match = _matcher(config, own_addresses)
            self._claims = find_claims(rules, policies, own_addresses, may_match)
            self._write(self._claims, stamp)
            self._basis = basis
        return self._claims

    def _watch(self) -> None:
        """Tells the programs where the kernel keeps the numbers that betray a change."""
        if optional_helpers.is_missing(optional_helpers.READ_KERNEL):
            raise OSError("the kernel is locked down, and lets no program read its memory")
        with btf.kernel_types() as types:
            device, net = types.offset("sk_buff", "dev"), types.offset("net_device", "nd_net")
            words = [
                (0, offset + 4 * index)
                for path, count in _IPSEC_COUNTS.items()
                if (offset := types.offset("net", path))
                for index in range(count)
            ]
            if changes := types.offset("fib_rules_ops", "fib_rules_seq"):
                words += [(at, changes) for p in _RULE_LISTS if (at := types.offset("net", p))]
        if device is None or net is None:
            raise OSError("this kernel's structures are not as expected")
        table = self._maps["policy_watches"]
        watch = table.get(0)
        watch.device_offset, watch.net_offset = device, net
        for word, (pointer_offset, offset) in zip(watch.words, words, strict=False):
            word.pointer_offset, word.offset = pointer_offset, offset
        table[0] = watch

    def _stamp(self) -> int:
        syscall.test_run(self._objects.programs["tc_stamp_policy"], bytes(64), bytes(4))
        return int(self._maps["policy_watches"].get(0).stamp)

    def _write(self, claims: Claims, stamp: int) -> None:
        numbers = self._objects.image.enumerations["claim"]
        destinations = {_ALL_IPV4: Claim(0)} | claims.destinations
        if len(destinations) > self._room("claims"):  # the kernel then gets every copy
            destinations = dict.fromkeys((_ALL_IPV4, _ALL_IPV6), ~Claim(0))
        self._maps["claims"].replace(
            {
                prefix_key(prefix): sum(numbers[f"CLAIM_{bit.name}"] for bit in claim)
                for prefix, claim in destinations.items()
            }
        )
        demands = {(mapped(own), source): value for (own, source), value in claims.demands.items()}
        self._write_sources("ipsec_demands", demands)
        sources = ((reqid.to_bytes(16, sys.byteorder), source) for reqid, source in claims.sources)
        self._write_sources("ipsec_sources", dict.fromkeys(sources, True))
        known = self._maps["known_policies"]
        known[0] = known.value_type(
            stamp=stamp,
            has_claims=bool(claims.destinations),
            has_inbound=claims.has_inbound,
            routes_by_origin=claims.routes_by_origin,
        )
        self._void_caches()

    def _write_sources(self, name: str, values: Mapping[tuple[bytes, ip.Network], bool]) -> None:
        entries: dict[bytes, int] = {}
        for (scope, source), value in list(values.items())[: self._room(name)]:
            key = prefix_key(source)
            length = _SCOPE_BITS + int.from_bytes(key[:4], sys.byteorder)
            entries[length.to_bytes(4, sys.byteorder) + scope + key[4:]] = value
        self._maps[name].replace(entries)

    def _room(self, name: str) -> int:
        """Half of the map, since the new entries are added before the old ones go."""
        return self._maps[name].spec.max_entries // 2


def _matcher(config: Config, own_addresses: Collection[Address]) -> Callable[[Selector], bool]:
    """A copy's source is an allowed sender, this router, or in IPv6 any router of its domain."""
    sources = [*config.allow.senders, *map(ip_network, own_addresses)]
    sources += [_ALL_IPV6] * bool(config.domain.key_file)

    def may_match(selector: Selector) -> bool:
        if selector.protocol not in _PROTOCOLS and "xcast" not in config.protocols:
            return False
        return any(selector.sources.overlaps(prefix) for prefix in sources)

    return may_match
