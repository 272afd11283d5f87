"""A router's metrics."""

import itertools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fancast.version import __version__
from fancastd import messages
from fancastd.counters import Counter, saved_bytes
from fancastd.kernel import machine
from fancastd.meadcast import potential
from fancastd.state import Generation

# Each metric's table of counters, the field that it shows, and its help text.
_COUNTERS = {
    "fancast_packets": ("packets", "packets", "Packets received, by what became of them."),
    "fancast_bytes": ("packets", "bytes", "Bytes received, by what became of their packets."),
    "fancast_copies": ("copies", "packets", "Copies planned, by what became of them."),
    "fancast_copy_bytes": ("copies", "bytes", "Bytes of the copies planned."),
    "fancast_handovers": ("handovers", "packets", "Packets that XDP left to TC, by the reason."),
}


_EDGE_GAUGES: dict[str, tuple[str, Callable[[dict[str, Any]], int]]] = {
    "fancast_edge_groups": ("Groups that have listeners.", lambda link: len(link["groups"])),
    "fancast_edge_sources": (
        "Sources that the groups' filters name.",
        lambda link: sum(len(group["sources"]) for group in link["groups"]),
    ),
    "fancast_edge_querier": ("Whether this router is the querier.", itemgetter("is_querier")),
    "fancast_edge_designated": ("Whether this router serves the link.", itemgetter("designated")),
}


class RouterCollector(Collector):
    def __init__(
        self, generation: Callable[[], Generation | None], status: Callable[[], dict[str, Any]]
    ) -> None:
        self._generation = generation
        self._status = status

    def collect(self) -> Iterator[Metric]:
        generation = self._generation()
        counters = generation.counters() if generation else []
        for name, (table, field, text) in _COUNTERS.items():
            family = CounterMetricFamily(name, text, labels=("protocol", "backend", "outcome"))
            for counter in counters:
                if counter.table == table and (table, counter.backend) != ("handovers", "tc"):
                    family.add_metric(counter[1:4], getattr(counter, field))
            yield family

        labels = ("interface", "ingress", "egress")
        ports = GaugeMetricFamily(
            "fancast_interface_info", "Each interface's back ends.", labels=labels
        )
        # A driver can drop an XDP frame after the program has counted it as sent.
        text = "Packets of any kind that an interface dropped on sending."
        drops = CounterMetricFamily("fancast_interface_drops", text, labels=("interface",))
        devices = machine.transmitted()
        status = self._status()
        for port in status.get("interfaces", ()):
            ports.add_metric((port["name"], port["ingress"], port["egress"]), 1)
            if device := devices.get(port["name"]):
                drops.add_metric((port["name"],), device.dropped)
        yield from (
            ports,
            drops,
            _saved(counters),
            *_potential(potential.survey(generation.objects) if generation else []),
            _messages(status),
            *_edge(status),
            *_domain(status),
            _sessions(status),
            *_ccsm(status.get("ccsm", {})),
            *_oasis(status.get("oasis", {})),
        )

        build = GaugeMetricFamily("fancast_build_info", "The agent's release.", labels=("version",))
        build.add_metric((__version__,), 1)
        yield build


def _saved(counters: list[Counter]) -> Metric:
    text = "The least that unicast would have added to the links by which replicated packets came."
    family = GaugeMetricFamily("fancast_saved_bytes", text, labels=("protocol",))
    for protocol, saved in saved_bytes(counters).items():
        family.add_metric((protocol,), saved)
    return family


def _potential(rows: list[dict[str, Any]]) -> Iterator[Metric]:
    texts = {
        "flows": "Flows from a sender to a receiver that MEADcast's discovery has shown.",
        "savable": "Those of them that replication beyond the link would take off it.",
    }
    for field, text in texts.items():
        name = "fancast_discovered_flows" if field == "flows" else "fancast_savable_flows"
        family = GaugeMetricFamily(name, text, labels=("interface", "direction"))
        for row in rows:
            family.add_metric((row["interface"], row["direction"]), row[field])
        yield family


def _messages(status: dict[str, Any]) -> Metric:
    text = "Control messages that the agent sent or received, by what became of them."
    family = CounterMetricFamily("fancast_messages", text, labels=("kind", "outcome"))
    counts = {(row["kind"], row["outcome"]): row["count"] for row in status.get("messages", ())}
    for labels in itertools.product(messages.KINDS, map(str, messages.Outcome)):
        family.add_metric(labels, counts.get(labels, 0))
    return family


def _edge(status: dict[str, Any]) -> Iterator[Metric]:
    for name, (text, value) in _EDGE_GAUGES.items():
        family = GaugeMetricFamily(name, text, labels=("interface", "protocol"))
        for link in status.get("edge", ()):
            family.add_metric((link["interface"], link["protocol"]), value(link))
        yield family


def _domain(status: dict[str, Any]) -> Iterator[Metric]:
    def gauge(name: str, text: str, label: str, values: dict[str, int]) -> Metric:
        family = GaugeMetricFamily(name, text, labels=(label,))
        for key, value in values.items():
            family.add_metric((key,), value)
        return family

    neighbours = {port["name"]: 0 for port in status.get("interfaces", ())}
    for neighbour in status.get("neighbours", ()):
        neighbours[neighbour["interface"]] = neighbours.get(neighbour["interface"], 0) + 1
    yield gauge("fancast_neighbours", "Agents heard, once per IP version.", "interface", neighbours)
    tunnels = {tunnel["to"]: tunnel["up"] for tunnel in status.get("tunnels", ())}
    yield gauge("fancast_tunnel_up", "Whether a tunnel's far end answers.", "to", tunnels)

    xcast = status.get("xcast", {})
    states = {
        state: sum(len(request.get(state, ())) for request in xcast.get("requests", ()))
        for state in ("registered", "waiting", "refused")
    }
    yield gauge("fancast_xcast_requests", "This router's registrations.", "state", states)
    held = sum(len(channel["routers"]) for channel in xcast.get("registered", ()))
    yield GaugeMetricFamily("fancast_xcast_registered", "Other routers' registrations here.", held)


def _ccsm(state: dict[str, Any]) -> Iterator[Metric]:
    members = GaugeMetricFamily(
        "fancast_ccsm_members", "Hosts that have joined here.", labels=("role",)
    )
    for role in ("receiver", "source"):
        members.add_metric((role,), sum(each["role"] == role for each in state.get("members", ())))
    reached = GaugeMetricFamily("fancast_ccsm_mmc_up", "Whether an MMC answers.", labels=("url",))
    for mmc in state.get("mmcs", ()):
        reached.add_metric((mmc["urls"][0],), not mmc["problem"])
    entries = sum(mmc["entries"] for mmc in state.get("mmcs", ()))
    yield from (
        members,
        reached,
        GaugeMetricFamily("fancast_ccsm_entries", "The MMCs' entries.", entries),
    )


def _oasis(state: dict[str, Any]) -> Iterator[Metric]:
    neighbours = state.get("neighbours", ())
    entries = sum(len(neighbour["groups"]) for neighbour in neighbours)
    yield GaugeMetricFamily(
        "fancast_oasis_groups", "Groups with an MFT.", state.get("group_count", 0)
    )
    yield GaugeMetricFamily("fancast_oasis_mft_entries", "Prefixes in all MFTs.", entries)
    text = "Prefix neighbours, by whether a peer within them answers."
    family = GaugeMetricFamily("fancast_oasis_neighbours", text, labels=("state",))
    for name, is_alive in (("up", True), ("silent", False)):
        family.add_metric((name,), sum(each["alive"] == is_alive for each in neighbours))
    yield family


def _sessions(status: dict[str, Any]) -> Metric:
    text = "Source-multicast sessions that this router holds, by its role in them."
    family = GaugeMetricFamily("fancast_status_tuples", text, labels=("role",))
    for role in ("scr", "acr"):
        family.add_metric((role,), status.get("source_multicast", {}).get(f"{role}_count", 0))
    return family
