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
from streampac.coupling.sidebands import energy
from streampac.coupling.verdicts.harmonics import quick_size
from streampac.kernels import kernel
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
    """For spectra of the plan's window length. `artefact_scale` multiplies a blink's sizes."""

    def __init__(self, plan: Plan) -> None:
        window_s, self._scale = plan.window_s, plan.settings.artefact_scale
        hz = np.arange(math.floor(_FADED_HZ * window_s) + 1) / window_s
        # A gentle lower edge, or what drift leaves at the window's ends would ring all through it.
        self._gain = np.clip(hz / _BLINK_HZ - 0.5, 0, 1).astype(np.complex128)
        self._bands = self._gain * (np.digitize(hz, (_RHYTHM_HZ, _TOP_HZ)) == [[[0]], [[1]]])
        self._n_times = quick_size(1.25 * len(hz))
        self._margin = round(_MARGIN_S / window_s * self._n_times)
        self._edge = round(min(_EDGE_S / window_s, 0.1) * self._n_times)

    def __call__(self, bins: Complexes) -> tuple[Complexes, Floats]:
        """Spectra for the slow phase alone, and the share of each window that is not faded out.

        `bins` has shape (channels, bins). A channel without blinks comes back unchanged.
        """
        stop = min(len(self._gain), bins.shape[1])
        low, high = np.fft.ifft(bins[:, :stop] * self._bands[..., :stop], self._n_times)
        size = np.abs(low + high)
        usual = self._scale * np.sort(size)[:, int(_USUAL_RANK * self._n_times)]
        fading = _fading(low, high, size, usual, self._margin, self._edge)
        faded = fading.sum(axis=1)
        if len(rows := np.flatnonzero(faded)):
            waves = np.fft.ifft(bins[rows, :stop] * self._gain[:stop], self._n_times)
            bins = bins.copy()
            bins[rows, :stop] -= np.fft.fft(waves * fading[rows])[:, :stop]
        return bins, 1 - faded / self._n_times


@kernel
def _fading(
    low: Complexes, high: Complexes, size: Floats, usual: Floats, margin: int, edge: int
) -> Floats:
    """1 within `margin` samples of a blink, a half on the next, and 0 elsewhere."""
    n_rows, n_times = size.shape
    fading = np.zeros((n_rows, n_times))
    for row in range(n_rows):
        least, slowness = _CLEAR_SIZE * usual[row], _CLEAR_SLOWNESS
        is_rhythmic = energy(low[row]) < _RHYTHMIC * energy(high[row])
        for t in range(edge, 0 if is_rhythmic else n_times - edge):
            if size[row, t] > least and abs(low[row, t]) > slowness * abs(high[row, t]):
                least, slowness = _LEAST_SIZE * usual[row], _LEAST_SLOWNESS
                break
        for t in range(n_times):
            if size[row, t] > least and abs(low[row, t]) > slowness * abs(high[row, t]):
                for at in range(max(t - margin - 1, 0), min(t + margin + 2, n_times)):
                    fading[row, at] = max(fading[row, at], 1.0 if abs(at - t) <= margin else 0.5)
    return fading
