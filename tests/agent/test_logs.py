"""The rate limit for logs."""

import logging

from fancastd.logs import RateLimit


def test_a_flood_is_cut_short_and_counted_and_spares_other_lines(caplog):
    now, log = 0.0, logging.getLogger("flood")
    log.addFilter(RateLimit(burst=3, period=60, clock=lambda: now))

    def complain(number):
        log.warning("fault %d is 100%% bad", number)

    for number in (1, 1, 1, 2, 3, 4, 5):
        complain(number)
    log.warning("other news")
    now = 60.0
    complain(1)
    assert caplog.messages == [
        "fault 1 is 100% bad",
        "fault 2 is 100% bad (similar lines left out: 2)",
        "fault 3 is 100% bad",
        "other news",
        "fault 1 is 100% bad (similar lines left out: 2)",
    ]
