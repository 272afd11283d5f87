"""Writes the edge into the forwarding plane's maps."""

import itertools
import sys

from fancast.endpoint import Address
from fancast.wire import ip
from fancast.wire.channel import Channel
from fancastd.edge.edge import Edge, Wish
from fancastd.edge.settings import ALL_GROUPS, EdgeSettings
from fancastd.kernel.keys import deadline_ns, mapped, prefix_key
from fancastd.kernel.maps import GroupedMap
from fancastd.kernel.objects import Objects
from fancastd.view import LinkKey

FOREVER = float("inf")


def channel_key(channel: Channel) -> bytes:
    return mapped(channel.group) + (mapped(channel.source) if channel.source else bytes(16))


class Tables:
    def __init__(self, objects: Objects) -> None:
        self._maps = objects.maps
        self._rule_bits = objects.image.enumerations["group_rule"]
        self.listeners: GroupedMap[Address] = GroupedMap(objects.maps["listeners"])
        self._filters: GroupedMap[Address] = GroupedMap(objects.maps["source_filters"])
        self._ports: dict[bytes, bytes] | None = None

    def write_settings(self, edge: Edge) -> None:
        networks = dict.fromkeys(edge.settings.proxied, 0)
        networks |= {net: port.index for port in edge.ports.values() for net in port.networks()}
        self._maps["access_networks"].replace({prefix_key(n): i for n, i in networks.items()})
        config = self._maps["edge_config"]
        upstream = edge.upstream.index if edge.upstream else 0
        rules = self._rules(edge.settings)
        self._maps["group_rules"].replace({prefix_key(p): bits for p, bits in rules.items()})
        config[0] = config.value_type(upstream, rules[ALL_GROUPS[0]], len(set(rules.values())) > 1)

    def _rules(self, settings: EdgeSettings) -> dict[ip.Network, int]:
        """The programs see only the longest match, so a range has the rules of those around it."""
        own = dict.fromkeys(ALL_GROUPS, 0)
        for name, ranges in (
            ("RULE_TAKE", settings.groups),
            ("RULE_SEND_UPSTREAM", settings.send_upstream),
            ("RULE_KEEP_TTL", settings.keep_ttl),
        ):
            for prefix in ranges:
                own[prefix] = own.get(prefix, 0) | self._rule_bits[name]
        lengths = {prefix.prefixlen for prefix in own}
        rules = dict(own)
        for prefix, length in itertools.product(own, lengths):
            if length < prefix.prefixlen:
                rules[prefix] |= own.get(prefix.supernet(new_prefix=length), 0)
        return rules

    def write_ports(self, edge: Edge, leases: dict[LinkKey, float]) -> None:
        table, ports = self._maps["edge_ports"], [*edge.ports.values()]
        if edge.upstream:
            ports.append(edge.upstream)
            leases = leases | {LinkKey(edge.upstream.index, version): FOREVER for version in (4, 6)}
        entries = {}
        for port in ports:
            until = (deadline_ns(leases.get(LinkKey(port.index, v), 0)) for v in (6, 4))
            value = table.value_type(designated_until=tuple(until), mtu=port.mtu)
            entries[port.index.to_bytes(4, sys.byteorder)] = bytes(value)
        if entries != self._ports:
            table.replace(entries)
            self._ports = entries

    def write_group(self, edge: Edge, group: Address, wish: Wish) -> bool:
        """An entry for each source that a filter names, and one for all others. False if full."""
        named = {source for found in wish.by_port.values() for source in found.sources}
        entries = {}
        for source in (*named, None):
            ports = [index for index, found in wish.by_port.items() if found.wants(source)]
            if ports or source:
                mtu = min((edge.ports[index].mtu for index in ports), default=0)
                value = self.listeners.table.value_type(len(ports), mtu, tuple(ports))
                entries[channel_key(Channel(group, source))] = bytes(value)
        filters = {
            channel_key(Channel(group, s)) + index.to_bytes(8, sys.byteorder): bytes([f.wants(s)])
            for index, f in wish.by_port.items()
            if f.sources
            for s in (*f.sources, None)
        }
        return self.listeners.write(group, entries) & self._filters.write(group, filters)

    def sweep(self) -> None:
        self.listeners.sweep()
        self._filters.sweep()
