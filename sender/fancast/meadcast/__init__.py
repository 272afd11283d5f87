"""The sender's half of MEADcast."""

from typing import Any

from fancast.meadcast.options import Options
from fancast.meadcast.scheme import Meadcast
from fancast.scheme import Host


def create(host: Host, options: dict[str, Any]) -> Meadcast:
    return Meadcast(host, Options.from_keywords(options))
