"""Finds blinks, movement, electrode pops and muscle, and where each begins and ends.

Each quarter second, a segment, is compared with the window's usual one by five measures:

- surge: the power from 4 to 40 Hz;
- bend: how far the segment's straight line departs from those of its neighbours;
- muscle: the lesser rise of two bands, one near 33 Hz and one near 80 Hz;
- hump: how far a tenth of a second lies from the level before and after it, as in a blink;
- hiss: broadband power at higher frequencies, which shows muscle that strong rhythms hide.

Only ratios count. Offset, drift and mains are projected out first, as artefacts hide under them.
Sharp waveforms pass because they recur in most segments, and bursts of one rhythm because they are
neither slow nor broadband. Blinks that are too small for this are faded by `coupling.blink_fading`.
"""

import numpy as np

from streampac.arrays import Bools, Floats, Ints
from streampac.kernels import copy, dot, kernel, kernel_part
from streampac.pipeline.quality.holes import runs
from streampac.pipeline.robust_stats import USUAL, block_sums, quantile, smoothed

_SEGMENT_S = 0.25
_LOWEST_WORKING_RATE_HZ = 250.0
_STRONG_MAINS = 0.25
"""As a share of the power in the steps between samples."""

_SURGE, _BEND, _MUSCLE, _HUMP, _HISS = range(5)
_LIMITS = (8.0, 4.0, 3.0, 4.0, 4.0)
"""For the five measures, as amplitudes in multiples of the usual segment's."""
_RIPPLES_HZ = 120.0
"""A target that reaches higher may be measuring ripples, so hiss is not sought up there."""
_MOVEMENT = 2.0
"""Bend and muscle together imitate coupling, so less of each is enough."""
_MOVEMENT_SEGMENTS = 8
"""How far apart the two may lie."""

_SLOW_OSCILLATION_HZ = 1.0
_SLOW_OSCILLATION_GAIN = 4.0
"""Where slow oscillations are studied, K-complexes are signal: slow measures get higher limits."""

_LEVEL_S = 0.1
"""Whole cycles of both mains frequencies, and about one of theta or alpha."""
_ENVELOPE_S = 0.04
_PEAK = 2.5
_EDGE = 1.0
"""A deflection reaches `_PEAK` times the signal's amplitude, and extends while above `_EDGE`."""
_BURST_PEAK = 9.0
_BURST_EDGE = 3.0
"""The same for a burst, in power of the second difference."""

_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
_USUAL_GAIN = 1.25
"""In clean data, about the median power over its 33rd percentile."""
_QUIETEST_BAND = 1e-3
"""As a share of the main band's power. Below this, a noise-free signal holds only leakage."""
_HISS_BELOW = 0.5
"""Hiss is muscle that strong rhythms hide: where one band reaches the limit, the one below it need
reach only this share. The bands are the two of muscle, and all that lies above them."""


class ArtefactDetector:
    """Holds the bases that all windows of one rate share."""

    def __init__(self, fs_hz: float, scale: float, slowest_hz: float, fastest_hz: float) -> None:
        """`scale` multiplies the limits. The targets reach from `slowest_hz` to `fastest_hz`."""
        self._lag = max(1, int(fs_hz / 1000))
        """In samples: about 1 ms, over which differences show muscle best."""
        seeks_hiss = fs_hz > 4 * _RIPPLES_HZ and fastest_hz <= _RIPPLES_HZ
        self._hiss_lag = self._lag if seeks_hiss else 0
        slow_gain = _SLOW_OSCILLATION_GAIN if slowest_hz < _SLOW_OSCILLATION_HZ else 1.0
        gains = scale * np.array([slow_gain, slow_gain, 1.0, slow_gain, 1.0])
        self._limits = (gains * _LIMITS) ** 2
        self._movement = (gains * _MOVEMENT) ** 2
        self._factor = max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))
        """How many samples are summed into one. A segment holds a whole number of such sums."""
        self._rate_hz = rate_hz = fs_hz / self._factor
        self._length = length = max(1, int(_SEGMENT_S * rate_hz))
        angles = 2 * np.pi * np.outer(_MAINS_HZ[:2], np.arange(length)) / rate_hz
        self._mains = np.concatenate((np.cos(angles), np.sin(angles))) * np.sqrt(2 / length)
        top_hz = min(92.0, rate_hz / 2)
        bases = (
            _band_basis(length, rate_hz, 4.0, 40.0, drift_degree=1),
            _band_basis(length, rate_hz, 24.0, 42.0, drift_degree=3),
            _band_basis(length, rate_hz, top_hz - 24.0, top_hz, drift_degree=3),
        )
        # The rows are padded with zeros to a multiple of the SIMD width.
        self._basis = np.pad(np.vstack((*bases, _line_basis(length))), ((0, 0), (0, -length % 16)))
        self._stops = np.cumsum([0, *map(len, bases)])

    def rows_with_any(self, rows: Floats) -> list[int]:
        """Which of these channels have an artefact."""
        return self._flag(rows)[0]

    def find(self, samples: Floats, *, narrow: bool) -> Bools | None:
        """The samples of the artefacts themselves, or of their whole segments. None without any."""
        found, ((slow, fast),) = self._flag(samples[None])
        if not found:
            return None
        if narrow:
            return self._narrow_down(samples, slow, fast)
        slow[[0, -1]] = slow[[1, -2]]  # The outermost segments show only in their neighbours' bend.
        return _to_samples(slow | fast, self._length * self._factor, samples.size)

    def strong_mains_hz(self, samples: Floats) -> float | None:
        """The mains frequency, if it is strong enough to hide the signal. NaN is passed over."""
        length = self._length
        sums = block_sums(samples, self._factor)
        segments = np.diff(sums)[: (sums.size - 1) // length * length].reshape(-1, length)
        segments[np.isnan(segments)] = 0
        parts = np.square(self._mains @ segments.T)
        with np.errstate(invalid="ignore"):
            shares = (parts[:2] + parts[2:]) / np.vecdot(segments, segments)
        usual = [quantile(share, USUAL) for share in shares]
        return _MAINS_HZ[usual.index(max(usual))] if max(usual) > _STRONG_MAINS else None

    def _flag(self, rows: Floats) -> tuple[list[int], Bools]:
        ratios = _ratios(rows, self._basis, self._stops, self._length, self._factor, self._hiss_lag)
        return _stand_out(ratios, self._limits, self._movement)

    def _narrow_down(self, samples: Floats, slow: Bools, fast: Bools) -> Bools:
        """The artefacts' samples in these segments, of which the last ends with the samples."""
        factor, rate_hz, length = self._factor, self._rate_hz, self._length
        skipped = samples.size - slow.size * length * factor
        signal = block_sums(samples[skipped:], factor)
        found = np.zeros(signal.size, dtype=np.bool_)
        if slow.any():
            level = smoothed(signal, round(_LEVEL_S * rate_hz))
            amplitude = quantile(signal.reshape(-1, length).std(axis=1), USUAL)
            for start, stop in runs(_with_neighbours(slow | fast)) * length:
                away = np.abs(level[start:stop] - _line_across(level, start, stop, length))
                found[start:stop] |= _grown(away, _PEAK * amplitude, _EDGE * amplitude)
        if fast.any():
            lag, used = self._lag, samples[skipped:]
            second = np.zeros(used.size)
            second[lag:-lag] = used[2 * lag :] - 2 * used[lag:-lag] + used[: -2 * lag]
            power = smoothed(block_sums(second**2, factor), round(_ENVELOPE_S * rate_hz))
            usual = quantile(power.reshape(-1, length).mean(axis=1), USUAL)
            for start, stop in runs(_with_neighbours(fast)) * length:
                size = power[start:stop]
                found[start:stop] |= _grown(size, _BURST_PEAK * usual, _BURST_EDGE * usual)
        return _to_samples(found, factor, samples.size)


@kernel
def _stand_out(ratios: Floats, limits: Floats, movement: Floats) -> tuple[list[int], Bools]:
    """The rows with an artefact; and for each row, the segments with a slow and with a fast one."""
    found, n = [], ratios.shape[2]
    flags = np.zeros((len(ratios), 2, n), dtype=np.bool_)
    for row in range(len(ratios)):
        own, slow, fast = ratios[row], flags[row, 0], flags[row, 1]
        for i in range(n):
            slow[i] = own[_BEND, i] > limits[_BEND] or own[_HUMP, i] > limits[_HUMP]
            for kind in (_SURGE, _MUSCLE, _HISS):
                fast[i] |= own[kind, i] > limits[kind]
        for i in range(n):
            for j in range(max(i - _MOVEMENT_SEGMENTS, 0), min(i + _MOVEMENT_SEGMENTS + 1, n)):
                if own[_BEND, i] > movement[_BEND] and own[_MUSCLE, j] > movement[_MUSCLE]:
                    slow[i] = fast[j] = True
        if flags[row].any():
            found.append(row)
    return found, flags


def _to_samples(flags: Bools, length: int, n_samples: int) -> Bools:
    """From blocks that end with the samples. The few before the first block go with it."""
    counts = np.full(flags.size, length)
    counts[0] += n_samples - flags.size * length
    return np.repeat(flags, counts)


def _with_neighbours(flags: Bools) -> Bools:
    return np.convolve(flags, np.ones(3))[1:-1] > 0


def _line_across(level: Floats, start: int, stop: int, length: int) -> Floats:
    """From the segment before to the one after; flat, if there is only one of them."""
    sides = [
        side
        for side in (level[max(0, start - length) : start], level[stop : stop + length])
        if side.size
    ]
    ends = [side.sum() / side.size for side in sides] or [np.median(level)]
    slope = (ends[-1] - ends[0]) / (stop - start + length - 1)
    return np.asarray(ends[0] + slope * (np.arange(stop - start) + length // 2))


def _grown(size: Floats, peak: float, edge: float) -> Bools:
    """The stretches above `edge` that reach `peak`."""
    flags = size > edge
    for start, stop in runs(flags).tolist():
        flags[start:stop] = size[start:stop].max() > peak
    return flags


def _band_basis(
    length: int, rate_hz: float, low_hz: float, high_hz: float, drift_degree: int
) -> Floats:
    """Rows that span a band but are blind to drift and mains, scaled to give mean power."""
    time_s = (np.arange(length) + 0.5) / rate_hz
    ramp = np.linspace(-1, 1, length)
    nuisances = [ramp**degree for degree in range(drift_degree + 1)]
    for hz in (hz for hz in _MAINS_HZ if hz < rate_hz / 2):
        cosine, sine = np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)
        nuisances += [cosine, sine, ramp * cosine, ramp * sine]  # Ramps allow for detuning.
    blind = np.linalg.qr(np.transpose(nuisances)).Q
    all_hz = np.arange(length) * rate_hz / (2 * length)
    band = np.cos(2 * np.pi * np.outer(time_s, all_hz[(all_hz >= low_hz) & (all_hz <= high_hz)]))
    shapes, kept, _ = np.linalg.svd(band - blind @ (blind.T @ band), full_matrices=False)
    return np.ascontiguousarray(shapes.T[kept > 0.5 * np.sqrt(length / 2)] / np.sqrt(length))


def _line_basis(length: int) -> Floats:
    """Two rows, which give a segment's level and its tilt."""
    ramp = np.arange(length) - (length - 1) / 2
    return np.array(
        [np.ones(length) / length, ramp / np.sqrt(length * max(float(ramp @ ramp), 1.0))]
    )


@kernel
def _ratios(rows: Floats, basis: Floats, stops: Ints, length: int, factor: int, lag: int) -> Floats:
    """Power over the usual, of shape (rows, 5, segments), in the order of `_LIMITS`.

    A segment is `length` sums of `factor` samples, and the last one ends with the samples. `basis`
    spans the main, lower and upper band between `stops`, and then the line. NaN spoils a row.
    """
    n, skipped = divmod(rows.shape[1], length * factor)
    ratios, work = np.empty((len(rows), 5, n)), np.empty((7, n))
    power, low, high, hiss = work[0], work[1], work[2], work[3]
    bends, mean_humps, largest_humps = work[4], work[5], work[6]
    totals, padded = np.empty(n * length + 1), np.zeros(basis.shape[1])
    weights = np.empty((n, len(basis)))
    for row in range(len(rows)):
        segments = block_sums(rows[row, skipped:], factor).reshape(n, length)
        _project(segments, basis, padded, weights)
        for band in range(3):
            for i in range(n):
                own = weights[i, stops[band] : stops[band + 1]]
                work[band, i] = dot(own, own)
        _bend_power(weights, bends)
        _hump_power(segments, totals, mean_humps, largest_humps)
        _hiss_power(rows[row], factor * length, lag, hiss)
        usual_power = _USUAL_GAIN * quantile(power, USUAL)
        usual_bend = usual_power + 2 * _USUAL_GAIN * quantile(bends[1:-1], USUAL)
        usual_hump = usual_power + 2 * _USUAL_GAIN * quantile(mean_humps[1:-1], USUAL)
        usual_hiss = _USUAL_GAIN * quantile(hiss, USUAL) + 1e-300
        usual_low = _USUAL_GAIN * quantile(low, USUAL) + _QUIETEST_BAND * usual_power
        usual_high = _USUAL_GAIN * quantile(high, USUAL) + _QUIETEST_BAND * usual_power
        for i in range(n):
            rises = low[i] / usual_low, high[i] / usual_high, hiss[i] / usual_hiss
            ratios[row, _SURGE, i] = power[i] / usual_power
            ratios[row, _BEND, i] = bends[i] / usual_bend if 0 < i < n - 1 else 0.0
            ratios[row, _MUSCLE, i] = min(rises[0], rises[1])
            ratios[row, _HUMP, i] = largest_humps[i] / usual_hump
            ratios[row, _HISS, i] = max(
                min(rises[0] / _HISS_BELOW**2, rises[1]), min(rises[1] / _HISS_BELOW**2, rises[2])
            )
    return ratios


@kernel_part
def _project(segments: Floats, basis: Floats, padded: Floats, weights: Floats) -> None:
    for segment in range(len(segments)):
        copy(segments[segment], padded[: segments.shape[1]])
        for shape in range(len(basis)):
            weights[segment, shape] = dot(padded, basis[shape])


@kernel_part
def _bend_power(weights: Floats, power: Floats) -> None:
    """How far each inner segment's straight line departs from those of its two neighbours."""
    for i in range(1, power.size - 1):
        level = weights[i - 1, -2] - 2 * weights[i, -2] + weights[i + 1, -2]
        tilt = weights[i - 1, -1] - 2 * weights[i, -1] + weights[i + 1, -1]
        power[i] = (level * level + tilt * tilt) / 4


@kernel_part
def _hump_power(segments: Floats, totals: Floats, means: Floats, largest: Floats) -> None:
    """How far the level of a tenth of a second lies from those 0.3 s before and after it.

    Each segment's mean and largest. A blink that straddles two segments bends neither much.
    """
    n_segments, length = segments.shape
    totals[0] = total = 0.0
    for segment in range(n_segments):
        means[segment] = largest[segment] = 0.0
        values, running = segments[segment], totals[segment * length + 1 :]
        for i in range(length):
            total += values[i] - segments[0, 0]
            running[i] = total
    width, apart = max(1, round(0.4 * length)), round(1.2 * length)
    stride = max(1, width // 2)
    for i in range(apart, segments.size - apart - width, stride):
        around = (
            totals[i - apart + width]
            - totals[i - apart]
            + totals[i + apart + width]
            - totals[i + apart]
        )
        power = ((totals[i + width] - totals[i] - around / 2) / width) ** 2
        segment = (i + width // 2) // length
        means[segment] += power * stride / length
        largest[segment] = max(largest[segment], power)


@kernel_part
def _hiss_power(samples: Floats, length: int, lag: int, power: Floats) -> None:
    """Of the fourth difference, which leaves little below 150 Hz. Zero, with a lag of 0."""
    for segment in range(power.size):
        start = samples.size - (power.size - segment) * length
        a, b, c = samples[start:], samples[start + lag :], samples[start + 2 * lag :]
        d, e = samples[start + 3 * lag :], samples[start + 4 * lag :]
        total = 0.0
        for i in range(length - 4 * lag if lag else 0):
            total += (a[i] + e[i] - 4 * (b[i] + d[i]) + 6 * c[i]) ** 2
        power[segment] = total
