import numpy as np
import pytest

from streampac.sources.lsl.watchdog import LAGGING, Watchdog


def flowing(every_s=0.1, skew_s=0.0):
    """Has heard samples that were 20 ms old, up to the time 10."""
    watchdog = Watchdog(0.0)
    for now_s in np.linspace(every_s, 10, round(10 / every_s)):
        assert not watchdog.has_stalled(now_s)
        watchdog.hear(now_s - 0.02 + skew_s, now_s)
    return watchdog


def test_patience_follows_the_sources_habits_but_stays_under_two_seconds():
    assert not flowing().has_stalled(10.7)
    assert flowing().has_stalled(10.8)
    assert not flowing(every_s=1.25).has_stalled(11.5)
    assert flowing(every_s=1.25).has_stalled(11.8)


@pytest.mark.parametrize("skew_s", [0.0, 1.7e9, -86400.0])
def test_a_backlog_lasts_until_it_has_caught_up_on_any_clock(skew_s):
    watchdog = flowing(skew_s=skew_s)
    assert watchdog.delay_s < 0.03
    for step in range(60):
        now_s = 30 + step / 10
        stamp_s = min(10 + step / 2, now_s - 0.02)
        watchdog.hear(stamp_s + skew_s, now_s)
        assert watchdog.in_backlog == (now_s - stamp_s > 0.3)


def test_one_stamp_from_the_future_is_forgotten():
    watchdog = flowing()
    watchdog.hear(13.1, 10.1)
    watchdog.hear(10.18, 10.2)
    assert watchdog.delay_s == pytest.approx(0.02)


def test_a_backlog_with_fresh_stamps_is_not_trusted_at_once():
    watchdog = flowing()
    watchdog.hear(30.0, 30.0)
    assert watchdog.in_backlog
    watchdog.hear(30.4, 30.4)
    assert not watchdog.in_backlog


def test_a_source_that_paused_its_clock_is_accepted_with_its_age():
    watchdog = flowing()
    for step in range(15):
        watchdog.hear(10 + step / 10, 13 + step / 10)
    assert not watchdog.in_backlog
    assert watchdog.delay_s == pytest.approx(3)


def test_samples_that_grow_too_old_interrupt_once_and_later_bring_a_warning():
    watchdog, replay = Watchdog(0.0, max_age_s=1), Watchdog(0.0, max_age_s=1, real_time=False)
    ages_s = [0.5, 1.5, 1.6, 2.5, 0.5]
    verdicts = [watchdog.hear(step / 10 - age_s, step / 10) for step, age_s in enumerate(ages_s)]
    assert [each.stale for each in verdicts] == [False, True, True, True, False]
    assert [bool(each.interruption) for each in verdicts] == [False, True, False, False, False]
    assert [each.warning for each in verdicts] == [None, None, None, LAGGING, None]
    assert not replay.hear(-5, 0.1).stale
