"""Source filters, as RFC 3376, section 3.2, merges them."""

from collections.abc import Iterable
from typing import NamedTuple

from fancast.endpoint import Address


class Filter(NamedTuple):
    exclude: bool = False
    sources: frozenset[Address] = frozenset()

    def wants(self, source: Address | None) -> bool:
        """None stands for a source that no filter names."""
        return (source in self.sources) != self.exclude


NOTHING = Filter()


def merge(filters: Iterable[Filter]) -> Filter:
    included: set[Address] = set()
    excluded: frozenset[Address] | None = None
    for exclude, sources in filters:
        if exclude:
            excluded = sources if excluded is None else excluded & sources
        else:
            included |= sources
    if excluded is None:
        return Filter(False, frozenset(included))
    return Filter(True, excluded - included)
