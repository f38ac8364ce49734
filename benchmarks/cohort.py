"""Many people's recordings, made into cases whose answer is known.

Shifting a recording's fast part against its slow part leaves real noise without coupling.
Modulating that part by the slow phase gives real noise with known coupling.
"""

import numpy as np
from scipy import ndimage, signal

from streampac.arrays import Complexes, Floats


def analytic(samples: Floats, fs_hz: float, low_hz: float, high_hz: float) -> Complexes:
    """One band's analytic signal, by a zero-phase filter."""
    band = signal.butter(2, [low_hz, high_hz], "band", fs=fs_hz, output="sos")
    return np.asarray(signal.hilbert(signal.sosfiltfilt(band, samples)))


def part(data: Floats, fs_hz: float, low_hz: float, high_hz: float = np.inf) -> Floats:
    """One band. The ends are mirrored, so that they add no edge."""
    both = np.concatenate([data, data[..., ::-1]], -1)
    hz = np.fft.rfftfreq(both.shape[-1], 1 / fs_hz)
    gain = np.clip((hz - low_hz) / 2 + 0.5, 0, 1) * np.clip((high_hz - hz) / 2 + 0.5, 0, 1)
    return np.fft.irfft(np.fft.rfft(both) * gain)[..., : data.shape[-1]]


def shifted(fast: Floats, rng: np.random.Generator) -> Floats:
    """Rolled by a fifth to four fifths of its length."""
    n = fast.shape[-1]
    return np.roll(fast, rng.integers(n // 5, 4 * n // 5), -1)


def blinking(data: Floats, fs_hz: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Shifted headset recordings whose blinks stay as recorded, and coupling to add to them.

    Each person has four rows, of which the first and the last are at the ears.
    """
    above, inside = part(data, fs_hz, 22), np.zeros(data.shape)
    for first in range(0, len(data), 4):
        ears = analytic(data[first] + data[first + 3], fs_hz, 1, 10).real / 2
        peaks, _ = signal.find_peaks(-ears, height=60, prominence=90, distance=60, width=(8, 70))
        inside[first : first + 4, peaks] = 1
    widened = ndimage.maximum_filter1d(inside, int(0.6 * fs_hz))
    inside = ndimage.uniform_filter1d(widened, 13).clip(0, 1)
    below, moved = data - above, shifted(above, rng)
    coupling = 0.3 * np.cos(np.angle(analytic(below, fs_hz, 4, 9))) * part(moved, fs_hz, 35, 90)
    return below + np.sqrt(inside) * above + np.sqrt(1 - inside) * moved, coupling
