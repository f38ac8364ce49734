"""Windows that cover a whole recording, to its last sample, for evidence to be gathered from."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from streampac import limits
from streampac.errors import StreampacError
from streampac.offline.pieces import find_pieces, usual_length
from streampac.offline.progress import Progress
from streampac.pipeline.hops import Hop, HopAnalyzer
from streampac.pipeline.montage.derivations import make_montage
from streampac.pipeline.windows.window import Window
from streampac.pipeline.windows.windower import Windower
from streampac.settings import Plan, Settings, make_plan
from streampac.sources.files import Recording
from streampac.stream import Chunk


class Sweep:
    """Windows overlap by half, whatever the hop, and never reach from one trial into the next.

    They shrink to the trials if those are shorter. `triggers_s` are blanked like the markers.
    """

    def __init__(
        self, recording: Recording, settings: Settings, triggers_s: Iterable[float] = ()
    ) -> None:
        self._recording = recording
        self._pieces = find_pieces(recording)
        self.plan = plan = _fitted_plan(settings, recording.info.fs_hz, self._pieces)
        montage = make_montage(settings, recording.info)
        self.channels = tuple(montage.channels)
        n_rows = max(len(montage.source_rows), len(self.channels))
        limits.check_size(n_rows, plan.fs_hz, plan.window_s)
        self.analyzer = HopAnalyzer(plan, montage)
        self._windower = Windower(plan, len(recording.info.labels), montage.source_rows, 0)
        blanked = settings.blank.markers
        markers_s = (
            [each.t for each in recording.markers if each.text in blanked] if blanked else []
        )
        self._blanks_s = deque(sorted([*markers_s, *triggers_s]))

    def hops(self, progress: Progress, pool: Executor | None = None) -> Iterator[Hop]:
        """To be taken once."""
        for piece in self._pieces:
            self._windower.restart()
            self.analyzer.interrupt()
            for window, stop in self._windows(piece):
                yield self.analyzer.assess(window, pool)
                progress.reach(stop / self._recording.n_samples)

    def _windows(self, piece: range) -> Iterator[tuple[Window, int]]:
        """The plan's hop is one sample, so a window can end anywhere and `seq` says where."""
        length, first_seq = self.plan.window_samples, self._windower.next_seq
        if len(piece) < self.plan.settings.min_usable * length:
            return
        first_stop, start = min(piece.start + length, piece.stop), piece.start
        for stop in [*range(first_stop, piece.stop, math.ceil(length / 2)), piece.stop]:
            chunk = self._recording.read(start, stop)
            if len(piece) < length:
                chunk = _padded(chunk, length, self.plan.fs_hz)
            self._blank_until(float(np.fmax.reduce(chunk.times_s)))
            self._windower.next_seq = first_seq + stop - first_stop
            (window,) = self._windower.push(chunk)
            yield window, stop
            start = stop

    def _blank_until(self, t: float) -> None:
        earliest_s, _ = self.plan.settings.blank.span or (0.0, 0.0)
        while self._blanks_s and self._blanks_s[0] + min(0, earliest_s) <= t:
            self._windower.blank(self._blanks_s.popleft())


def _fitted_plan(settings: Settings, fs_hz: float, pieces: list[range]) -> Plan:
    changes = {
        "window": "all",  # Under which a fault at a window's end counts no more than any other.
        "hop": 0.0,
        "horizon": "all",
        "rules": Settings().rules,
        "profile": "live",
        "surrogates": 0,
    }
    plan = make_plan(settings, fs_hz, pieces[-1].stop)
    slowest_hz = min([*plan.slow_hz, *(target.slow.low_hz for target in plan.targets.values())])
    least = math.ceil(fs_hz * max(limits.MIN_WINDOW_S, 2 / slowest_hz))
    if (longest := max(map(len, pieces))) < plan.settings.min_usable * least:
        raise StreampacError(
            f"Its longest trial or stretch without a gap lasts {longest / fs_hz:.3g} s, and "
            f"coupling at {slowest_hz:g} Hz needs {least / fs_hz:.3g} s. Cut longer trials, or "
            "give the continuous recording and choose the spans under [conditions]."
        )
    return replace(
        plan,
        settings=settings.model_copy(update=changes),
        window_samples=min(plan.window_samples, max(least, usual_length(pieces))),
        targets={name: t.model_copy(update={"measures": ()}) for name, t in plan.targets.items()},
    )


def _padded(chunk: Chunk, length: int, fs_hz: float) -> Chunk:
    """With missing samples before it."""
    missing = length - chunk.times_s.size
    samples = np.pad(chunk.samples, [(0, 0), (missing, 0)], constant_values=np.nan)
    earlier_s = chunk.times_s[0] + np.arange(-missing, 0) / fs_hz
    return Chunk(samples, np.concatenate([earlier_s, chunk.times_s]))
