"""Reads the forwarding plane's counters, under the names that its C gives them."""

from collections.abc import Iterable
from typing import NamedTuple

from fancastd.kernel.objects import Objects

# Each field of `struct counters`, with the enumeration that indexes it and that one's prefix.
_TABLES = {
    "packets": ("outcome", "OUTCOME_"),
    "copies": ("fate", "COPY_"),
    "handovers": ("handover", "HANDOVER_"),
}
_SENT = {
    "forwarded",
    "unicast",
    "tunnelled",
    "multicast",
    "detoured",
    "reflected",
    "via_kernel",
    "kernel_policy",
}


class Counter(NamedTuple):
    table: str
    protocol: str
    backend: str
    outcome: str
    packets: int
    bytes: int


def read_counters(objects: Objects, carried: Iterable[Counter] = ()) -> list[Counter]:
    """Every counter, summed over the CPUs and added to what earlier releases counted."""
    image, counters = objects.image, list(carried)
    backends = image.names("backend", "BACKEND_")
    for protocol_number, protocol in image.names("protocol", "PROTOCOL_").items():
        for backend_number, backend in backends.items():
            cpus = objects.maps["counters"].per_cpu(
                protocol_number * len(backends) + backend_number
            )
            for table, enumeration in _TABLES.items():
                for index, name in image.names(*enumeration).items():
                    tallies = [getattr(cpu, table)[index] for cpu in cpus]
                    totals = sum(t.packets for t in tallies), sum(t.bytes for t in tallies)
                    counters.append(
                        Counter(table, protocol.replace("_", "-"), backend, name, *totals)
                    )
    return _merged(counters)


def saved_bytes(counters: Iterable[Counter]) -> dict[str, int]:
    """By protocol: the data copies that left, less the packets that they were made of.

    Each copy stands for one receiver or more, so unicast would have brought at least as much.
    """
    saved: dict[str, int] = {}
    for counter in counters:
        sign = (counter.outcome in _SENT) if counter.table == "copies" else 0
        sign -= counter.table == "packets" and counter.outcome in ("replicated", "fragmented")
        if counter.protocol != "control":
            saved[counter.protocol] = saved.get(counter.protocol, 0) + sign * counter.bytes
    return saved


def _merged(counters: Iterable[Counter]) -> list[Counter]:
    merged: dict[tuple[str, str, str, str], Counter] = {}
    for counter in counters:
        if earlier := merged.get(counter[:4]):
            counter = counter._replace(
                packets=earlier.packets + counter.packets, bytes=earlier.bytes + counter.bytes
            )
        merged[counter[:4]] = counter
    return list(merged.values())
