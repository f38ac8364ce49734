"""Tracing and the evidence map's work are spread over hops."""

from collections import Counter
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from streampac.coupling.grid import Grid
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.simulate import simulate
from streampac.stream import Chunk, StreamInfo
from tests.support.signals import chunk_of, pipeline_of

N_CHANNELS = 20


def completed_hops():
    """Of 16 s of one signal on every channel. Windows join the evidence every tenth hop."""
    times_s = np.arange(4000) / 250
    slow = np.cos(2 * np.pi * 7 * times_s)
    signal = slow + 0.2 * (1 + slow) * np.cos(2 * np.pi * 70 * times_s)
    signal += np.random.default_rng(0).normal(0, 0.3, signal.size)
    signal[2000:2010] = np.nan
    settings = Settings(slow="6,7", fast="65:75:5", horizon=10, targets={"t": "7x70"})
    pipeline = Pipeline(settings, StreamInfo("s", 250.0, tuple(map(str, range(N_CHANNELS)))))
    for window in pipeline.push(Chunk(np.tile(signal, (N_CHANNELS, 1)), times_s)):
        pipeline.complete(pipeline.assess(window))
        yield pipeline


def test_few_channels_are_fitted_on_one_hop(monkeypatch):
    fits, fit, hop = Counter(), Grid.fit, 0
    monkeypatch.setattr(Grid, "fit", lambda *arguments: fits.update([hop]) or fit(*arguments))
    for _ in completed_hops():
        hop += 1
    assert fits.total() >= 4 * N_CHANNELS
    assert max(fits.values()) <= N_CHANNELS / 5


def test_a_map_is_the_same_whenever_its_windows_were_fitted():
    for hop, pipeline in enumerate(completed_hops()):
        if hop in (0, 13, 41):
            first, *others = (pipeline.evidence_map(row) for row in range(N_CHANNELS))
            assert first.verdict[1][1] == "coupled"
            assert all(replace(other, channel="0") == first for other in others)


def test_a_strong_rhythm_does_not_leak_into_the_evidence_maps_other_rows():
    samples = simulate("linear", duration_s=60, fs_hz=250, slow_hz=7, fast_hz=67, snr=10).samples
    pipeline = pipeline_of(window=5, hop=2.5, slow="4:12:1", fast="60:75:1")
    pipeline.feed(chunk_of(samples))
    found = pipeline.evidence_map(0)
    rows = {hz for hz, row in zip(found.slow_hz, found.verdict, strict=True) if "coupled" in row}
    assert 7 in rows
    assert rows <= {6, 7, 8}


def test_a_dense_probe_is_traced_a_quarter_at_a_time_and_no_less_often():
    samples = simulate("linear", duration_s=12, fs_hz=250, snr=10).samples.repeat(256, axis=0)
    pipeline = pipeline_of(list(map(str, range(256))), window=5, hop=0.25, map=False)
    hops = [pipeline.assess(window).traces for window in pipeline.push(chunk_of(samples))]
    renewed = np.array([[new[row] is not old[row] for row in new] for old, new in pairwise(hops)])
    assert renewed.sum(axis=1).max() <= 64
    assert renewed.sum(axis=0).min() >= len(renewed) // 4
