"""A host's file of MMCs, each with its controllers and this host's credential there."""

import os
from pathlib import Path
from typing import Any

from fancast import sockets
from fancast.ccsm.api import Connection, read_secret
from fancast.errors import InputError
from fancast.textfile import read_toml

VARIABLE = "FANCAST_CCSM_CONFIG"
FILE_NAME = "ccsm.toml"
MAX_MMCS = 64  # each loads its certificates, which takes a while

_KEYS = {"urls": list, "credential_file": str, "ca_file": str}


def find() -> Path:
    """A network namespace may have its own, as each host of a lab does."""
    if os.environ.get(VARIABLE):
        return Path(os.environ[VARIABLE])
    folders = (
        sockets.namespace_folder(),
        Path("~/.config/fancast").expanduser(),
        Path("/etc/fancast"),
    )
    for path in (folder / FILE_NAME for folder in folders):
        if os.access(path, os.R_OK):
            return path
    raise InputError(f"no MMC is known: write /etc/fancast/{FILE_NAME}, or set {VARIABLE}")


def read(path: str | os.PathLike[str]) -> list[Connection]:
    data, _ = read_toml(path)
    entries = data.pop("mmcs", None)
    if data:
        raise InputError(f"{path}: unknown key {next(iter(data))!r:.80}: the only key here is mmcs")
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{path}: give at least one [[mmcs]] table")
    if len(entries) > MAX_MMCS:
        raise InputError(f"{path}: give {MAX_MMCS} [[mmcs]] tables at most, not {len(entries):,}")
    return [_connect(Path(path), entry) for entry in entries]


def _connect(path: Path, entry: Any) -> Connection:
    """A file's name is taken from the folder of this one."""
    for key, value in entry.items() if isinstance(entry, dict) else ():
        if key not in _KEYS:
            raise InputError(
                f"{path}: unknown key {key!r:.80}: the keys here are {', '.join(_KEYS)}"
            )
        if not isinstance(value, _KEYS[key]):
            raise InputError(f"{path}: {key} must be {'a list' if key == 'urls' else 'in quotes'}")
        if key != "urls" and not value.strip():
            raise InputError(f"{path}: {key} is empty: name a file")
    if not isinstance(entry, dict) or not entry.get("urls") or "credential_file" not in entry:
        raise InputError(f"{path}: each of the mmcs needs urls and a credential_file")
    credential = read_secret(str(path.parent / entry["credential_file"].strip()))
    ca_file = str(path.parent / entry["ca_file"].strip()) if "ca_file" in entry else None
    return Connection(list(map(str, entry["urls"])), credential, ca_file)
