"""A sender's Prometheus metrics. This module needs prometheus-client, from the `metrics` extra."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fancast.endpoint import Endpoint
from fancast.errors import FancastError, check_type
from fancast.scrapes import ScrapeServer
from fancast.sender import Sender

_COUNTERS = {
    "datagrams": "Datagrams that the application sent.",
    "shared_packets": "Packets sent for routers to copy.",
    "unicast_packets": "Packets sent to one member.",
    "errors": "Copies for one member that could not be sent.",
    "bytes": "Bytes of those packets, from the IP header on.",
    "unicast_bytes": "Bytes that a plain loop over the members would have sent.",
}


class SenderCollector(Collector):
    """For an application's own registry. Each name becomes the label `sender`."""

    def __init__(self, senders: Mapping[str, Sender]) -> None:
        check_type("senders", senders, Mapping, "a dictionary from names to senders")
        self._senders = senders

    def collect(self) -> Iterator[Metric]:
        senders = dict(self._senders)
        counts = {name: sender.statistics for name, sender in senders.items()}
        for field, text in _COUNTERS.items():
            family = CounterMetricFamily(f"fancast_sender_{field}", text, labels=("sender",))
            for name, statistics in counts.items():
                family.add_metric((name,), getattr(statistics, field))
            yield family
        members = GaugeMetricFamily("fancast_sender_members", "The members.", labels=("sender",))
        for name, sender in senders.items():
            members.add_metric((name,), len(sender.members))
        yield members


class _InputCollector(Collector):
    def __init__(self, drops: Mapping[str, Callable[[], int]]) -> None:
        self._drops = drops

    def collect(self) -> Iterator[Metric]:
        text = "Datagrams that reached the input and were not relayed."
        family = CounterMetricFamily("fancast_sender_input_dropped", text, labels=("sender",))
        for name, count in self._drops.items():
            family.add_metric((name,), count())
        yield family


@contextlib.contextmanager
def serving(
    senders: Mapping[str, Sender],
    listen: Endpoint,
    input_drops: Mapping[str, Callable[[], int]] | None = None,
) -> Iterator[None]:
    """`input_drops` has, by a sender's name, a function that counts what its input has lost."""
    check_type("listen", listen, Endpoint, "a fancast.Endpoint")
    registry = CollectorRegistry()
    registry.register(SenderCollector(senders))
    if input_drops:
        registry.register(_InputCollector(input_drops))
    try:
        server = ScrapeServer(listen, registry)
    except OSError as error:
        raise FancastError(f"cannot serve metrics on {listen}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, name="fancast-metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
