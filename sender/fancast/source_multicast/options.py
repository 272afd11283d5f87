"""The choices that source-multicast leaves to a sender."""

import dataclasses
from ipaddress import IPv6Address

from fancast.endpoint import resolve
from fancast.errors import InputError, check_range
from fancast.options import check_flag
from fancast.wire import ip, source_multicast


@dataclasses.dataclass(frozen=True)
class Options:
    scr: str | None = None
    piggyback: bool = False
    discovery_interval: float = 1.0
    discovery_timeout: float = 0.5
    start_sid: str = str(source_multicast.START)

    def __post_init__(self) -> None:
        check_flag("piggyback", self.piggyback)
        check_range("discovery_interval", self.discovery_interval, 0.05, 86400)
        check_range("discovery_timeout", self.discovery_timeout, 0.01, 60)
        self.scr_address()
        self.start()

    def scr_address(self) -> IPv6Address | None:
        if self.scr is None:
            return None
        address = resolve(self.scr)
        if not isinstance(address, IPv6Address) or not ip.is_routable(address):
            raise InputError(f"scr must be a router's global IPv6 address, not {self.scr!r}")
        return address

    def start(self) -> IPv6Address:
        try:
            return IPv6Address(str(self.start_sid).strip())
        except ValueError:
            raise InputError(f"start_sid must be an IPv6 address, not {self.start_sid!r}") from None
