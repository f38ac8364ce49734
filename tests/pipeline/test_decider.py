"""Triggers driven as the monitor drives them: beside the analysis, with stalls and commands."""

import numpy as np
import pytest

from streampac.messages import Command
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.triggers.decider import Decider
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo, joined
from tests.pipeline.test_triggers import DELAY_S, FS, SAMPLES, TIMES_S, listed, settings
from tests.support.signals import SMALL, pipeline_of, theta_gamma


def pipeline(**trigger):
    return pipeline_of("a", FS, **settings(**trigger))


def chunks(size, samples=SAMPLES):
    for start in range(0, samples.size, size):
        yield Chunk(
            samples[None, start : start + size], TIMES_S[: samples.size][start : start + size]
        )


def feed(pipeline, size=10_000, samples=SAMPLES):
    return [update for chunk in chunks(size, samples) for update in pipeline.feed(chunk)]


def apart(**trigger):
    """A pipeline and a decider as the monitor has them."""
    chosen, info = Settings(**SMALL | settings(lead=0.005, **trigger)), StreamInfo("s", FS, ("a",))
    windows, decider = Pipeline(chosen, info, triggers=False), Decider(chosen, is_live=True)
    decider.connect(windows.plan, windows.montage, info)
    return windows, decider


def analyze(pipeline, decider, chunk, newest_only=False):
    hops = map(pipeline.assess, pipeline.push(chunk, newest_only=newest_only))
    return [update for hop in hops for update in decider.apply(hop.updates, hop.window, None)]


def live(pipeline, decider, *, behind=0, on_time=lambda trigger: True, newest_only=False):
    """The triggers that were sent, and the updates of an analysis that is some chunks behind."""
    sent, updates, waiting = [], [], []
    for chunk in chunks(5):
        for due in decider.push(chunk, age_s=0.0):
            sent += [due.trigger] * decider.settle(due, on_time=on_time(due.trigger))
            pipeline.blank(due.trigger.t)
        waiting.append(chunk)
        if len(waiting) > behind:
            updates += analyze(pipeline, decider, joined(waiting), newest_only)
            waiting = []
    return sent, updates


def test_a_stream_gives_the_triggers_of_a_file_while_the_analysis_keeps_up():
    from_file = listed(feed(pipeline(phase="preferred")))
    assert len(from_file) > 5
    assert listed(live(*apart(phase="preferred"), behind=11)[1]) == from_file


def test_skipped_hops_lose_no_trigger():
    sent, updates = live(*apart(), behind=19, newest_only=True)
    assert np.diff([update.seq for update in updates]).max() > 1
    assert listed(updates) == [each for each in sent if each.t - DELAY_S <= updates[-1].t] != []


def test_no_trigger_on_stale_findings():
    sent, updates = live(*apart(), behind=199, newest_only=True)
    assert all(any(0 < each.t - update.t < 0.9 for update in updates) for each in sent)
    assert 0 < len(sent) < 10


def test_a_dropped_trigger_is_only_counted():
    windows, decider = apart(max_count=4)
    sent, updates = live(windows, decider, on_time=lambda trigger: trigger.t > 14)
    assert len(sent) == 4
    assert listed(updates) == sent
    assert [each.t for each in listed(updates, "landings")] == [each.t for each in sent]
    assert decider.status().dropped > 3


@pytest.mark.parametrize("event", ["pause", "stall", "fault"])
def test_a_decided_trigger_is_withdrawn(event):
    windows, path = apart()
    for chunk in chunks(2):
        if decided := path.push(chunk, age_s=0.0):
            break
        analyze(windows, path, chunk)
    if event == "pause":
        path.command(Command(action="pause"))
    elif event == "stall":
        path.interrupt()
    else:
        path.push(Chunk(np.full((1, 2), np.nan), chunk.times_s + 2 / FS))
    assert not path.settle(decided[0], on_time=True)


def test_no_trigger_in_a_pause():
    paused, updates = pipeline(), []
    for second, chunk in enumerate(chunks(FS)):
        if action := {14: "pause", 18: "resume"}.get(second):
            paused.command(Command(action=action))
        updates += paused.feed(chunk)
    times = np.array([each.t for each in listed(updates)])
    assert times.min() < 14
    assert times[times > 14.05].min() > 18


def test_max_count_outlasts_a_reconnection():
    limited = pipeline(max_count=35)
    before = listed(feed(limited))
    limited.reconnect(StreamInfo("again", FS, ("a",)))
    assert len(before) < len(before + listed(feed(limited))) == 35


def test_min_amplitude_goes_by_the_slow_waves_size():
    swelling = SAMPLES * np.interp(TIMES_S, [15, 17], [20, 40])
    limited = pipeline(min_amplitude=30)
    times = [each.t for each in listed(feed(limited, samples=swelling))]
    assert len(times) > 8
    assert min(times) > 15.5
    assert limited.triggers.status().held is None


@pytest.mark.parametrize(
    ("trigger", "samples", "reason"),
    [
        ({}, SAMPLES[:300], "No current window"),
        ({}, SAMPLES[:900], "still learning"),
        ({}, np.where(TIMES_S < 20, SAMPLES, np.nan), "quality is gap"),
        ({"max_count": 2}, SAMPLES, "max_count"),
        ({"max_sd": 1}, SAMPLES, "above max_sd"),
        ({"min_amplitude": 5}, SAMPLES, "min_amplitude"),
        ({"when": "asleep"}, np.diff(SAMPLES, 2), "N2 or N3"),
        ({"phase": "preferred"}, theta_gamma(24, mi=0, fs_hz=FS), "preferred phase"),
    ],
)
def test_the_status_says_why_there_are_none(trigger, samples, reason):
    feed(held := pipeline(**trigger), samples=samples)
    assert reason in held.triggers.status().held


def test_the_triggers_channel_stays_current_when_a_source_returns_reordered():
    def updates_of_a(**trigger):
        both = pipeline_of("ab", FS, **settings(**trigger))
        both.reconnect(StreamInfo("again", FS, ("b", "a")))
        return both.feed(Chunk(np.array([SAMPLES[::-1], SAMPLES]), TIMES_S))[1::2]

    assert updates_of_a() == updates_of_a(channel="a")
