"""Compacts etcd, which otherwise keeps every old version of every key until it is full.

Compaction drops the history of all keys, and another program may be watching its own. So unless it
is told otherwise, the controller compacts only an etcd in which it has seen no keys but its own.
"""

import logging
import threading
from collections.abc import Callable

from fancastd.controller.etcd_client import EtcdClient, RefusedError, encode, end_of
from fancastd.controller.settings import Etcd
from fancastd.controller.store import StoreError

_NO_BOUND = "\0"  # to etcd, the first key as a range's start, and past the last key as its end

log = logging.getLogger("fancastd")


class Compactor:
    """Every `etcd.history` seconds, the leader compacts up to the revision of the round before."""

    def __init__(self, settings: Etcd, leads: Callable[[], object]) -> None:
        self._settings, self._leads = settings, leads
        self._etcd = EtcdClient(settings)
        self._noted = self._compacted = 0
        self._closing = threading.Event()
        if settings.compact != "never":
            threading.Thread(target=self._run, name="fancast-compact", daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.wait(self._settings.history):
            if not self._leads():
                continue
            try:
                if self._settings.compact == "auto" and self._may_be_shared():
                    log.info(
                        "etcd may hold other programs' keys, so this controller does not compact "
                        "it: run etcd with --auto-compaction-retention, or set etcd.compact to "
                        '"always"'
                    )
                    break
                self._compact()
            except StoreError as error:
                log.warning("cannot compact etcd: %s", error)
        self._etcd.close()

    def _may_be_shared(self) -> bool:
        prefix = self._settings.prefix
        for start, end in ((_NO_BOUND, prefix), (end_of(prefix), _NO_BOUND)):
            request = {"key": encode(start), "range_end": encode(end), "count_only": True}
            try:
                if self._etcd.call("kv/range", request).get("count"):
                    return True
            except RefusedError as error:
                if "permission denied" in error.reason:
                    return True
                raise
        return False

    def _compact(self) -> None:
        answer = self._etcd.call("kv/range", {"key": encode(self._settings.prefix)})
        due, self._noted = self._noted, int(answer["header"]["revision"])
        if due > self._compacted:
            try:
                self._etcd.call("kv/compaction", {"revision": due})
            except RefusedError as error:
                if "has been compacted" not in error.reason:  # someone else was first
                    raise
            self._compacted = due
