"""The longest matching prefix, in time that does not grow with their number."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from fancast.endpoint import Address
from fancast.wire.ip import Network

V = TypeVar("V")


class PrefixTable(Generic[V]):
    def __init__(self, values: Mapping[Network, V]) -> None:
        self._values: dict[tuple[int, int, int], V] = {}
        for prefix, value in values.items():
            host_bits = prefix.max_prefixlen - prefix.prefixlen
            self._values[prefix.version, host_bits, int(prefix.network_address) >> host_bits] = (
                value
            )
        self._host_bits = sorted({host_bits for _, host_bits, _ in self._values})

    def get(self, address: Address) -> V | None:
        keys = ((address.version, bits, int(address) >> bits) for bits in self._host_bits)
        return next((self._values[key] for key in keys if key in self._values), None)
