"""What the live analysis makes of signals whose coupling is known."""

import numpy as np
import pytest
from scipy import io, signal

from streampac import Tracker, analyze_window
from streampac.simulate import simulate

BAND = {"slow_hz": "6-7", "fast_hz": "62-67"}
TARGET = "6-7x62-67"


def windows(kind, count, window_s=5, fs_hz=500, **options):
    samples = simulate(kind, duration_s=count * window_s, fs_hz=fs_hz, **options).samples
    return samples.reshape(count, -1)


def updates(rows, target=TARGET, fs_hz=500, **settings):
    """Of one window, with a channel for each row. Nothing is left out as an artefact."""
    settings = {"targets": {"t": target}, "artefact_scale": 100} | settings
    if len(rows) == 1:
        return [analyze_window(rows[0], fs_hz, **settings)]
    labels = [str(row) for row in range(len(rows))]
    found = Tracker(fs_hz, labels, window=rows.shape[1] / fs_hz, **settings).feed(rows)
    assert len(found) == len(rows)
    return found


def targets(rows, *arguments, **settings):
    return [each.targets["t"] for each in updates(rows, *arguments, **{"map": False} | settings)]


def maps(rows, **settings):
    return [each.pairs for each in updates(rows, **settings)]


def share(found, verdict):
    return np.mean([each.verdict == verdict for each in found])


def off_by_deg(found, truth_deg):
    return np.median([abs((each.phase_deg - truth_deg + 180) % 360 - 180) for each in found])


@pytest.mark.parametrize("target", [TARGET, "4-9x40-90"])
@pytest.mark.parametrize(("mi", "phase_deg"), [(0.2, 0), (0.3, 90), (0.45, 180), (0.35, -120)])
def test_depth_and_phase_are_recovered(target, mi, phase_deg):
    found = targets(windows("linear", 20, mi=mi, phase_deg=phase_deg, snr=20, **BAND), target)
    assert share(found, "coupled") == 1
    assert np.median([each.mi for each in found]) == pytest.approx(mi, rel=0.15)
    assert off_by_deg(found, phase_deg) < 4


@pytest.mark.parametrize("target", ["7x65", "6-8x60-70", "6-8x58-72", "6-8x55-75"])
def test_depth_does_not_depend_on_where_the_band_ends(target):
    found = targets(windows("linear", 10, mi=0.4, snr=10), target)
    assert np.median([each.mi for each in found]) == pytest.approx(0.4, rel=0.1)


def test_deep_modulation_is_biphasic():
    found = targets(windows("biphasic", 5), "10x75")
    assert {(each.type, each.verdict) for each in found} == {("biphasic", "coupled")}


@pytest.mark.parametrize("fs_hz", [128, 250, 512, 1017.25, 30_000])
@pytest.mark.parametrize("unit", [1e-12, 1e6])
def test_rate_and_units_make_no_difference(fs_hz, unit):
    def found(fs_hz, unit):
        rng = np.random.default_rng(1)
        turns = 2 * np.pi * np.arange(round(4 * fs_hz)) / fs_hz
        noise = sum(np.cos(rng.uniform(1, 62) * turns + rng.uniform(0, 7)) for _ in range(100))
        fast = (1 + 0.6 * np.cos(6.2 * turns - 1)) * np.cos(41.3 * turns)
        # This would fold onto the carrier if the signal were decimated carelessly.
        above = np.cos(208.7 * turns) * (fs_hz > 500)
        samples = unit * (np.cos(6.2 * turns) + 0.2 * fast + 0.01 * noise + above)
        return targets(samples[None], "6x41-42", fs_hz)[0]

    expected, result = found(1000, 1), found(fs_hz, unit)
    assert result.verdict == expected.verdict == "coupled"
    assert result.mi == pytest.approx(expected.mi, abs=0.003)
    assert result.phase_deg == pytest.approx(expected.phase_deg, abs=0.5)


@pytest.mark.parametrize("window_s", [2, 5])
@pytest.mark.parametrize("target", [TARGET, "4-9x40-90", "7x63"])
def test_p_is_honest_in_noise(window_s, target):
    p = np.array([each.p for each in targets(windows("noise", 600, window_s), target)])
    assert 0.02 < np.mean(p <= 0.05) < 0.07
    assert np.mean(p <= 0.5) == pytest.approx(0.5, abs=0.08)


def test_the_map_controls_false_alarms_over_the_whole_grid():
    assert np.mean([bool(pairs) for pairs in maps(windows("noise", 300, seed=4))]) <= 0.05


@pytest.mark.parametrize("snr", [3, np.inf])
def test_the_map_shows_a_locked_tone_and_rejects_its_sidebands(snr):
    for pairs in maps(windows("sigmoid", 4, snr=snr)):
        verdicts = {pair.fast_hz: pair.verdict for pair in pairs if pair.slow_hz == 7}
        assert [hz for hz, verdict in verdicts.items() if verdict == "coupled"] == [63]
        assert {verdicts[56], verdicts[70]} <= {"intermodulation", "harmonic"}
        signs = {pair.fast_hz: pair.discriminator for pair in pairs if pair.slow_hz == 7}
        assert signs[63] == 1


@pytest.mark.parametrize("target", ["6-7x55-60", "6-7x69-74"])
def test_a_sideband_is_not_a_carrier(target):
    assert share(targets(windows("linear", 20, **BAND), target), "intermodulation") >= 0.9


@pytest.mark.parametrize("snr", [3, np.inf])
@pytest.mark.parametrize("kind", ["sawtooth", "sharp-edge", "spike-train"])
def test_a_waveform_is_not_coupling(kind, snr):
    rows = windows(kind, 20, snr=snr)
    assert share(targets(rows, "4-9x35-90"), "harmonic") >= 0.9
    assert share([pair for pairs in maps(rows) for pair in pairs], "harmonic") >= 0.95


@pytest.mark.parametrize(
    ("kind", "snr", "target"),
    [
        ("sharp-edge", 3, "6-8x120-160"),
        ("sawtooth", 3, "6-8x80-120"),
        ("sawtooth", 10, "6-8x150-200"),
    ],
)
def test_high_harmonics_of_a_wandering_wave_are_not_coupling(kind, snr, target):
    assert share(targets(windows(kind, 40, snr=snr), target), "coupled") <= 0.1


def test_a_long_window_tells_an_unrelated_rhythm_of_the_same_frequency():
    slow, fast = (np.fft.rfft(windows("linear", 40, 30, seed=s, **BAND).ravel()) for s in (0, 1))
    rows = np.fft.irfft(np.where(np.linspace(0, 250, slow.size) < 25, slow, fast)).reshape(40, -1)
    assert share(targets(rows), "coupled") <= 0.15


def test_irregular_spikes_are_not_coupling():
    rng = np.random.default_rng(2)
    spikes = np.zeros(60_000)
    spikes[np.cumsum(rng.normal(71, 14, 750)).astype(int)] = rng.uniform(0.5, 1.5, 750)
    wave = np.convolve(spikes[:50_000], signal.windows.gaussian(21, 2), "same").reshape(20, -1)
    noise = windows("noise", 20)
    assert share(targets(wave + 0.05 * noise / noise.std(), "6-8x55-90"), "harmonic") >= 0.95


def test_sharp_cortical_beta_is_not_coupling(shared):
    samples = np.load(shared / "data/recordings/parkinson_m1.npy")
    rows = np.lib.stride_tricks.sliding_window_view(samples, 5000)[::500]
    assert share(targets(rows, "13-22x50-150", 1000), "coupled") == 0


@pytest.mark.parametrize("mains", ["auto", "60"])
def test_strong_drifting_mains_is_removed(mains):
    rows = windows("linear", 20, slow_hz="6-7", fast_hz="55-65", phase_deg=90)
    t = np.arange(rows.size).reshape(rows.shape) / 500
    hum = 30 * (1 + 0.1 * np.sin(0.2 * t)) * np.cos(2 * np.pi * 60.04 * t)
    found = targets(rows + hum + 4200, "6-7x55-65", mains=mains)
    assert share(found, "coupled") >= 0.95
    assert off_by_deg(found, 90) < 8
    assert np.median([each.mi for each in targets(rows + hum, "6-7x55-65", mains="off")]) < 0.01


def test_a_carrier_that_is_taken_for_mains_is_pointed_out(caplog):
    rows = windows("linear", 2, fast_hz=60)
    assert share(targets(rows, "7x60", mains="off"), "coupled") == 1
    assert not caplog.text
    assert share(targets(rows, "7x60"), "coupled") == 0
    assert caplog.text.count("--mains off") == 1


def test_phase_can_come_from_another_channel():
    mixed = windows("linear", 1, phase_deg=90, snr=10, **BAND)
    spectrum, hz = np.fft.rfft(mixed), np.fft.rfftfreq(mixed.shape[1], 1 / 500)
    slow = np.fft.irfft(spectrum * (hz < 20))
    fast = mixed - slow + 0.1 * windows("noise", 1, seed=9)
    found, _ = targets(np.vstack([fast, -slow]), TARGET + "@1")
    assert found.verdict == "coupled"
    assert found.phase_deg == pytest.approx(-90, abs=10)


def test_results_do_not_depend_on_company_or_grid():
    rows = windows("linear", 12, **BAND)
    assert [targets(row[None])[0] for row in rows] == targets(rows)
    assert [maps(row[None])[0] for row in rows] == maps(rows)
    assert targets(rows, map=True) == targets(rows, map=True, fast="30:200:5") == targets(rows)


def test_nothing_at_all_gives_no_number():
    assert share(targets(np.zeros((1, 2500))), "invalid") == 1
    assert maps(np.zeros((1, 2500))) == [()]


@pytest.mark.parametrize("window_s", [1, 1.37, 100])
def test_any_window_length_gives_the_depth(window_s):
    rows = windows("linear", 3, window_s, fast_hz=65, snr=30)
    assert np.median([each.mi for each in targets(rows, "7x65")]) == pytest.approx(0.4, abs=0.04)
    assert all(abs(p.fast_hz - 65) <= 2 for ps in maps(rows) for p in ps if p.verdict == "coupled")


@pytest.mark.parametrize("fs_hz", [250, 1000])
def test_real_theta_gamma_coupling_is_found(shared, fs_hz):
    samples = io.loadmat(shared / "data/recordings/LFP_HG_HFO.mat")["lfpHG"][0]
    rows = signal.resample_poly(samples, fs_hz, 1000).reshape(60, -1)
    found = targets(rows, "7-9x60-100", fs_hz)
    assert share(found, "coupled") >= 0.95
    assert off_by_deg(found, 178) < 10


def test_comparison_measures_join_a_target():
    coupled, noise = (
        targets(rows, measures="tort,canolty,ozkurt,penny")[0].measures
        for rows in (windows("linear", 1, **BAND), windows("noise", 1))
    )
    assert list(coupled) == ["tort", "canolty", "ozkurt", "penny"]
    assert all(coupled[name] > 2 * noise[name] for name in ("tort", "ozkurt", "penny"))


def test_surrogates_give_live_pairs_a_repeatable_p():
    rows = windows("linear", 1, **BAND)
    (pairs,) = maps(rows, surrogates=99, seed=3)
    assert [pairs] == maps(rows, surrogates=99, seed=3)
    assert np.median([pair.p for pair in pairs if pair.verdict == "coupled"]) == 0.01
    assert all(pair.p is None for pair in maps(rows)[0])


def test_the_profile_governs_the_map_and_not_the_targets():
    rows = windows("sigmoid", 1)
    assert targets(rows, "7x63", map=True, profile="paper") == targets(rows, "7x63")
    assert () != maps(rows, profile="paper")[0] != maps(rows)[0]


def test_a_sideband_beside_the_mains_frequency_is_left_alone():
    rows = windows("linear", 40, slow_hz=6.4, fast_hz=57, mi=0.45)
    assert share(targets(rows, "6-7x55-60"), "coupled") == 1
