"""Writes source-multicast's settings, status tuples and D-FIBs into the forwarding plane's maps."""

import itertools
import socket
import struct
from collections import Counter
from collections.abc import Mapping
from ipaddress import IPv6Address
from typing import Any

from fancast.wire import source_multicast as wire
from fancastd.kernel.keys import mapped, set_address, unmapped
from fancastd.kernel.objects import Objects
from fancastd.source_multicast import acr, scr
from fancastd.source_multicast.settings import Overlay
from fancastd.source_multicast.soft_state import SoftState

# What an upgrade takes over, member by member.
STATE_MAPS = ("scr_tuples", "acr_tuples", "dfibs")


def _words(bits: int) -> tuple[int, int]:
    return bits % 2**64, bits >> 64


class Tables:
    def __init__(self, objects: Objects) -> None:
        self._image = objects.image
        self._maps = objects.maps
        self._sessions, self._tuples, self._pages = (objects.maps[name] for name in STATE_MAPS)
        found = {IPv6Address(key): self._tuples.get(key) for key in self._tuples}
        # Each ACR tuple in the kernel: the number of its tuple here, its D-FIB, and its pages.
        pages = Counter(struct.unpack("II", key)[0] for key in self._pages)
        self._dfibs = {identifier: (-1, t.dfib, pages[t.dfib]) for identifier, t in found.items()}
        self._numbers = itertools.count(
            max((max(t.dfib, t.revision) for t in found.values()), default=0) + 1
        )
        self.pages_in_use = pages.total()

    def inherited(self) -> tuple[list[IPv6Address], list[IPv6Address]]:
        """The SCR's tuples and the ACR's."""
        return [IPv6Address(key) for key in self._sessions], list(self._dfibs)

    def write_settings(
        self, start: IPv6Address, overlay: Overlay, name: IPv6Address | None
    ) -> None:
        for number in range(1, wire.MAX_BFR_ID + 1):
            self._maps["bfr_prefixes"][number] = overlay.addresses.get(
                number, IPv6Address(0)
            ).packed
        own = wire.bit(bfr_id) if name and (bfr_id := overlay.bfr_ids[name]) else 0
        settings = self._maps["sm_config"].value_type(own=_words(own), is_scr=bool(name))
        set_address(settings.start, start)
        self._maps["sm_config"][0] = settings

    def write_scr(self, tuples: SoftState[scr.StatusTuple]) -> None:
        for identifier in list(tuples.changed):
            if session := tuples.get(identifier):
                value = self._sessions.value_type(bits=_words(session.bits), mark=session.mark)
                set_address(value.sender, session.sender)
                self._sessions[identifier.packed] = value
            else:
                self._sessions.discard(identifier.packed)
            tuples.changed.remove(identifier)

    def write_acr(self, tuples: SoftState[acr.StatusTuple]) -> None:
        for identifier in list(tuples.changed):
            session, old = tuples.get(identifier), self._dfibs.get(identifier)
            if old and (session is None or session.number != old[0]):
                self._tuples.discard(identifier.packed)
                for page in range(old[2]):
                    self._pages.discard(struct.pack("II", old[1], page))
                self.pages_in_use -= self._dfibs.pop(identifier)[2]
            if session:
                self._write_dfib(identifier, session)
            tuples.changed.remove(identifier)

    def _write_dfib(self, identifier: IPv6Address, session: acr.StatusTuple) -> None:
        """The pages come first: a new revision tells the programs to read them."""
        _, dfib, pages = self._dfibs.get(identifier) or (0, next(self._numbers) % 2**32, 0)
        self._dfibs[identifier] = (session.number, dfib, len(session.pages))
        self.pages_in_use += len(session.pages) - pages
        for page in session.changed_pages:
            receivers = b"".join(
                mapped(address) + port.to_bytes(2) + struct.pack("H4x", since)
                for (address, port), since in session.pages[page].items()
            )
            value = struct.pack("Q", len(session.pages[page])) + receivers
            self._pages[struct.pack("II", dfib, page)] = value.ljust(
                self._pages.spec.value_size, b"\0"
            )
        session.changed_pages.clear()

        has_ipv4 = session.ipv4_sender and any(m.address.version == 4 for m in session.page_of)
        used = max(
            (number for number, page in enumerate(session.pages, start=1) if page), default=0
        )
        entry = self._tuples.value_type(mark=session.mark, dfib=dfib, pages=used)
        entry.revision = next(self._numbers) % 2**32
        entry.ipv4_sender = socket.htonl(session.ipv4_sender) if has_ipv4 else 0
        set_address(entry.sender, session.sender)
        self._tuples[identifier.packed] = entry

    def bift(self, names: Mapping[int, str]) -> list[dict[str, Any]]:
        """As the programs last derived it, which they do only while packets come."""
        bifts = self._maps["bifts"]
        every = (bift for n in range(bifts.spec.max_entries) for bift in bifts.per_cpu(n))
        newest = max(every, key=lambda bift: bift.expires)
        kinds = self._image.names("bfr_nbr", "NBR_")
        return [
            {
                "bfr_ids": wire.bfr_ids(
                    entry.forwarding_mask.high << 64 | entry.forwarding_mask.low
                ),
                "kind": kinds[entry.nbr],
                "interface": names.get(entry.hop.ifindex, "")
                if kinds[entry.nbr] in ("link", "tunnel")
                else "",
                "towards": str(unmapped(entry.hop.dst)),
            }
            for number, entry in enumerate(newest.entries)
            if number and newest.entry_of[number] == number
        ]
