"""The controller's configuration file. docs/controller.md describes it."""

import os
from ipaddress import ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fancast.ccsm import api
from fancast.endpoint import Endpoint, parse_endpoint
from fancast.wire import channel
from fancastd import schema
from fancastd.config import Metrics
from fancastd.edge.settings import Groups
from fancastd.schema import Section


def _url(text: str) -> str:
    return api.parse_url(text).geturl()


class Tls(Section):
    certificate_file: str
    key_file: str


class Etcd(Section):
    urls: Annotated[list[Annotated[str, AfterValidator(_url)]], Field(min_length=1, max_length=16)]
    prefix: Annotated[str, Field(pattern="^[!-~]{1,128}$")] = "/fancast/"
    lease: Annotated[int, Field(ge=2, le=600)] = 3
    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None
    user: Annotated[str, Field(min_length=1)] | None = None
    password_file: str | None = None
    compact: Literal["auto", "always", "never"] = "auto"
    history: Annotated[float, Field(ge=0.1, le=30 * 86400)] = 300

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise ValueError("user and password_file go together: give both, or neither")
        return self


class Routing(Section):
    election: Literal["bootstrap", "centrality"] = "bootstrap"
    ipv4_hash_mask: Annotated[int, Field(ge=0, le=32)] = 30
    ipv6_hash_mask: Annotated[int, Field(ge=0, le=128)] = 126
    report_interval: Annotated[float, Field(ge=0.05, le=60)] = 1
    lifetime: Annotated[float, Field(ge=1, le=86400)] = 180


class Limits(Section):
    groups: Annotated[int, Field(ge=1, le=10**6)] = 65536
    groups_per_host: Annotated[int, Field(ge=1, le=10**6)] = 1024
    tokens_per_group: Annotated[int, Field(ge=1, le=10**6)] = 10000
    members_per_group: Annotated[int, Field(ge=1, le=10**6)] = 100000
    requests_per_second: Annotated[int, Field(ge=1, le=10**6)] = 200


class ControllerMetrics(Metrics):
    listen: schema.ListenAddress = "127.0.0.1:9754"


class Settings(Section):
    listen: schema.ListenAddress = "127.0.0.1:9443"
    key_file: str = "/var/lib/fancast/controller.key"
    operator_file: str = "/var/lib/fancast/operator.credential"
    database: str = "/var/lib/fancast/controller.db"
    groups: Annotated[Groups, Field(min_length=1, max_length=64)] = [
        ip_network("ff18::/32"),
        ip_network("239.192.0.0/14"),
    ]
    channel_port: Annotated[int, Field(ge=1, le=65535)] = channel.PORT
    tls: Tls | None = None
    etcd: Etcd | None = None
    routing: Routing = Routing()
    limits: Limits = Limits()
    metrics: ControllerMetrics = ControllerMetrics()

    @model_validator(mode="after")
    def _keeps_secrets(self) -> Self:
        if self.tls is None and not self.endpoint.address.is_loopback:
            raise ValueError(f"listen: {self.listen} is not on loopback, so it needs a [tls] table")
        return self

    @property
    def endpoint(self) -> Endpoint:
        return parse_endpoint(self.listen)


def read_settings(path: str | os.PathLike[str]) -> Settings:
    return schema.read(Settings, path)
