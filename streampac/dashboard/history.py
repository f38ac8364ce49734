"""One channel's recent past, in a fixed amount of memory."""

import math
from collections import deque
from dataclasses import dataclass
from typing import get_args

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.messages import INVALID_TARGET, NO_EVIDENCE, Meta, Update, Verdict

VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
AVERAGE_OVER_S = 60.0

_SPAN_S = 120.0
_LEAST_HOPS = 40
_LEAST_WINDOWS = 24
_MOST_ROWS = 480
_MOST_ROWS_IN_ALL = 500_000
"""Over all channels and targets. Beyond it, the history is kept more coarsely."""
_MAP_EVERY_S = 2.0
"""Windows overlap, so the maps in between would add little to the average."""
_SHARED_COLUMNS, _TARGET_COLUMNS = 3, 6
_CODES = {verdict: code for code, verdict in enumerate(VERDICTS)}


@dataclass(frozen=True)
class Course:
    """One target over time, oldest first. Where there was no value, MI and phase are NaN."""

    t: Floats
    reward: Floats
    threshold_mi: Floats
    mi: Floats
    phase_deg: Floats
    verdict: Ints
    """Indices into `VERDICTS`."""
    evidence_mi: Floats
    evidence_low: Floats
    evidence_high: Floats


class History:
    """A ring of target values, and a sample of recent maps."""

    def __init__(self, meta: Meta) -> None:
        self.span_s = max(_SPAN_S, _LEAST_HOPS * meta.hop_s, _LEAST_WINDOWS * meta.window_s)
        self._targets = list(meta.targets)
        affordable = _MOST_ROWS_IN_ALL // max(1, len(meta.channels) * len(meta.targets))
        n_rows = min(_MOST_ROWS, max(_LEAST_HOPS, affordable))
        self._stride = math.ceil(self.span_s / meta.hop_s / n_rows)
        self.step_s = self._stride * meta.hop_s
        self._rows = np.empty((n_rows, _SHARED_COLUMNS + _TARGET_COLUMNS * len(meta.targets)))
        self._count = 0
        self._seq, self._t = -self._stride, math.nan
        self._maps: deque[tuple[float, Floats]] = deque(maxlen=round(AVERAGE_OVER_S / _MAP_EVERY_S))

    def add(self, update: Update) -> None:
        """A hop out of order means that the monitor or its clock began anew, as does this."""
        if update.seq < self._seq or update.t < self._t - self.span_s:
            self._count = 0
            self._maps.clear()
        elif update.seq - self._seq < self._stride:
            return
        elif update.t - self._t > 2 * self.step_s + 1:
            self._append(self._t + self.step_s, None)
        self._append(update.t, update)
        self._seq, self._t = update.seq, update.t
        if update.mapped and update.quality == "ok":
            self._sample_map(update)

    def course(self, target: str) -> Course:
        """All that is kept of one target."""
        kept = np.arange(max(0, self._count - len(self._rows)), self._count) % len(self._rows)
        first = _SHARED_COLUMNS + _TARGET_COLUMNS * self._targets.index(target)
        t, reward, threshold_mi = self._rows[kept, :_SHARED_COLUMNS].T
        mi, phase_deg, verdict, *evidence = self._rows[kept, first : first + _TARGET_COLUMNS].T
        return Course(t, reward, threshold_mi, mi, phase_deg, verdict.astype(np.int64), *evidence)

    def mean_map(self, now: float) -> tuple[Floats, Floats, Floats]:
        """Slow Hz, fast Hz and mean MI. A pair counts as 0 in maps where it was not coupled."""
        maps = [pairs for t, pairs in self._maps if now - t <= AVERAGE_OVER_S]
        slow_hz, fast_hz, mi = np.concatenate([np.empty((0, 3)), *maps]).T
        cells, cell_of = np.unique(slow_hz + 1j * fast_hz, return_inverse=True)
        return cells.real, cells.imag, np.bincount(cell_of, mi) / max(1, len(maps))

    def _append(self, t: float, update: Update | None) -> None:
        """Without an update, a row that breaks the line. numpy stores None as NaN."""
        shown = update and update.feedback
        true = update and (update.true_feedback or update.feedback)
        row = [t, bool(shown and shown.reward), true.threshold_mi if true else None]
        for name in self._targets:
            target = update.targets.get(name, INVALID_TARGET) if update else INVALID_TARGET
            evidence = target.evidence or NO_EVIDENCE
            row += (target.mi, target.phase_deg, _CODES[target.verdict])
            row += (evidence.mi, evidence.mi_low, evidence.mi_high)
        self._rows[self._count % len(self._rows)] = row
        self._count += 1

    def _sample_map(self, update: Update) -> None:
        if not self._maps or update.t - self._maps[-1][0] >= _MAP_EVERY_S:
            coupled = [(p.slow_hz, p.fast_hz, p.mi) for p in update.pairs if p.verdict == "coupled"]
            self._maps.append((update.t, np.array(coupled).reshape(-1, 3)))
