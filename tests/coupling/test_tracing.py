"""Harmonics are traced on only some hops, and that must not show."""

import numpy as np
import pytest

from streampac.coupling import harmonics
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.simulate import simulate
from streampac.stream import StreamInfo
from tests.support.signals import chunk_of, pipeline_of

FS_HZ = 500
SETTINGS = {"window": 5, "hop": 0.25, "slow": "4:12:1", "fast": "30:100:5"}


def signal(kind, duration_s=15):
    return simulate(kind, duration_s=duration_s, fs_hz=FS_HZ, snr=10).samples[0]


def made(labels="a", **settings):
    return pipeline_of(labels, FS_HZ, **SETTINGS | {"targets": {"t": "6-8x55-75"}} | settings)


@pytest.mark.parametrize(
    ("settings", "traced_hops"), [({}, 11), ({"feedback": {"target": "t"}}, 41)]
)
def test_only_a_channel_that_drives_feedback_is_traced_on_every_hop(
    monkeypatch, settings, traced_hops
):
    calls, trace = [], harmonics.trace
    monkeypatch.setattr(harmonics, "trace", lambda *given: calls.append(1) or trace(*given))
    updates = made(map=False, **settings).feed(chunk_of(signal("linear"), FS_HZ))
    assert [update.targets["t"].verdict for update in updates] == ["coupled"] * 41
    assert len(calls) == traced_hops


def test_the_triggers_channel_is_traced_on_every_hop_when_the_caller_sends_them():
    settings = Settings(
        **SETTINGS, targets={"t": "6-8x55-75"}, trigger={"target": "t", "channel": "b"}
    )
    pipeline = Pipeline(settings, StreamInfo("s", FS_HZ, ("a", "b")), triggers=False)
    windows = pipeline.push(chunk_of(np.array([signal("linear", 5.3)] * 2), FS_HZ))
    first, second = (pipeline.assess(window).traces for window in windows)
    assert [first[row] is second[row] for row in (0, 1)] == [True, False]


def test_a_map_uses_the_targets_trace():
    pipeline = made()
    hop = pipeline.assess(next(pipeline.push(chunk_of(signal("linear", 5), FS_HZ))))
    (for_target,) = hop.traces[0].rhythms
    assert pipeline.complete(hop)[0].pairs
    assert list(hop.traces[0].rhythms) == [for_target]


def test_skipped_maps_change_no_later_update():
    samples, all_mapped, some_mapped = chunk_of(signal("sawtooth"), FS_HZ), made(), made()
    expected = all_mapped.feed(samples)
    for window in some_mapped.push(samples):
        hop = some_mapped.assess(window)
        if window.seq % 3 == 2:
            assert some_mapped.complete(hop) == [expected[window.seq]]


@pytest.mark.parametrize("onset_s", [6.05, 6.3, 6.55])
def test_a_sharp_wave_that_begins_between_two_traces_is_judged_as_on_every_hop(onset_s):
    begun = np.arange(15 * FS_HZ) >= onset_s * FS_HZ
    noise, wave = signal("noise"), signal("sawtooth")
    samples = 0.1 * noise / noise.std() + begun * wave / wave.std()
    pipeline = made("ab", map=False, feedback={"target": "t"}, artefact_scale=100)
    updates = pipeline.feed(chunk_of(np.array([samples, samples]), FS_HZ))
    always, seldom = ([u.targets["t"].verdict for u in updates[row::2]] for row in (0, 1))
    assert always[-1] == "harmonic"
    assert seldom.count("coupled") <= always.count("coupled")
