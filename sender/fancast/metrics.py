"""A sender's Prometheus metrics. This module needs prometheus-client, from the `metrics` extra."""

import contextlib
import threading
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancast.scrapes import ScrapeServer
from fancast.sender import Sender

_COUNTERS = {
    "datagrams": "Datagrams that the application sent.",
    "shared_packets": "Packets sent for routers to copy.",
    "unicast_packets": "Packets sent to one member.",
    "errors": "Unicast packets that the kernel refused.",
    "bytes": "Bytes of those packets, from the IP header on.",
    "unicast_bytes": "Bytes that a plain loop over the members would have sent.",
}


class SenderCollector(Collector):
    """For an application's own registry. Each name becomes the label `sender`."""

    def __init__(self, senders: Mapping[str, Sender]) -> None:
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


@contextlib.contextmanager
def serving(senders: Mapping[str, Sender], listen: Endpoint) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(SenderCollector(senders))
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
