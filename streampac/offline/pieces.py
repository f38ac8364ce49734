"""Where a recording was cut: between trials, blocks, or the two sides of a long gap."""

import functools
from itertools import pairwise

import numpy as np

from streampac.sources.files import Recording

_SHORTEST_CUT_S = 1.0
"""A shorter gap is a fault within a window, which is fitted around."""
_MOST_IN_SHORTER = 0.1


def find_pieces(recording: Recording) -> list[range]:
    """The samples from each cut to the next. Found by bisection, which reads little."""

    @functools.cache
    def lateness_s(sample: int) -> float:
        return float(recording.read(sample, sample + 1).times_s[0]) - sample / recording.info.fs_hz

    cuts, spans = [], [(0, recording.n_samples - 1)]
    while spans:
        first, last = spans.pop()
        if not abs(lateness_s(last) - lateness_s(first)) >= _SHORTEST_CUT_S:
            continue
        if last - first == 1:
            cuts.append(last)
        else:
            spans += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return [range(*edges) for edges in pairwise([0, *sorted(cuts), recording.n_samples])]


def usual_length(pieces: list[range]) -> int:
    """The greatest length such that nine tenths of the samples lie in pieces at least as long."""
    lengths = np.sort([len(piece) for piece in pieces])
    return int(lengths[np.argmax(lengths.cumsum() > _MOST_IN_SHORTER * lengths.sum())])
