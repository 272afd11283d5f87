"""The sender's half of source-multicast."""

from typing import Any

from fancast.options import from_keywords
from fancast.scheme import Host
from fancast.source_multicast.options import Options
from fancast.source_multicast.scheme import SourceMulticast


def create(host: Host, options: dict[str, Any]) -> SourceMulticast:
    return SourceMulticast(host, from_keywords(Options, options))
