"""The simulators: what they claim is checked by a plain Hilbert analysis."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import hilbert

from streampac import StreampacError
from streampac.simulate import KINDS, demo_recording, simulate
from streampac.simulate.signals import van_der_pol_cycle, wilson_cowan


def analytic(samples, fs_hz, low_hz, high_hz):
    hz = np.fft.rfftfreq(samples.size, 1 / fs_hz)
    return hilbert(np.fft.irfft(np.fft.rfft(samples) * ((hz >= low_hz) & (hz <= high_hz))))


def measure(samples, fs_hz, truth, reach_hz):
    """MI and preferred phase, from the first Fourier term of the envelope."""
    span = slice(round(truth.start_s * fs_hz), round(truth.stop_s * fs_hz))
    slow, fast = truth.slow_hz, truth.fast_hz
    phasor = analytic(samples, fs_hz, slow.low_hz - 1, slow.high_hz + 1)[span]
    envelope = np.abs(analytic(samples, fs_hz, fast.low_hz - reach_hz, fast.high_hz + reach_hz))[
        span
    ]
    term = np.mean(envelope * phasor) / envelope.mean() / np.sqrt(np.mean(np.abs(phasor) ** 2))
    return abs(term), np.angle(term, deg=True)


def check(signal, reach_hz):
    assert signal.couplings
    for truth in signal.couplings:
        samples = signal.samples[signal.labels.index(truth.channel)]
        mi, phase_deg = measure(samples, signal.fs_hz, truth, reach_hz)
        assert mi == pytest.approx(truth.mi, rel=0.15)
        assert abs((phase_deg - truth.phase_deg + 180) % 360 - 180) < 6


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {"mi": 0.3, "phase_deg": 90}),
        ("linear", {"mi": 0.2, "delay_s": 0.03, "slow_hz": (6, 7), "fast_hz": "70-80"}),
        ("sigmoid", {"delay_s": 0.016}),
        ("one-band", {}),
        ("van-der-pol", {"fast_hz": 165}),
    ],
)
def test_the_stated_coupling_is_in_the_signal(kind, options):
    check(simulate(kind, duration_s=60, snr=np.inf, **options), reach_hz=40)


def test_the_demo_holds_what_it_states():
    check(demo_recording(), reach_hz=9)


def test_a_delay_turns_the_preferred_phase():
    (truth,) = simulate("linear", slow_hz=5, phase_deg=20, delay_s=0.05).couplings
    assert truth.phase_deg == pytest.approx(20 + 90)


def test_biphasic_coupling_has_sidebands_larger_than_its_carrier():
    sizes = np.abs(np.fft.rfft(simulate("biphasic", duration_s=1, snr=np.inf).samples[0]))
    assert sizes[[65, 85]] / sizes[75] == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(("bursts", "phase_deg"), [("peak", 0), ("trough", 180)])
def test_the_neural_mass_bursts_where_it_is_asked_to(bursts, phase_deg):
    (truth,) = simulate("neural-mass", bursts=bursts).couplings
    assert abs((truth.phase_deg - phase_deg + 180) % 360 - 180) < 60


def test_the_neural_mass_matches_its_twin():
    def drive(t):
        return 0.5 + 0.3 * np.cos(2 * np.pi * 7 * t)

    def slope(t, state):
        e, i = state
        currents = np.array([drive(t) + 2.4 * e - 2 * i, 2 * e])
        return (1 / (1 + np.exp(-4 * (currents - 1))) - state) / 0.0032

    times_s = np.arange(1000) / 2000
    twin = solve_ivp(slope, (0, 0.5), [0, 0], t_eval=times_s, rtol=1e-9, atol=1e-9).y[0]
    assert wilson_cowan(drive(times_s), 1 / 2000) == pytest.approx(twin, abs=1e-3)


def test_the_van_der_pol_wave_has_a_cosine_for_its_fundamental_and_odd_harmonics():
    terms = np.fft.rfft(van_der_pol_cycle(np.arange(512) / 512 * 2 * np.pi), norm="forward") * 2
    assert terms[:3] == pytest.approx([0, 1, 0], abs=0.01)
    assert abs(terms[3]) > 0.25


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_seeded_and_has_its_snr(kind):
    first, again, other = (simulate(kind, n_channels=2, seed=seed).samples for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    assert not np.allclose(*first)
    clean = simulate(kind, seed=1, snr=np.inf).samples[0]
    assert clean.std() / (first[0] - clean).std() == pytest.approx(3)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("lineal", {}, "linear"),
        ("noise", {"mi": 1}, "takes no"),
        ("linear", {"mi": -1}, "mi cannot be"),
        ("linear", {"snr": np.nan}, "snr cannot be"),
        ("linear", {"fast_hz": "gamma"}, "fast_hz cannot be"),
        ("linear", {"fast_hz": 5}, "not above the slow"),
        ("linear", {"fs_hz": 128}, "cannot carry"),
        ("two-bands", {"fs_hz": 128}, "cannot carry"),
        ("linear", {"duration_s": 1e9}, "too long"),
        ("neural-mass", {"bursts": "top"}, "peak"),
    ],
)
def test_bad_input_is_explained(kind, options, message):
    with pytest.raises(StreampacError, match=message):
        simulate(kind, **options)
