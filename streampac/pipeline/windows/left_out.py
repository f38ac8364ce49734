"""What the timestamps and markers say must be left out of all channels of a window."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from streampac.arrays import Causes, Floats
from streampac.pipeline.quality.holes import ARTEFACT, GAP, MARGIN, mark
from streampac.pipeline.windows.losses import Loss


def blanked(times_s: Floats, spans_s: Iterable[tuple[float, float]], fs_hz: float) -> Causes | None:
    """The samples, with these stamps, that lie in any of the spans."""
    times_s = np.where(np.isfinite(times_s), times_s, np.nan)
    # In a burst only the last stamp is on time, and a stamp that steps back is no use at all.
    latest_s = np.fmax.accumulate(times_s)
    index = np.flatnonzero(
        (times_s == latest_s) & np.append(np.diff(latest_s) > 0.25 / fs_hz, True)
    )
    if not index.size:
        return None
    n, beyond_s = times_s.size, times_s.size / fs_hz
    stamps_s = np.concatenate(
        ([times_s[index[0]] - beyond_s], times_s[index], [times_s[index[-1]] + beyond_s])
    )
    places = np.concatenate(([index[0] - n], index, [index[-1] + n]))
    causes = np.zeros(n, dtype=np.uint8)
    for span_s in spans_s:
        start, stop = np.interp(span_s, stamps_s, places).round(6)
        mark(causes, math.floor(start), math.ceil(stop) + 1, ARTEFACT)
    return causes if causes.any() else None


def with_losses(
    samples: Floats, causes: Causes | None, losses: Sequence[Loss]
) -> tuple[Floats, Causes]:
    """The window with room made for the lost samples, which push the oldest ones out.

    Then it spans the time that it should, and rhythms line up across each gap.
    """
    n = samples.shape[1]
    received = np.zeros(n, dtype=np.uint8) if causes is None else causes
    for loss in losses:
        mark(received, loss.before, loss.before, MARGIN, loss.doubt)
    spread_out, left_out = np.full_like(samples, np.nan), np.full(n, GAP, dtype=np.uint8)
    stop, shift = n, 0
    for start, n_lost in [*((loss.before, loss.n_lost) for loss in reversed(losses)), (0, 0)]:
        if (start := max(start, shift)) < stop:
            spread_out[:, start - shift : stop - shift] = samples[:, start:stop]
            left_out[start - shift : stop - shift] = received[start:stop]
        stop, shift = start, shift + n_lost
    return spread_out, left_out
