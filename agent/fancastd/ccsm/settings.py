"""The `[ccsm]` section. docs/ccsm.md describes each key."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from fancast.ccsm import api
from fancastd.edge.settings import ALL_GROUPS, Groups
from fancastd.schema import InterfaceName, Section


class MmcEntry(Section):
    urls: Annotated[
        list[Annotated[str, AfterValidator(api.check_url)]], Field(min_length=1, max_length=16)
    ]
    credential_file: str
    ca_file: str | None = None

    def connect(self, sources: Sequence[str] = ()) -> api.Connection:
        """Reads the files. Nothing is sent yet."""
        credential = api.read_secret(self.credential_file)
        return api.Connection(self.urls, credential, self.ca_file, sources)


class Metric(Section):
    cost: Annotated[int, Field(ge=1, le=65535)] = 1
    bandwidth: Annotated[float, Field(gt=0, le=10**9)] = 1000  # Mbit/s
    delay: Annotated[float, Field(ge=0, le=10**6)] = 1  # milliseconds


class LinkEntry(Metric):
    interface: InterfaceName


class CcsmSettings(Section):
    mmcs: Annotated[list[MmcEntry], Field(max_length=16)] = []
    groups: Groups = ALL_GROUPS
    links: Annotated[list[LinkEntry], Field(max_length=1024)] = []
    tunnels: Metric = Metric(cost=2)
    root_priority: Annotated[int, Field(ge=0, le=255)] | None = None
    root_groups: Annotated[Groups, Field(max_length=64)] = ALL_GROUPS
    refresh_interval: Annotated[float, Field(ge=0.2, le=600)] = 1
    members_per_port: Annotated[int, Field(ge=1, le=65536)] = 1024
