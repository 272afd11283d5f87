"""The Prometheus endpoint of an agent or a controller."""

import socket
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancastd import privileges


class _Handler(WSGIRequestHandler):
    timeout = 10  # or an idle client would hold a thread for ever

    def log_message(self, format: str, *args: object) -> None:
        """A scrape is no news."""


class _Server(ThreadingWSGIServer):
    def __init__(self, endpoint: Endpoint) -> None:
        self.address_family = socket.AF_INET if endpoint.address.version == 4 else socket.AF_INET6
        super().__init__((str(endpoint.address), endpoint.port), _Handler)

    def handle_error(self, request: object, client_address: object) -> None:
        """Nor is a client that hangs or hangs up."""


class MetricsServer:
    def __init__(self, collector: Collector) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(collector)
        ProcessCollector(registry=self._registry)
        self.endpoint: Endpoint | None = None
        self._server: _Server | None = None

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
            self._server = _Server(endpoint)
            self._server.set_app(make_wsgi_app(self._registry))
            privileges.start_thread(self._server.serve_forever, "fancast-metrics")
        self.endpoint = endpoint
