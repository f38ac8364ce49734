"""A recorded run as an input to `analyze`.

Its samples are analysed again with the hops, commands and stimuli that the monitor had, which gives
the same updates. Another release's results may differ, so its updates are read back instead.
"""

import itertools
import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace

from streampac.build_pipeline import make_pipeline
from streampac.errors import StreampacError
from streampac.messages import Command, Update
from streampac.offline.driver import Cue, Input, Schedule, Step, check_length, drive
from streampac.pipeline.windows import Window
from streampac.settings import Settings
from streampac.sources.files import Recording, open_as_set
from streampac.stored.runs import Run
from streampac.stream import Marker
from streampac.text import printable
from streampac.version import __version__

log = logging.getLogger(__name__)

_HOP_SETTINGS = ("fs", "window", "hop")
"""A hop's number means what it did live only while these are as recorded."""
_READ_BACK = (
    "Its updates, window by window, are the recorded ones, read from the file. A summary or "
    f"evidence map is computed from its samples by this version ({__version__}). Give any setting "
    "to have the updates computed that way too."
)
_COMPUTED = (
    f"As a setting was given, it is analysed by this version ({__version__}), so its updates and "
    "rewards may differ from the recorded ones. Give no setting to have those."
)


class RecordedRun(Input):
    """Analysed with the run's own settings, and those that were given on top."""

    def __init__(self, path: Path, given: Settings) -> None:
        self._run = run = Run(path)
        if not run.segments:
            raise StreampacError(f"The run {path} holds no samples. It ended before any arrived.")
        recorded = run.settings
        if "rules" not in run.header.settings:  # The run is older than that setting.
            recorded = recorded.model_copy(update={"rules": Settings().rules})
        self.name, self.settings = str(path), recorded.overridden(given)
        self.stimuli_s = [each.t for each in run.triggers() if each.state == "sent"]
        self._parts = [Recording(each.info, each.n_samples, each.read) for each in run.segments]
        self._longest = max(self._parts, key=lambda each: each.n_samples / each.info.fs_hz)
        self._is_excerpt = self.settings.start is not None or self.settings.stop is not None
        self._is_unchanged = self.settings == recorded and "map" not in given.model_fields_set
        if (release := run.header.streampac) != __version__:
            self.is_read_back = not given.model_fields_set
            origin = _READ_BACK if self.is_read_back else _COMPUTED
            self.note = f"This run was recorded by streampac {printable(release)}. {origin}"
            log.warning("%s", self.note)

    @cached_property
    def recording(self) -> Recording:  # type: ignore[override]
        """The samples for the summary. If the rate or the channels change, the longest part."""
        lengths_s: defaultdict[object, float] = defaultdict(float)
        for each in self._run.segments:
            lengths_s[each.fs_hz, each.labels] += each.n_samples / each.fs_hz
        longest = 1 + list(lengths_s).index(max(lengths_s, key=lengths_s.__getitem__))
        part = self.settings.select or str(longest)
        if len(lengths_s) > 1:
            log.warning(
                "The run changes its rate or channels. Only part %s of %d is summed up: choose "
                "another with --select.",
                printable(part),
                len(lengths_s),
            )
        return open_as_set(self._run.folder, self.settings.model_copy(update={"select": part}), ())

    @property
    def markers(self) -> Sequence[Marker]:
        """Those of the whole run, whatever its parts, and of an `events` file."""
        own = [Marker(e.t, e.text) for e in self._run.events() if e.kind == "marker"]
        added = self.recording.markers if self.settings.events else ()
        return list(dict.fromkeys([*own, *added]))

    @property
    def extent_s(self) -> tuple[float, float]:
        """Of the whole run, unless `start` or `stop` choose from a part of it."""
        if self._is_excerpt:
            return super().extent_s
        return self._parts[0].time_s(0), self._parts[-1].time_s(self._parts[-1].n_samples - 1)

    def steps(self, pool: Executor | None = None, *, maps: bool = True) -> Iterator[Step]:
        return self._read_back() if self.is_read_back else self._computed(pool, maps=maps)

    def _read_back(self) -> Iterator[Step]:
        run, longest = self._run, self._longest
        if not (n_hops := len(run.hops())):
            raise StreampacError(
                f"The run {self.name} holds no updates. To analyse its samples, give a setting, "
                "such as a shorter --window."
            )
        meta = make_pipeline(self.settings, longest.info, longest.n_samples).meta()
        meta = replace(meta, version=run.header.streampac)
        hops = itertools.groupby(run.updates(), lambda update: update.seq)
        for number, (_, updates) in enumerate(hops, 1):
            yield Step(meta, list(updates), number / n_hops)

    def _computed(self, pool: Executor | None, *, maps: bool) -> Iterator[Step]:
        """Analyse the samples. Live triggers depended on timing, so they are taken from the record.

        Under another `[trigger]` table the pipeline decides its own. The real ones are blanked
        either way.
        """
        run, settings, longest = self._run, self.settings, self._longest
        check_length(self.name, longest.n_samples, settings.fs or longest.info.fs_hz, settings)
        are_recorded = bool(settings.trigger.target) and settings.trigger == run.settings.trigger
        info = run.segments[0].info
        pipeline = make_pipeline(settings, info, longest.n_samples, triggers=not are_recorded)
        from_s, to_s = self.extent_s if self._is_excerpt else (-math.inf, math.inf)
        pending: deque[Update] = deque()
        if are_recorded:
            with_triggers = (each for each in run.updates() if each.triggers or each.landings)
            pending.extend(replace(u, targets={}, pairs=()) for u in with_triggers if u.t >= from_s)
        hops, numbered_until_s = self._recorded_hops()

        def skips(window: Window) -> bool:
            start_s = window.t - pipeline.plan.window_s + 1.5 / pipeline.plan.fs_hz
            was_skipped = window.t <= numbered_until_s and window.seq not in hops
            return was_skipped or start_s < from_s or window.t > to_s

        cues = self._cues(last_seq=max(hops, default=-1))
        mapped = hops if self._is_unchanged else {}
        reconnects = [index for index, each in enumerate(run.segments) if each.cause == "connect"]
        schedule = Schedule(self._parts, cues, skips, mapped, reconnects)
        for _, step in drive(pipeline, schedule, pool, maps=maps):
            now = step.updates[0]
            while pending and (
                pending[0].seq <= now.seq if now.seq in hops else pending[0].t <= now.t
            ):
                _add_triggers(step.updates, pending.popleft())
            yield step

    def _recorded_hops(self) -> tuple[dict[int, frozenset[str]], float]:
        """The hops that the monitor analysed, and the time up to which their numbers still hold."""
        run = self._run
        is_same = all(getattr(self.settings, k) == getattr(run.settings, k) for k in _HOP_SETTINGS)
        if not (hops := run.hops() if is_same else {}):
            return {}, -math.inf
        causes = [each.cause for each in run.segments]
        if "loss" not in causes:
            return hops, math.inf
        whole = self._parts[: causes.index("loss")]
        until_s = whole[-1].time_s(whole[-1].n_samples - 1) if whole else -math.inf
        last_seq = max((each.seq for each in run.updates() if each.t <= until_s), default=-1)
        log.warning(
            "The recorder lost samples after hop %d, so later windows differ from the recorded "
            "ones.",
            last_seq,
        )
        return {seq: mapped for seq, mapped in hops.items() if seq <= last_seq}, until_s

    def _cues(self, last_seq: int) -> list[Cue]:
        """Markers, stimuli and commands. Up to `last_seq` each comes at its recorded hop."""
        run = self._run
        commands = [
            (event.t, Command(action=event.kind))
            for event in run.events()
            if event.kind in ("restart_baseline", "pause", "resume")
        ]
        seqs = itertools.chain((each.seq for each in run.commands()), itertools.repeat(None))
        taken = {Marker(each.t, each.text): each.seq for each in run.taken_markers()}
        cues = [
            *(Cue(marker.t, marker, taken.get(marker)) for marker in self.markers),
            *(Cue(each.t, None, each.seq) for each in run.triggers() if each.state == "decided"),
            *(Cue(*command, seq) for command, seq in zip(commands, seqs, strict=False)),
        ]
        return [c if c.seq is None or c.seq <= last_seq else Cue(c.t, c.what) for c in cues]


def _add_triggers(updates: list[Update], recorded: Update) -> None:
    """Add recorded triggers to their channel's update, or to the first if it is not analysed."""
    row = next((row for row, each in enumerate(updates) if each.channel == recorded.channel), 0)
    updates[row] = replace(
        updates[row],
        triggers=updates[row].triggers + recorded.triggers,
        landings=updates[row].landings + recorded.landings,
    )
