"""`fanlab reproduce`: a module for each paper, which sets its figures beside ours."""

from collections.abc import Callable

from fanlab.reproduce import ccsm, gxcast, meadcast, oasis, source_multicast
from fanlab.reproduce.report import Report, Trial

PAPERS: dict[str, Callable[[Trial], Report]] = {
    "meadcast": meadcast.run,
    "gxcast": gxcast.run,
    "source-multicast": source_multicast.run,
    "ccsm": ccsm.run,
    "oasis": oasis.run,
}
