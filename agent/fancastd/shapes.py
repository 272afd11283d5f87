"""Builds the device maps that XDP broadcasts to: one for each shape of plan that is seen."""

import contextlib
from collections.abc import Collection, Mapping

from fancastd.kernel.maps import RingBuffer
from fancastd.kernel.objects import Objects

# Each change to the map of maps waits for an RCU grace period, and other work must not starve.
BUILDS_PER_TURN = 8


class Shapes:
    """A shape is one byte per XDP slot: the number of copies that leave by it."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._table = objects.maps["shapes"]
        self._built = dict.fromkeys(self._table)  # oldest first
        self.requests = RingBuffer(objects.maps["new_shapes"])

    def build_requested(self, ifindexes: Mapping[int, int]) -> None:
        """`ifindexes` maps each slot to its port. A request passed over will come again."""
        wanted = [s for s in dict.fromkeys(self.requests.drain()) if s not in self._built]
        for shape in wanted[:BUILDS_PER_TURN]:
            slots = [slot for slot, copies in enumerate(shape) for _ in range(copies)]
            if all(slot in ifindexes for slot in slots):
                with contextlib.suppress(OSError):  # a port has just gone, and TC serves meanwhile
                    self._build(shape, [ifindexes[slot] for slot in slots])

    def forget(self, slots: Collection[int]) -> None:
        for shape in [shape for shape in self._built if any(shape[slot] for slot in slots)]:
            self._evict(shape)

    def _build(self, shape: bytes, ifindexes: list[int]) -> None:
        if len(self._built) >= self._table.spec.max_entries:
            self._evict(next(iter(self._built)))
        devices = self._objects.device_map("shapes_inner", ifindexes, "egress_rewrite")
        with contextlib.closing(devices):
            self._table[shape] = devices.fd
        self._built[shape] = None

    def _evict(self, shape: bytes) -> None:
        self._table.discard(shape)
        del self._built[shape]
