"""The soak's verdict. promises/test_routing.py runs a short one."""

from collections import Counter

import pytest

from fanlab import soak
from fanlab.footprint import Census, Footprint

CLEAN = soak.Report("ccsm", 1000, Counter(flaps=1), 20, 0, 0, 0, Footprint(500, 0, 0), 40)


@pytest.mark.parametrize(
    "fault",
    [
        {"lost": 1},
        {"doubled": 1},
        {"damaged": 1},
        {"growth": Footprint(0, 1, 0)},
        {"growth": Footprint(0, 0, 1)},
        {"late_memory_kib": soak.MEMORY_NOISE_KIB + 4},
    ],
)
def test_any_fault_fails_it(fault):
    assert CLEAN.is_clean()
    assert not CLEAN._replace(**fault).is_clean()


def test_a_map_that_shrinks_does_not_hide_one_that_grows():
    before, after = Census(100, Counter(a=5, b=1), 9), Census(96, Counter(a=2, b=2), 9)
    assert after.growth_since(before) == Footprint(-4, 1, 0)


def test_findings_follow_the_table():
    text = soak.render([CLEAN._replace(findings=("r3's listeners grew by 1",))])
    assert text.splitlines()[2:] == ["ccsm: r3's listeners grew by 1"]
