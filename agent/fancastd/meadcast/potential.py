"""What passing discovery says could be saved (section VI-A)."""

import contextlib
import socket
import time
from collections import defaultdict
from typing import Any

from fancastd.kernel.objects import Objects

WINDOW = 60.0  # a sender asks about each member every 10 s by default


def survey(objects: Objects) -> list[dict[str, Any]]:
    """For each interface and direction, the flows from senders to receivers that cross it.

    With replication at the link's far end, one flow for each sender would do.
    """
    table, oldest = objects.maps.get("sightings"), time.monotonic_ns() - WINDOW * 1e9
    senders: dict[tuple[int, str], list[bytes]] = defaultdict(list)
    for key in table or ():
        if table and (seen := table.get(key)) and seen.when >= oldest:
            senders[seen.ingress, "in"].append(key[:16])
            senders[seen.egress, "out"].append(key[:16])
    rows = []
    for (index, direction), found in sorted(senders.items()):
        with contextlib.suppress(OSError):  # it had no route, or the interface has gone
            where = {"interface": socket.if_indextoname(index), "direction": direction}
            rows.append(where | {"flows": len(found), "savable": len(found) - len(set(found))})
    return rows
