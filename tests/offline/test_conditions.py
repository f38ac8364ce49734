"""Stages, and trials in which a response follows the marker."""

import numpy as np
import pytest
from scipy import signal

from streampac import StreampacError, analyze
from tests.support.signals import theta_gamma

STAGES = [(0, "W", 20), (20, "N2", 35), (55, "W", 5), (60, "N3", 20), (70, "arousal")]
NIGHT = theta_gamma(80, mi=lambda t: 0.4 * (t > 20))
ANY_SHAPE = {"slow": "6-7", "fast": "55-60", "reject": False}
"""A target whose evidence leaves out no stretch, so that its seconds are exact."""
TRIAL = {"marker": "go", "span": [0, 1.2]}


def rows(data, markers, condition, fs_hz=250, name="c", target=ANY_SHAPE, **settings):
    settings |= {"targets": {"t": target}, "conditions": {"c": condition}, "hop": 5, "map": False}
    summary = analyze(data, fs_hz, markers=markers, **settings).summary
    chosen = np.equal(summary["condition"], name)
    return {column: np.array(values)[chosen] for column, values in summary.items()}


def test_without_a_span_each_marker_counts_for_its_duration(caplog):
    asleep = rows(NIGHT, STAGES, {"marker": ["N2", "N3"]})
    assert (*asleep["seconds"], *asleep["verdict"]) == (pytest.approx(55, abs=0.1), "coupled")
    assert not caplog.text
    part = rows(NIGHT, STAGES, {"marker": "N2"}, start=30, stop=70)
    assert part["seconds"] == pytest.approx([25], abs=0.1)


@pytest.mark.parametrize(
    ("condition", "seconds", "warning"),
    [
        ({"marker": "N2", "span": [0, 10]}, 10, "takes 10 s, but its markers last 35 s"),
        ({"marker": ["N2", "REM"]}, 35, "does without 'REM'"),
        ({"marker": ["N2", "arousal"]}, 35, "the 1 of its 2 markers that have no duration"),
        ({"marker": "W", "span": [0, 15]}, 30, "too few trials (2)"),
    ],
)
def test_a_doubtful_condition_is_pointed_out(condition, seconds, warning, caplog):
    assert rows(NIGHT, STAGES, condition)["seconds"] == pytest.approx([seconds], abs=0.1)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("marker", "message"),
    [("arousal", "no span, and its markers have no duration"), (["a", "b"], "'a' or 'b', which")],
)
def test_a_condition_without_stretches_is_refused(marker, message):
    with pytest.raises(StreampacError, match=message):
        rows(NIGHT, STAGES, {"marker": marker})


def trials(onsets_s, signs=1, fs_hz=250, mi=0.0):
    """Eight channels of noise, in which a wave and an unrelated burst follow each onset."""
    rng, times_s = np.random.default_rng(0), np.arange(round(onsets_s[-1] + 2) * fs_hz) / fs_hz

    def noise(*band_hz):
        bandpass = signal.butter(4, band_hz, "bandpass", fs=fs_hz, output="sos")
        filtered = signal.sosfiltfilt(bandpass, rng.normal(size=(8, times_s.size)))
        return filtered / filtered.std()

    since_s = times_s[:, None] - onsets_s - 0.6
    wave = (signs * np.exp(-((since_s / 0.12) ** 2)) * np.cos(2 * np.pi * 5 * since_s)).sum(axis=1)
    burst = np.exp(-((since_s / 0.05) ** 2)) @ np.broadcast_to(signs > 0, onsets_s.shape)
    slow = noise(4, 8)
    gain = 0.3 * (1 + mi * np.cos(np.angle(signal.hilbert(slow))))
    return noise(1, 110) + 0.5 * slow + 2 * wave + (0.8 * burst + gain) * noise(50, 70) + 100


ONSETS_S = 2 * np.arange(40) + np.random.default_rng(1).uniform(0, 0.6, 40)
GO = [(t, "go") for t in ONSETS_S]


@pytest.mark.parametrize(
    ("fs_hz", "settings"),
    [(250, {}), (1000, {}), (250, {"blank": {"markers": ["go"], "span": [0.35, 0.45]}})],
)
def test_what_follows_the_marker_is_not_coupling(fs_hz, settings):
    data, settings = trials(ONSETS_S, fs_hz=fs_hz), settings | {"target": "4-8x50-70"}
    assert np.median(rows(data, GO, TRIAL, fs_hz, "all", **settings)["p"]) < 0.001
    assert np.sum(rows(data, GO, TRIAL, fs_hz, **settings)["p"] < 0.05) <= 1


def test_each_kind_of_marker_has_its_own_response():
    signs = np.resize([1, -1], 40)
    markers = [(t, str(sign)) for t, sign in zip(ONSETS_S, signs, strict=True)]
    condition = TRIAL | {"marker": ["1", "-1"]}
    found = rows(trials(ONSETS_S, signs), markers, condition, target="4-8x50-70")
    assert np.sum(found["p"] < 0.05) <= 1


def test_coupling_beneath_a_response_is_still_found():
    found = rows(trials(ONSETS_S, mi=0.9), GO, TRIAL, target="4-8x50-70")
    assert np.sum(found["verdict"] == "coupled") >= 7
    assert np.abs(found["phase_deg"].astype(float)).mean() < 20


def test_markers_that_evoke_nothing_leave_the_mi_as_it_was():
    data = theta_gamma(80)
    whole, part = (rows(data, GO, TRIAL, name=name)["mi"] for name in ("all", "c"))
    assert part == pytest.approx(whole, rel=0.05)
