"""Resolves many host names side by side, within a time limit."""

import threading
import time
from collections.abc import Collection

from fancast.endpoint import Address, one_host, resolve
from fancast.errors import InputError

_THREADS = 64


def resolve_all(
    names: Collection[str], source: Address | None, patience: float
) -> dict[str, Address | InputError]:
    """Each name's address, or why it has none. The first failure ends the search, so the names
    after it may be missing, as may those for which no time was left.
    """
    found: dict[str, Address | InputError] = {}
    remaining, stop = iter(list(names)), threading.Event()

    def work() -> None:
        while not stop.is_set() and (name := next(remaining, None)):
            try:
                found[name] = one_host(resolve(name, source))
            except InputError as error:
                found[name] = error
                stop.set()

    # Not a ThreadPoolExecutor: a look-up cannot be cancelled, and its threads would delay the exit.
    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(_THREADS, len(names)))]
    deadline = time.monotonic() + patience
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(0.0, deadline - time.monotonic()))
    finally:
        stop.set()
    return found.copy()
