"""Where a blink that is too small to be an artefact is found, and faded out of the slow wave.

A blink is a slow deflection with a burst of muscle activity on its flank, so it is real coupling,
but not the brain's. A headset sees some thirty a minute. To leave them all out, as
`quality.blinks_and_muscle` does with large ones, would make most windows invalid. Instead the slow
wave is set to zero around each. A fit to that wave ignores the blink, and its p is unbiased, since
the slow band alone decides what is faded.
"""

import math

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.spectra import quick_size
from streampac.kernels import energy, kernel, magnitude, sum_of
from streampac.settings import Plan

_BLINK_HZ, _RHYTHM_HZ, _TOP_HZ = 1.0, 4.0, 14.0
"""A blink's spectrum is strongest between the first two, and has died away by the third."""
_FADED_HZ = 20.0
"""Everything up to here is faded, so that no edge is cut into a slow band."""
_USUAL_RANK = 0.35
"""The quantile that is the usual amplitude. It is low, as blinks may fill half of a window."""
_CLEAR_SIZE, _CLEAR_SLOWNESS = 3.75, 0.7
"""A clear blink's amplitude over the usual one, and its amplitude below 4 Hz over that above.
Gaussian noise is so large for 0.2% of the time, and a burst of theta or alpha is never so slow."""
_LEAST_SIZE, _LEAST_SLOWNESS = 2.0, 0.2
"""The same for what else is faded in a window with a clear blink. Where the eyes move there are
also half blinks and saccades, which cannot be told from the background one by one."""
_RHYTHMIC = 0.45
"""With less power than this below 4 Hz, over that above, a window is ruled by theta or alpha, and
only its clear blinks are faded."""
_MARGIN_S = 0.12
"""To each side. The muscle moves before the lid does."""
_EDGE_S = 0.4
"""So near a window's end, drift looks like a blink. It is faded, but lowers no threshold."""


def can_imitate(slow_hz: float) -> bool:
    """Whether blinks reach a slow band that starts here, and can be told from its rhythm."""
    return _RHYTHM_HZ <= slow_hz < _TOP_HZ - 1


class BlinkFader:
    """For the first `n_bins` of the plan's spectra. `artefact_scale` multiplies a blink's sizes."""

    def __init__(self, plan: Plan, n_bins: int) -> None:
        window_s, self._scale = plan.window_s, float(plan.settings.artefact_scale)
        hz = np.arange(math.floor(_FADED_HZ * window_s) + 1) / window_s
        # A gentle lower edge, or what drift leaves at the window's ends would ring all through it.
        self._gain = np.clip(hz[:n_bins] / _BLINK_HZ - 0.5, 0, 1).astype(np.complex128)
        self._bands = self._gain * (np.digitize(hz[:n_bins], (_RHYTHM_HZ, _TOP_HZ)) == [[0], [1]])
        self._n_times = quick_size(1.25 * len(hz))
        self._margin = round(_MARGIN_S / window_s * self._n_times)
        self._edge = round(min(_EDGE_S / window_s, 0.1) * self._n_times)

    def __call__(self, bins: Complexes) -> tuple[Complexes, Floats]:
        """Spectra for the slow phase alone, and the share of each window that is not faded out.

        `bins` has shape (channels, bins). A channel without blinks comes back unchanged.
        """
        stop = len(self._gain)
        waves = np.fft.ifft(bins[:, None, :stop] * self._bands, self._n_times)
        fading, unfaded = _fading(waves, self._scale, self._margin, self._edge)
        if rows := [row for row, share in enumerate(unfaded.tolist()) if share < 1]:
            waves = np.fft.ifft(bins[rows, :stop] * self._gain, self._n_times)
            bins = bins.copy()
            bins[rows, :stop] -= np.fft.fft(waves * fading[rows])[:, :stop]
        return bins, unfaded


@kernel
def _fading(waves: Complexes, scale: float, margin: int, edge: int) -> tuple[Floats, Floats]:
    """1 within `margin` samples of a blink, a half on the next, and 0 elsewhere; and 1 - its mean.

    Each row of `waves` holds the part below `_RHYTHM_HZ` and the part above.
    """
    n_rows, _, n_times = waves.shape
    fading, unfaded, size = np.zeros((n_rows, n_times)), np.ones(n_rows), np.empty(n_times)
    for row in range(n_rows):
        low, high = waves[row, 0], waves[row, 1]
        for t in range(n_times):
            size[t] = magnitude(low[t] + high[t])
        # Most windows hold nothing large enough, which a count shows sooner than a sort.
        small, rank, n_small = size.max() / (_CLEAR_SIZE * scale), int(_USUAL_RANK * n_times), 0
        for t in range(n_times):
            n_small += size[t] <= small
        if n_small <= rank:
            continue
        usual = scale * np.sort(size)[rank]
        least, slowness = _CLEAR_SIZE * usual, _CLEAR_SLOWNESS
        is_rhythmic = energy(low) < _RHYTHMIC * energy(high)
        for t in range(edge, 0 if is_rhythmic else n_times - edge):
            if size[t] > least and abs(low[t]) > slowness * abs(high[t]):
                least, slowness = _LEAST_SIZE * usual, _LEAST_SLOWNESS
                break
        for t in range(n_times):
            if size[t] > least and abs(low[t]) > slowness * abs(high[t]):
                for at in range(max(t - margin - 1, 0), min(t + margin + 2, n_times)):
                    fading[row, at] = max(fading[row, at], 1.0 if abs(at - t) <= margin else 0.5)
        unfaded[row] = 1 - sum_of(fading[row]) / n_times
    return fading, unfaded
