"""Windows that cover a whole recording, to its last sample, for evidence to be gathered from."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from streampac import limits
from streampac.errors import StreampacError
from streampac.messages import EvidenceMap
from streampac.offline.markers import latest_stimulus_s
from streampac.offline.pieces import find_pieces, usual_length
from streampac.offline.progress import Progress
from streampac.pipeline.blocks import spread
from streampac.pipeline.evidence.maps import MapGatherer
from streampac.pipeline.hops import Hop, HopAnalyzer
from streampac.pipeline.montage.derivations import make_montage
from streampac.pipeline.windows.window import Window
from streampac.pipeline.windows.windower import Windower
from streampac.settings import Plan, Settings
from streampac.sources.files import Recording
from streampac.stream import Chunk


class Sweep:
    """Windows overlap by half, whatever the hop, and never reach from one trial into the next.

    They shrink to the trials if those are shorter. `triggers_s` are blanked like the markers.
    """

    def __init__(
        self,
        recording: Recording,
        plan: Plan,
        triggers_s: Iterable[float] = (),
        *,
        with_maps: bool = False,
    ) -> None:
        self._recording = recording
        self._pieces = find_pieces(recording)
        self.plan = plan = _fitted(plan, self._pieces)
        settings = plan.settings
        self._maps = MapGatherer(plan) if with_maps and plan.slow_hz else None
        montage = make_montage(settings, recording.info)
        self.channels = tuple(montage.channels)
        n_rows = max(len(montage.source_rows), len(self.channels))
        limits.check_size(n_rows, plan.fs_hz, plan.window_s)
        self._analyzer = HopAnalyzer(plan, montage)
        self._windower = Windower(plan, len(recording.info.labels), montage.source_rows, 0)
        blanked = settings.blank.markers
        markers_s = (
            [each.t for each in recording.markers if each.text in blanked] if blanked else []
        )
        self._blanks_s = deque(sorted([*markers_s, *triggers_s]))

    def hops(self, progress: Progress, pool: Executor | None) -> Iterator[Hop]:
        """To be taken once."""
        for piece in self._pieces:
            self._windower.restart()
            self._analyzer.interrupt()
            for window, stop in self._windows(piece):
                hop = self._analyzer.assess(window, pool)
                spread(
                    partial(self._add_to_map, hop), list(hop.spectra) if self._maps else [], pool
                )
                yield hop
                progress.reach(stop / self._recording.n_samples)

    def maps(self) -> dict[str, EvidenceMap | None]:
        """By channel, from the hops so far."""
        maps, rows = self._maps, enumerate(self.channels)
        return {name: maps.map(row, name, 0) if maps else None for row, name in rows}

    def _add_to_map(self, hop: Hop, row: int) -> None:
        if self._maps:
            spectra, index = hop.spectra[row]
            self._maps.add(row, spectra.bins[index], hop.screened.holes.get(row), hop.findings)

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
            due_s = latest_stimulus_s(chunk, self.plan.settings)
            while self._blanks_s and self._blanks_s[0] <= due_s:
                self._windower.blank(self._blanks_s.popleft())
            self._windower.next_seq = first_seq + stop - first_stop
            (window,) = self._windower.push(chunk)
            yield window, stop
            start = stop


def _fitted(plan: Plan, pieces: list[range]) -> Plan:
    changes = {
        "window": "all",  # Under which a fault at a window's end counts no more than any other.
        "hop": 0.0,
        "horizon": "all",
        "rules": Settings().rules,
        "profile": "live",
    }
    settings, fs_hz = plan.settings, plan.fs_hz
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
        is_live=False,
        window_samples=min(plan.window_samples, max(least, usual_length(pieces))),
        targets={name: t.model_copy(update={"measures": ()}) for name, t in plan.targets.items()},
    )


def _padded(chunk: Chunk, length: int, fs_hz: float) -> Chunk:
    """With missing samples before it."""
    missing = length - chunk.times_s.size
    samples = np.pad(chunk.samples, [(0, 0), (missing, 0)], constant_values=np.nan)
    earlier_s = chunk.times_s[0] + np.arange(-missing, 0) / fs_hz
    return Chunk(samples, np.concatenate([earlier_s, chunk.times_s]))
