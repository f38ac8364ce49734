import numpy as np
import pytest

from streampac.service.receiver import LAGGING, Watchdog


def flowing(every_s=0.1):
    """Has heard samples that were 20 ms old, up to the time 10."""
    watchdog = Watchdog(0.0)
    for now_s in np.linspace(every_s, 10, round(10 / every_s)):
        assert not watchdog.has_stalled(now_s)
        watchdog.hear(0.02, now_s)
    return watchdog


def test_patience_follows_the_sources_habits_but_stays_under_two_seconds():
    assert not flowing().has_stalled(10.7)
    assert flowing().has_stalled(10.8)
    assert not flowing(every_s=1.25).has_stalled(11.5)
    assert flowing(every_s=1.25).has_stalled(11.8)


def test_a_backlog_lasts_until_it_has_caught_up():
    watchdog = flowing()
    assert watchdog.delay_s < 0.03
    for step in range(60):
        now_s = 30 + step / 10
        stamp_s = min(10 + step / 2, now_s - 0.02)
        watchdog.hear(now_s - stamp_s, now_s)
        assert watchdog.in_backlog == (now_s - stamp_s > 0.3)


def test_a_backlog_with_fresh_stamps_is_not_trusted_at_once():
    watchdog = flowing()
    watchdog.hear(0.0, 30.0)
    assert watchdog.in_backlog
    watchdog.hear(0.0, 30.4)
    assert not watchdog.in_backlog


def test_a_source_that_paused_its_clock_is_accepted_with_its_age():
    watchdog = flowing()
    for step in range(15):
        watchdog.hear(3.0, 13 + step / 10)
    assert not watchdog.in_backlog
    assert watchdog.delay_s == pytest.approx(3)


def test_samples_that_grow_too_old_interrupt_once_and_later_bring_a_warning():
    watchdog, replay = Watchdog(0.0, max_age_s=1), Watchdog(0.0, max_age_s=1, real_time=False)
    ages_s = [0.5, 1.5, 1.6, 2.5, 0.5]
    verdicts = [watchdog.hear(age_s, step / 10) for step, age_s in enumerate(ages_s)]
    assert [each.stale for each in verdicts] == [False, True, True, True, False]
    assert [bool(each.interruption) for each in verdicts] == [False, True, False, False, False]
    assert [each.warning for each in verdicts] == [None, None, None, LAGGING, None]
    assert not replay.hear(5, 0.1).stale
