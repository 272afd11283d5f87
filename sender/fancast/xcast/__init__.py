"""The sender's half of Xcast and GXcast."""

from typing import Any

from fancast.options import from_keywords
from fancast.scheme import Host
from fancast.xcast.options import Options
from fancast.xcast.scheme import Xcast


def create(host: Host, options: dict[str, Any]) -> Xcast:
    return Xcast(host, from_keywords(Options, options))
