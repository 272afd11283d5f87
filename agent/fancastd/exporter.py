"""The Prometheus endpoint of an agent or a controller."""

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.registry import Collector

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancast.scrapes import ScrapeServer
from fancastd import privileges


class MetricsServer:
    def __init__(self, collector: Collector) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(collector)
        ProcessCollector(registry=self._registry)
        self.endpoint: Endpoint | None = None
        self._server: ScrapeServer | None = None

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
            self._server = ScrapeServer(endpoint, self._registry)
            privileges.start_thread(self._server.serve_forever, "fancast-metrics")
        self.endpoint = endpoint
