"""Which samples are left out for a fault, and what takes their place."""

import numpy as np
import pytest
from scipy import signal

from streampac.stream import Chunk, Marker
from tests.pipeline.test_usable import BLANK, FAULTS, FS, USUAL, T, broad, coupling, during
from tests.support.signals import chunk_of, pipeline_of, theta_gamma


def pipeline(labels="a", **settings):
    return pipeline_of(labels, FS, **USUAL | settings)


def first_hop(samples, labels="a", **settings):
    made = pipeline(labels, **settings)
    return made.assess(next(made.push(chunk_of(samples, FS))))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_its_own_stretch(fault):
    spoil, length_s, most_s = FAULTS[fault]
    clean, hop = first_hop(broad(5)), first_hop(spoil(broad(5)))
    (update,) = hop.updates
    assert hop.window.holes[0][during(2, length_s)].all()
    assert 1 - most_s / 5 <= update.usable < 1
    assert (update.quality, update.targets["t"].verdict) == ("ok", "coupled")
    assert abs(coupling([update]) - coupling(clean.updates)) < 0.05


@pytest.mark.parametrize("fault", ["NaN", "a blink", "muscle"])
def test_strong_mains_hides_nothing(fault):
    spoil, length_s, most_s = FAULTS[fault]
    hop = first_hop(spoil(broad(5)) + 50 * np.sin(2 * np.pi * 50.03 * T))
    assert hop.window.holes[0][during(2, length_s)].all()
    assert hop.updates[0].usable >= 1 - most_s / 5
    assert hop.updates[0].targets["t"].verdict == "coupled"


def test_holes_follow_the_montage():
    a, b, c = (broad(5, seed=seed) for seed in range(3))
    b[2000:2010], c[3000:3010] = np.nan, np.nan

    def holes(**montage):
        found = first_hop(np.array([a, b, c]), "abc", **montage).window.holes
        return {row: np.flatnonzero(each)[::10].tolist() for row, each in found.items()}

    assert holes() == {1: [2000], 2: [3000]}
    assert holes(reference="b") == {0: [2000], 1: [2000, 3000]}
    assert holes(bipolar={"ac": ["a", "c"]}) == {0: [3000]}
    assert holes(reference="average") == {row: [2000, 3000] for row in range(3)}


def test_a_marker_counts_whether_it_comes_before_or_after_its_samples():
    chunk, left_out = chunk_of(broad(5), FS, 100), []
    for n_before in (0, 3000):
        made = pipeline(blank=BLANK)
        list(made.push(Chunk(chunk.samples[:, :n_before], chunk.times_s[:n_before])))
        made.mark(Marker(102, "1"))
        made.mark(Marker(103, "other"))
        (window,) = made.push(Chunk(chunk.samples[:, n_before:], chunk.times_s[n_before:]))
        left_out.append(np.flatnonzero(made.assess(window).window.holes[0]).tolist())
    assert left_out == [list(range(1995, 2026))] * 2


def test_real_stimulation_is_pointed_out_and_removed(shared, caplog):
    samples = np.load(shared / "data/people/dbs_on.npz")["data"][:, :5000].astype(float)
    hz, power = signal.welch(
        first_hop(samples, "ab", stimulation_rate=130).screened.signal([0, 1]), FS
    )
    target = {"t": "13-30x50-200"}
    first_hop(samples, "ab", targets=target, stimulation_rate=130)
    assert "--stimulation-rate" not in caplog.text
    first_hop(samples, "ab", targets=target)
    assert caplog.text.count("--stimulation-rate") == 1
    band = power[:, (hz > 110) & (hz < 145)]
    assert (band.max(axis=1) < 3 * np.median(band, axis=1)).all()


@pytest.mark.parametrize("fs_hz", [250, 4000])
def test_a_hole_keeps_its_bridge_from_window_to_window_at_the_signals_level(fs_hz):
    samples = 4200 + theta_gamma(10, fs_hz=fs_hz)
    samples[0::fs_hz] += 1  # A first sample that is not the usual level.
    hole = slice(4 * fs_hz, round(4.02 * fs_hz))
    truth, samples[hole] = samples[hole].copy(), np.nan
    made, fills = pipeline_of(fs_hz=fs_hz, window=5, hop=1, map=False), []
    for start, window in zip(range(4), made.push(chunk_of(samples, fs_hz)), strict=False):
        (bridged,) = made.assess(window).screened.signal([0])
        fills.append(bridged[hole.start - start * fs_hz : hole.stop - start * fs_hz])
    np.testing.assert_array_equal(fills, [fills[0]] * 4)
    assert abs(fills[0].mean() - truth.mean()) < 0.5
