"""The stretches that are left out of a window, and whether enough remains."""

import numpy as np

from streampac.arrays import Bools, Causes, Ints
from streampac.messages import Quality

OK, MARGIN, ARTEFACT, CLIPPED, FLAT, GAP = range(6)
"""Where causes overlap, the later one counts. A margin is left out only to be safe."""
QUALITIES: tuple[Quality, ...] = ("ok", "artefact", "artefact", "clipped", "flat", "gap")

_NEWEST_S = 0.25
_LONGEST_PASSING_S = 0.1


def judge(causes: Causes, fs_hz: float, min_usable: float, *, is_current: bool) -> Quality:
    """A window is invalid if too little is usable, or while a fault that is not brief goes on.

    A whole file is not `is_current`: its end is no more important than the rest.
    """
    if np.count_nonzero(causes) > round((1 - min_usable) * causes.size, 6):
        return _commonest(causes)
    newest = round(_NEWEST_S * fs_hz)
    longest = _LONGEST_PASSING_S * fs_hz
    tail = causes[-(newest + int(longest) + 1) :]
    if not is_current or np.count_nonzero(tail) <= longest:
        return "ok"
    for start, stop in runs(tail > MARGIN).tolist():
        if stop - start > longest and stop > tail.size - newest:
            return _commonest(tail[start:stop])
    return "ok"


def mark(causes: Causes, start: int, stop: int, cause: int, margin: int = 0) -> None:
    """Leave out these samples and a margin on either side, as far as they lie in the window."""
    for reach, code in ((margin, MARGIN), (0, cause)):
        part = causes[max(0, start - reach) : max(0, stop + reach)]
        np.maximum(part, code, out=part)


def merged(*each: Causes | None) -> Causes | None:
    """A new array, if any is given."""
    result = None
    for causes in each:
        if causes is not None:
            result = causes.copy() if result is None else np.maximum(result, causes, out=result)
    return result


def runs(flags: Bools) -> Ints:
    """The start and stop of each run of True: shape (runs, 2)."""
    padded = np.zeros(flags.size + 2, dtype=np.bool_)
    padded[1:-1] = flags
    return np.not_equal(padded[1:], padded[:-1]).nonzero()[0].reshape(-1, 2)


def with_neighbours(flags: Bools, reach: int = 1) -> Bools:
    return np.convolve(flags, np.ones(2 * reach + 1))[reach:-reach] > 0


def _commonest(causes: Causes) -> Quality:
    return QUALITIES[ARTEFACT + np.bincount(causes, minlength=len(QUALITIES))[ARTEFACT:].argmax()]
