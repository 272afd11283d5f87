"""The HTTP server that Prometheus scrapes, for a sender, an agent or a controller.

prometheus-client's own start_http_server() is not used: in the release that Debian 12 has, it
returns nothing with which to stop the server.
"""

import socket
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from fancast.endpoint import Endpoint


class _Handler(WSGIRequestHandler):
    timeout = 10  # or an idle client would hold a thread for ever

    def log_message(self, format: str, *args: object) -> None:
        """A scrape is no news."""


class ScrapeServer(ThreadingWSGIServer):
    def __init__(self, endpoint: Endpoint, registry: CollectorRegistry) -> None:
        self.address_family = socket.AF_INET if endpoint.address.version == 4 else socket.AF_INET6
        super().__init__((str(endpoint.address), endpoint.port), _Handler)
        self.set_app(make_wsgi_app(registry))

    def handle_error(self, request: object, client_address: object) -> None:
        """A client that hangs or hangs up is no news."""
