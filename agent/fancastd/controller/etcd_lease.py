"""Which of the controllers that share etcd leads: the one whose term is in the leader's key.

A term is a random word. The key is tied to a lease, so etcd deletes it when its controller stops
renewing that lease, and another controller can then write its own term there.
"""

import contextlib
import logging
import secrets
import threading
import time

from fancastd.controller.etcd_client import PATIENT, EtcdClient, Message, encode
from fancastd.controller.settings import Etcd
from fancastd.controller.store import StoreError

_INTERVAL = 0.25  # between a follower's looks at the key, and after a renewal that failed
_HOLD_OFF = 1.0  # after resigning or failing to campaign, which gives another controller its turn

log = logging.getLogger("fancastd")


class Campaign:
    """Runs on a thread of its own, so that no long computation costs the lease."""

    def __init__(self, settings: Etcd) -> None:
        self._etcd = EtcdClient(settings)
        self._key, self._seconds = encode(f"{settings.prefix}leader"), settings.lease
        self._lease: str | None = None
        self._term: str | None = None
        self._resigned: str | None = None
        self._until = 0.0
        self._is_standing_by = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="fancast-lease", daemon=True)
        self._thread.start()

    def term(self) -> str | None:
        """This controller's term, while it is sure that it leads."""
        term = self._term
        return term if time.monotonic() < self._until and term != self._resigned else None

    def condition(self, term: str) -> Message:
        """The comparison that lets a transaction run only during that term."""
        return {"key": self._key, "target": "VALUE", "result": "EQUAL", "value": encode(term)}

    def resign(self, term: str) -> None:
        self._resigned = term

    def close(self) -> None:
        self._closing.set()
        self._thread.join(self._seconds)  # by then the lease has ended anyway

    def _run(self) -> None:
        while not self._closing.wait(self._step()):
            pass
        self._release()
        self._etcd.close()

    def _step(self) -> float:
        """Returns the seconds until the next step."""
        if self._lease and self._term == self._resigned:
            self._release()
            return _HOLD_OFF
        try:
            if self._lease:
                self._renew()
            else:
                self._claim()
        except StoreError as error:
            self._is_standing_by = False
            log.error("%s: %s", "cannot renew the lease" if self.term() else "cannot lead", error)
            return _INTERVAL if self._lease else _HOLD_OFF
        return min(self._seconds / 4, _HOLD_OFF) if self._lease else _INTERVAL

    def _call(self, path: str, request: Message) -> Message:
        return self._etcd.call(path, request, min(self._seconds / 3, PATIENT))

    def _claim(self) -> None:
        if self._call("kv/range", {"key": self._key}).get("kvs"):
            if not self._is_standing_by:
                log.info("standing by: another controller holds the lease")
            self._is_standing_by = True
            return
        start, term = time.monotonic(), secrets.token_hex(8)
        # These two calls wait for etcd's disk, so they get longer than a renewal, which does not.
        lease = self._etcd.call("lease/grant", {"TTL": self._seconds}, self._seconds)["ID"]
        claim = {
            "compare": [{"key": self._key, "target": "CREATE", "create_revision": 0}],
            "success": [{"request_put": {"key": self._key, "value": encode(term), "lease": lease}}],
        }
        if self._etcd.call("kv/txn", claim, self._seconds).get("succeeded"):
            self._lease, self._term, self._until = lease, term, start + self._seconds
            self._is_standing_by = False
            self._renew()

    def _renew(self) -> None:
        start = time.monotonic()
        answer = self._call("lease/keepalive", {"ID": self._lease})
        if int(answer.get("result", {}).get("TTL", 0)) > 0:
            self._until = start + self._seconds
        else:
            self._lease = self._term = None
            log.warning("the lease ran out: if etcd or this machine is slow, raise etcd.lease")

    def _release(self) -> None:
        """Ends the lease at once, so that the next leader need not wait for it to run out."""
        lease, self._lease, self._term = self._lease, None, None
        if lease:
            with contextlib.suppress(StoreError):
                self._call("kv/lease/revoke", {"ID": lease})
