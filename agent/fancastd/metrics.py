"""The Prometheus endpoint."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancast.version import __version__
from fancastd.counters import Counter
from fancastd.kernel import machine

# Each metric's table of counters, the field that it shows, and its help text.
_COUNTERS = {
    "fancast_packets": ("packets", "packets", "Packets received, by what became of them."),
    "fancast_bytes": ("packets", "bytes", "Bytes received, by what became of their packets."),
    "fancast_copies": ("copies", "packets", "Copies planned, by what became of them."),
    "fancast_copy_bytes": ("copies", "bytes", "Bytes of the copies planned."),
    "fancast_handovers": ("handovers", "packets", "Packets that XDP left to TC, by the reason."),
}


class RouterCollector(Collector):
    def __init__(
        self, counters: Callable[[], list[Counter]], status: Callable[[], dict[str, Any]]
    ) -> None:
        self._counters = counters
        self._status = status

    def collect(self) -> Iterator[Metric]:
        counters = self._counters()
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
        for port in self._status().get("interfaces", ()):
            ports.add_metric((port["name"], port["ingress"], port["egress"]), 1)
            if device := devices.get(port["name"]):
                drops.add_metric((port["name"],), device.dropped)
        yield from (ports, drops)

        build = GaugeMetricFamily("fancast_build_info", "The agent's release.", labels=("version",))
        build.add_metric((__version__,), 1)
        yield build


class MetricsServer:
    def __init__(self, collector: Collector) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(collector)
        ProcessCollector(registry=self._registry)
        self.endpoint: Endpoint | None = None
        self._server: Any = None

    def listen(self, endpoint: Endpoint | None) -> None:
        """Moves to an endpoint, or to none. If it cannot be had, the old one is kept."""
        if endpoint == self.endpoint:
            return
        previous = self.endpoint
        self.close()  # first, since the two may share a port
        try:
            self._open(endpoint)
        except OSError as error:
            self._open(previous)
            raise FancastError(
                f"cannot serve metrics on {endpoint}: {error.strerror}. Change metrics.listen."
            ) from None

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        self._server = self.endpoint = None

    def _open(self, endpoint: Endpoint | None) -> None:
        if endpoint:
            self._server, _ = start_http_server(
                endpoint.port, str(endpoint.address), self._registry
            )
        self.endpoint = endpoint
