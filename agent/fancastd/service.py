"""What the control plane asks of a protocol that has state in its routers."""

from typing import Any, Protocol

from fancast.endpoint import Address
from fancastd.config import Config
from fancastd.edge.filters import Filter


class Service(Protocol):
    def configure(self, config: Config, now: float) -> None: ...

    def receive(self, now: float) -> None:
        """Takes in what sources() hold, if describe() must show it before poll() acts on it."""
        return

    def has_changes(self) -> bool:
        """Whether poll() will act on something that the next agent must know of."""
        return False

    def poll(self, now: float) -> None: ...

    def deadline(self) -> float | None: ...

    def describe(self) -> dict[str, Any]:
        """For `show`, and for restore() in the next agent."""

    def restore(self, described: dict[str, Any], now: float) -> None:
        return

    def set_filter(self, group: Address, wish: Filter, now: float) -> None:
        """What this router's links now want of a group."""
        return

    def sources(self) -> list[Any]:
        """Poll() is due when one of these can be read."""
        return []

    def warnings(self) -> list[str]:
        return []
