"""`fancastd controller --check`: raises what would stop the controller. It changes nothing."""

from pathlib import Path

from fancast.errors import InputError
from fancastd.controller import files
from fancastd.controller.settings import Settings
from fancastd.listeners import require_port


def examine(settings: Settings) -> None:
    files.check(settings)
    require_port("listen", "tcp", settings.endpoint, _is_a_controller)
    if metrics := settings.metrics.endpoint:
        own = settings.endpoint
        addresses = (own.address, metrics.address)
        if own.port == metrics.port and (
            own == metrics or any(a.is_unspecified for a in addresses)
        ):
            raise InputError(f"listen and metrics.listen both take port {own.port}: change one")
        require_port("metrics.listen", "tcp", metrics, _is_a_controller)


def _is_a_controller(pid: int) -> bool:
    """A file is usually checked while the controller that it is meant for still runs."""
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        return False
    return b"controller" in words and any(word.endswith(b"fancastd") for word in words)
