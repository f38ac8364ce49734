"""The closed forms, against simulating the waves."""

import numpy as np
import pytest
from scipy.signal import hilbert

from streampac.coupling.canonical import Canonical, _forward_share, discriminators, intermodulations

TIMES_S = np.arange(4000) / 4000


@pytest.mark.parametrize("phase_deg", [0, 90, -135])
def test_depth_and_phase_are_those_of_the_envelope(phase_deg):
    slow_phase = 2 * np.pi * 7 * TIMES_S + 1
    envelope = 0.2 * (1 + 0.8 * np.cos(slow_phase - np.radians(phase_deg)))
    wave = np.cos(slow_phase) + envelope * np.cos(2 * np.pi * 60 * TIMES_S + 2)
    form = Canonical(7, 60, *2 * np.fft.rfft(wave, norm="forward")[[7, 60, 67, 53]])
    assert (form.mi, form.phase_deg) == pytest.approx((0.4, phase_deg), abs=1e-9)
    assert np.abs(form.fast_wave(TIMES_S)) == pytest.approx(envelope)
    assert (form.slow_wave(TIMES_S) + form.fast_wave(TIMES_S)).real == pytest.approx(wave)


@pytest.mark.parametrize("size", [0.01, 0.1, 0.3])
def test_the_forward_share_matches_its_twin(size):
    hz, phasors = np.array([7, 60, 67, 53]), np.array([1j, size, 0.4j * size, -0.3 * size])
    wave = (phasors @ np.exp(2j * np.pi * hz[:, None] * TIMES_S)).real
    twin = np.mean(np.diff(np.unwrap(np.angle(hilbert(wave)))) >= 0)
    steps = np.exp(2j * np.pi * hz / 4000)
    assert _forward_share(phasors, steps, 3999) == pytest.approx(twin, abs=1e-3)


@pytest.mark.parametrize(
    ("slow", "sideband", "is_within"),
    [(1, 0.1, True), (0.2, 0.1, False), (1, 0.03, False), (1, 2, False)],
)
def test_the_bounds(slow, sideband, is_within):
    assert Canonical(7, 60, slow, 0.2, sideband, sideband).within_bounds == is_within


def test_the_discriminator_matches_its_definition():
    mi, carrier = np.random.default_rng(0).random((2, 12))
    mi_row, carrier_row = (np.pad(values, (0, 59)) for values in (mi, carrier))
    twin = np.sign(carrier_row / carrier_row.std() - mi_row / mi_row.std())[:12]
    assert discriminators(np.zeros(len(mi), int), mi, carrier, 71).tolist() == twin.tolist()


@pytest.mark.parametrize(
    ("signs", "rejected"),
    [
        ("..-...+...-..", "..x.......x.."),
        ("..+...-...+..", "..x.......x.."),
        ("......+...-..", "............."),
        ("---.+++.---..", "xxx.....xxx.."),
        ("---.+-+.---..", "xxx.....xxx.."),
    ],
)
def test_sidebands_are_told_by_alternating_signs(signs, rejected):
    row = np.array(["-.+".index(sign) - 1 for sign in signs])
    found = intermodulations(4, np.arange(50.0, 63), row) & (row != 0)
    assert "".join(".x"[int(each)] for each in found) == rejected
