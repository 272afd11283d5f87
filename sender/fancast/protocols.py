"""The protocols that a sender can speak."""

from collections.abc import Callable
from typing import Any

from fancast import auto, meadcast, source_multicast, xcast
from fancast.scheme import Host, Scheme

SCHEMES: dict[str, Callable[[Host, dict[str, Any]], Scheme]] = {
    "meadcast": meadcast.create,
    "xcast": xcast.create,
    "source-multicast": source_multicast.create,
    "meadcast-udp": meadcast.create_udp,
    "auto": auto.create,
}
