"""Loads the MMC when this controller gets to lead, and drops it when it stops."""

import logging
import threading
import time
from concurrent import futures

from fancastd.controller.mmc import Mmc
from fancastd.controller.settings import Settings
from fancastd.controller.store import Store, StoreError

RETRY = 1.0
# A renewal of the lease may be late although the lease has not ended. The MMC is kept for this many
# seconds in case its term goes on, which spares loading it again.
KEEP = 30.0

log = logging.getLogger("fancastd")


class Leadership:
    def __init__(self, store: Store, settings: Settings, key: bytes) -> None:
        self._store, self._settings, self._key = store, settings, key
        self._mmc: Mmc | None = None
        self._loading: futures.Future[Mmc] | None = None
        self._term: object = None  # that of the MMC, or of the load
        self._has_led = False  # at the last tick
        self._keep_until = self._retry_at = 0.0

    def leading(self) -> Mmc | None:
        return self._mmc if self._store.lead() == self._term else None

    def start(self) -> None:
        """If this controller leads from the start, as with SQLite, waits until it has loaded."""
        self.tick()
        if self._loading:
            futures.wait([self._loading])
            self.tick()

    def step_down(self, error: StoreError) -> None:
        """Memory and store may now disagree, so it starts again from the store."""
        log.error("cannot lead: %s", error)
        self._store.resign()
        self._mmc, self._retry_at = None, time.monotonic() + RETRY

    def tick(self) -> None:
        try:
            self._follow_term(time.monotonic())
            mmc = self.leading()
            if mmc and not self._has_led:
                log.info("leading, with %d groups", len(mmc.registry.groups))
            elif self._has_led and not mmc:
                log.info("no longer leading")
            self._has_led = mmc is not None
            if mmc:
                mmc.poll(time.monotonic())
        except StoreError as error:
            self.step_down(error)

    def _follow_term(self, now: float) -> None:
        term = self._store.lead()
        if self._loading:
            if self._loading.done():
                loaded, self._loading = self._loading, None
                self._mmc, self._keep_until = loaded.result(), now + KEEP
        elif self._mmc:
            if term == self._term:
                self._keep_until = now + KEEP
            elif term or self._keep_until <= now:
                self._mmc = None
        elif term and self._retry_at <= now:
            self._term, self._loading = term, futures.Future()
            # On a thread, so that clients are told to try another controller and do not hang.
            threading.Thread(
                target=self._load, args=(self._loading,), name="fancast-load", daemon=True
            ).start()

    def _load(self, result: futures.Future[Mmc]) -> None:
        try:
            result.set_result(Mmc(self._store, self._settings, self._key, time.monotonic()))
        except Exception as error:  # noqa: BLE001 - the main thread raises it
            result.set_exception(error)
