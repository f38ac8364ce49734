"""What raw timestamps reveal: lost samples, clock jumps and the true rate.

A sample's lateness is its stamp less the time that the sample count predicts. Jitter raises the
lateness and gives it back. Lost samples raise it for good, so a gap is a lasting rise in its level.
Everything here is a function of recent stamps alone, whatever chunks they came in.
"""

from dataclasses import dataclass

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.pipeline.quality.levels import median

HISTORY_S = 10.0
"""How much before a window is looked at, to learn what jitter is usual."""

_BLOCK_S = 0.25
_BLOCKS_SMOOTHED = 7
"""A running median over this many levels ignores lateness that is made up within three blocks."""
_POINTS_PER_BLOCK = 256
LONGEST_BURST_S = 1.5
LARGEST_STEP_BACK_S = 0.1
_CLOCK_CORRECTION_S = 0.0015
_SCHEDULING_DELAY_S = 0.02


@dataclass(frozen=True)
class Stamps:
    """Recent stamps with clock jumps taken out, thinned out at high rates."""

    index: Ints
    time_s: Floats
    burst_index: Ints
    """The last sample of each sample's burst: the only one whose stamp is on time."""
    burst_time_s: Floats
    block: int
    """Points to a block."""

    def blocks(self, values: Floats) -> Floats:
        """One row per block, with the last ending at the newest stamp."""
        return values[values.size % self.block :].reshape(-1, self.block)


def spans_gap(times_s: Floats, window_samples: int, fs_hz: float) -> bool:
    """Whether samples are missing, or the clock jumps, within the last `window_samples` stamps."""
    own_s = times_s[-window_samples:]
    steps_s = own_s[1:] - own_s[:-1]
    shortest_s, longest_s = steps_s.min(), steps_s.max()
    if not -LONGEST_BURST_S <= shortest_s <= longest_s <= LONGEST_BURST_S:
        return True
    if longest_s - shortest_s < 0.01 / fs_hz:
        return False
    if counts_samples(steps_s * fs_hz):
        return True
    stamps = read_stamps(times_s, fs_hz)
    first = int(np.searchsorted(stamps.index, times_s.size - window_samples))
    shifts_s, tolerance_s = level_shifts(stamps, first, find_period_s(stamps, fs_hz))
    return bool(shifts_s.max() > tolerance_s or -shifts_s.min() > tolerance_s + LARGEST_STEP_BACK_S)


def measure_rate(times_s: Floats, fs_hz: float) -> float | None:
    """Samples per second, over the seconds without a gap. None until there are three of them."""
    if times_s.size < 3 * fs_hz:
        return None
    period_s = _mean_period_s(read_stamps(times_s, fs_hz))
    return 1 / period_s if period_s else None


def counts_samples(steps: Floats) -> bool:
    """Whether the stamps are a sample counter, in which even one skipped sample is certain."""
    return bool(round(steps.min()) == 1 and np.abs(steps - steps.round()).max() < 0.01)


def read_stamps(times_s: Floats, fs_hz: float) -> Stamps:
    steps_s = np.diff(times_s)
    steps_s[~(np.abs(steps_s) <= LONGEST_BURST_S)] = 1 / fs_hz
    elapsed_s = np.concatenate(([0.0], np.cumsum(steps_s)))
    stride = max(1, int(_BLOCK_S * fs_hz / _POINTS_PER_BLOCK))
    index = np.arange((times_s.size - 1) % stride, times_s.size, stride)
    advances = steps_s >= min(np.abs(steps_s).mean(), 1 / fs_hz) / 4
    ends = np.flatnonzero(advances | (steps_s < -LARGEST_STEP_BACK_S))
    ends = ends if ends.size else index
    # The newest burst may be incomplete, so the one before stands in for it.
    burst_index = ends.repeat(np.diff(ends, prepend=-1))[np.minimum(index, ends[-1])]
    block = max(1, int(_BLOCK_S * fs_hz / stride))
    return Stamps(index, elapsed_s[index], burst_index, elapsed_s[burst_index], block)


def _strides(stamps: Stamps, points: int) -> tuple[Ints, Floats]:
    """The samples and the seconds between bursts that lie this many points apart."""
    counts = np.diff(stamps.burst_index[::points])
    spans_s = np.diff(stamps.burst_time_s[::points])
    return counts[spans_s > 0], spans_s[spans_s > 0]


def _mean_period_s(stamps: Stamps) -> float | None:
    """The time between samples, over the seconds that are within 5% of the median one."""
    counts, spans_s = _strides(stamps, round(1 / _BLOCK_S) * stamps.block)
    if not counts.size:
        return None
    periods_s = spans_s / counts
    usual = np.abs(periods_s / _quantile(periods_s, 0.5) - 1) < 0.05
    return float(spans_s[usual].sum() / counts[usual].sum())


def find_period_s(stamps: Stamps, fs_hz: float) -> float:
    """The time between samples when none is lost.

    Losses lengthen it, so the blocks that went fastest are trusted. But blocks that outrun a
    declared rate which holds in the long run show only jitter.
    """
    counts, spans_s = _strides(stamps, stamps.block)
    short_s = _quantile(spans_s / counts, 0.25) if counts.size else 1 / fs_hz
    mean_s = _mean_period_s(stamps) or 1 / fs_hz
    return mean_s if short_s * fs_hz < 0.995 and abs(mean_s * fs_hz - 1) < 0.015 else short_s


def level_shifts(stamps: Stamps, first: int, period_s: float) -> tuple[Floats, float]:
    """The lasting shift of lateness at each block from point `first` on, and its tolerance."""
    lateness_s = stamps.burst_time_s - stamps.burst_index * period_s
    raw_s = stamps.time_s - stamps.index * period_s
    blocks, raw_blocks = stamps.blocks(lateness_s), stamps.blocks(raw_s)
    levels_s = median(blocks)
    # A step at either end has no level beyond it. It counts once it is more than usual jitter.
    usual_low_s = _quantile(levels_s - blocks.min(axis=1), 0.85)
    usual_high_s = _quantile(raw_blocks.max(axis=1) - levels_s, 0.85)
    head_s = lateness_s[first] + usual_low_s
    tail_s = min(raw_s[-1], max(levels_s[-1], raw_blocks[-1].max() - usual_high_s))
    inside = (lateness_s.size - first) // stamps.block
    course_s = np.concatenate(([head_s], levels_s[-inside:], [tail_s]))
    around = np.arange(course_s.size)[:, None] + np.arange(_BLOCKS_SMOOTHED) - _BLOCKS_SMOOTHED // 2
    course_s = median(course_s.take(around, mode="clip"))
    shifts_s = course_s[2:] - course_s[:-2]
    tolerance_s = _tolerance_s(blocks, period_s, usual_high_s)
    return shifts_s, tolerance_s


def _tolerance_s(lateness_s: Floats, period_s: float, usual_high_s: float) -> float:
    """The largest shift that jitter explains, given lateness by block.

    Frequent losses must not pass for jitter. So it is judged by the calmer blocks, and by how far
    lateness repeatedly falls, which no loss makes it do.
    """
    spread_s = _quantile(np.ptp(lateness_s, axis=1), 0.25)
    fall_s = -np.partition(np.diff(lateness_s.ravel()), 1)[1]
    return float(
        max(
            0.75 * period_s,
            _CLOCK_CORRECTION_S,
            min(_SCHEDULING_DELAY_S, max(6 * fall_s, usual_high_s / 4)),
            1.1 * fall_s,
            1.5 * spread_s,
        )
    )


def _quantile(values: Floats, share: float) -> float:
    """One of the values. For so few, sorting is far quicker than `np.quantile`."""
    return float(np.sort(values)[int(share * (values.size - 1))])
