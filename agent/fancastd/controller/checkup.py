"""`fancastd controller --check`: raises what would stop the controller. It changes nothing."""

import os
from pathlib import Path

from fancast.ccsm.api import read_secret, trust
from fancast.errors import InputError
from fancastd.controller.settings import Settings
from fancastd.listeners import require_port


def examine(settings: Settings) -> None:
    for key in ("key_file", "operator_file"):
        path = getattr(settings, key)
        # A controller with a database of its own makes the secrets that are missing.
        if settings.etcd or os.path.lexists(path):
            read_secret(path)
        else:
            _require_writable(key, Path(path))
    if settings.tls:
        _require_certificate("tls", settings.tls.certificate_file, settings.tls.key_file)
    if etcd := settings.etcd:
        if etcd.ca_file:
            trust(etcd.ca_file)
        if etcd.certificate_file:
            _require_certificate("etcd", etcd.certificate_file, etcd.key_file)
    else:
        _require_writable("database", Path(settings.database))

    require_port("listen", "tcp", settings.endpoint, _is_a_controller)
    if metrics := settings.metrics.endpoint:
        own = settings.endpoint
        addresses = (own.address, metrics.address)
        if own.port == metrics.port and (
            own == metrics or any(a.is_unspecified for a in addresses)
        ):
            raise InputError(f"listen and metrics.listen both take port {own.port}: change one")
        require_port("metrics.listen", "tcp", metrics, _is_a_controller)


def _require_writable(key: str, path: Path) -> None:
    """The controller makes the file, and any folders above it that are missing."""
    nearest = next(each for each in (path, *path.absolute().parents) if os.path.lexists(each))
    is_right_kind = nearest.is_file() if nearest == path else nearest.is_dir()
    if not is_right_kind or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {path}: change {key}, or check as the controller's user")


def _require_certificate(table: str, certificate_file: str, key_file: str | None) -> None:
    try:
        trust(None).load_cert_chain(certificate_file, key_file, password="")
    except OSError as error:
        raise InputError(
            f"cannot use {table}.certificate_file and {table}.key_file: {error.strerror}"
        ) from None


def _is_a_controller(pid: int) -> bool:
    """A file is usually checked while the controller that it is meant for still runs."""
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        return False
    return b"controller" in words and any(word.endswith(b"fancastd") for word in words)
