"""The pipeline that files and live streams share."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from streampac import limits, messages
from streampac.errors import StreampacError
from streampac.pipeline.feedback.trainer import Trainer
from streampac.pipeline.hops import Hop, HopAnalyzer, warm_up
from streampac.pipeline.montage import make_montage
from streampac.pipeline.triggers.decider import Decider
from streampac.pipeline.windows import Window, Windower
from streampac.settings import Plan, Settings, make_plan
from streampac.stored.baselines import Baseline
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.timebase.sample_times import Timebase
from streampac.version import __version__


class Pipeline:
    """Chunks in, updates out. The same samples give the same updates however they are chunked.

    `feed` does everything. A caller with deadlines takes its three steps apart: `push`, `assess`
    and `complete`. `complete` changes nothing but the evidence map, so those two may run on any
    thread at any time. No two other calls may overlap.

    Parameters
    ----------
    total_samples : int or None
        A file's length, which a window of `all` needs.
    plan : Plan or None
        In place of the one that the settings give.
    baseline, sham
        A baseline in place of the baseline period, and an earlier run's feedback to show.
    triggers : bool
        False for a caller that has triggers of its own, live or recorded, and calls `blank`.
    evidence_maps : bool
        False for a caller that never reads `evidence_map`, which is then not gathered.
    """

    def __init__(
        self,
        settings: Settings,
        info: StreamInfo,
        *,
        total_samples: int | None = None,
        plan: Plan | None = None,
        baseline: Baseline | None = None,
        sham: Sequence[messages.Feedback] | None = None,
        triggers: bool = True,
        evidence_maps: bool = True,
    ) -> None:
        self._settings = settings
        self._total_samples = total_samples
        self._given_plan = plan
        self._evidence_maps = evidence_maps
        self._trainer: Trainer | None = None
        self.timebase: Timebase
        self.triggers = Decider(settings) if triggers and settings.trigger.target else None
        self.on_trigger: Callable[[messages.Trigger], object] = lambda _: None
        """Called from `push` with each trigger as it is decided, before any window is cut."""
        self._connect(info, None)
        if settings.feedback.target:
            self._trainer = Trainer(self.plan, self.channels, baseline, sham)
        self._known_baseline = self.baseline
        self._driving = [self._trainer.channel] if self._trainer else []
        """The channels of feedback and triggers, which stay the same across reconnections."""
        if settings.trigger.target:  # Also where the caller has the triggers.
            self._driving.append(settings.trigger.channel or self.channels[0])

    def feed(self, chunk: Chunk) -> list[messages.Update]:
        """The updates of every window that ends in this chunk, by hop and then by channel."""
        hops = (self.assess(window) for window in self.push(chunk))
        return [update for hop in hops for update in self.complete(hop)]

    def push(
        self, chunk: Chunk, *, newest_only: bool = False, is_last: bool = False
    ) -> Iterator[Window]:
        """The windows that end in this chunk. The chunk is stored as they are taken: take all.

        With `newest_only` all but the last are skipped, which shows as a jump in `seq`. Triggers
        go by what was assessed so far, so assess each window before taking the next.

        A chunk with a source's own stamps goes through the timebase first, which may hold some
        samples back until the next chunk, unless this one `is_last`.
        """
        if not (timed := self._timed(chunk, is_last)):
            return
        if not self.triggers or newest_only:
            yield from self._windower.push(timed, newest_only=newest_only)
            return
        # Triggers and windows take turns, as they do live.
        while timed.times_s.size:
            piece, timed = timed.part(0, self._windower.missing), timed.part(self._windower.missing)
            for due in self.triggers.push(piece):
                self.on_trigger(due.trigger)
            while self.triggers.outcomes.to_blank:
                self.blank(self.triggers.outcomes.to_blank.popleft().t)
            yield from self._windower.push(piece)

    def flush(self) -> Window | None:
        """The window that ends at the newest sample, between two hops. None if the last one did."""
        return self._windower.flush()

    def assess(self, window: Window, pool: Executor | None = None) -> Hop:
        """Every channel's quality, targets and feedback, and the triggers since the last."""
        hop = self.analyzer.assess(window, pool, self._driving)
        if self._trainer:
            hop = replace(hop, updates=self._trainer.apply(hop.updates, hop.bins, pool))
        if self.triggers:
            updates = self.triggers.apply(hop.updates, hop.window, self.feedback_channel)
            hop = replace(hop, updates=updates)
        return hop

    def complete(
        self, hop: Hop, rows: Sequence[int] | None = None, pool: Executor | None = None
    ) -> list[messages.Update]:
        """Every channel's update, with maps for these rows; by default for all."""
        return self.analyzer.complete(hop, rows, pool)

    def evidence_map(self, row: int) -> messages.EvidenceMap | None:
        """This channel's map over the horizon. None without a `live` map, or under `rules = 1`."""
        return self.analyzer.evidence_map(row)

    def interrupt(self) -> None:
        """The source stalled or restarted: end any reward and fill the buffer afresh."""
        if held_back := self.timebase.finish():
            list(self._windower.push(held_back, newest_only=True))
        self._windower.restart()
        self.timebase = Timebase(self.plan.fs_hz)
        self.analyzer.interrupt()
        if self.triggers:
            self.triggers.interrupt()
        if self._trainer:
            self._trainer.withdraw()

    def reconnect(self, info: StreamInfo) -> None:
        """Interrupt, and go on with a source whose rate or channels may differ.

        If the settings do not fit that source, this raises and the old one stays in place.
        """
        self.interrupt()
        self._connect(info, self._windower)

    def command(self, command: messages.Command) -> None:
        """Takes effect from the next window that is assessed."""
        if self._trainer:
            self._trainer.command(command)
        if self.triggers:
            self.triggers.command(command)

    def mark(self, marker: Marker) -> None:
        """Counts from the next window that is cut, whether or not its samples have come."""
        if marker.text in self._settings.blank.markers:
            self._windower.blank(marker.t, marker.text)
        if self.triggers:
            self.triggers.mark(marker)

    def blank(self, t: float) -> None:
        """Leave out `[blank] span` around a stimulus, from the next window that is cut."""
        self._windower.blank(t)

    def warm_up(self) -> None:
        """Compile or load every kernel, so that the first window is as quick as the rest."""
        warm_up(self._settings)

    def take_new_baseline(self) -> Baseline | None:
        """The baseline, once, after it was collected. One that was given is not new."""
        baseline, known = self.baseline, self._known_baseline
        self._known_baseline = baseline
        return None if baseline is known else baseline

    @property
    def next_seq(self) -> int:
        return self._windower.next_seq

    @property
    def baseline(self) -> Baseline | None:
        """None until the feedback channel's baseline is complete."""
        return self._trainer.baseline if self._trainer else None

    @property
    def feedback_channel(self) -> str | None:
        """The channel whose feedback is shown."""
        return self._trainer.channel if self._trainer else None

    def meta(self) -> messages.Meta:
        plan = self.plan
        return messages.Meta(
            schema=messages.SCHEMA,
            version=__version__,
            stream=self._stream,
            fs_hz=plan.fs_hz,
            window_s=plan.window_s,
            hop_s=self._settings.hop,
            channels=self.channels,
            slow_hz=plan.slow_hz,
            fast_hz=plan.fast_hz,
            targets={
                name: messages.TargetBands(slow_hz=target.slow, fast_hz=target.fast)
                for name, target in plan.targets.items()
            },
            feedback_target=self._settings.feedback.target,
            feedback_channel=self.feedback_channel,
            settings=self._settings.model_dump(mode="json"),
        )

    def _timed(self, chunk: Chunk, is_last: bool) -> Chunk | None:
        if chunk.times_s.ndim != 1 or chunk.samples.shape != (self._n_rows, chunk.times_s.size):
            raise StreampacError(
                f"A chunk has samples of shape {chunk.samples.shape} and times of shape "
                f"{chunk.times_s.shape}. Give ({self._n_rows}, n) samples and (n,) times."
            )
        self._windower.blanks_stamps = chunk.timing is None
        return self.timebase.push(chunk, is_last=is_last) if chunk.timing is None else chunk

    def _connect(self, info: StreamInfo, earlier: Windower | None) -> None:
        fs_hz = self._settings.fs or info.fs_hz
        plan = self._given_plan or make_plan(self._settings, fs_hz, self._total_samples)
        montage = make_montage(self._settings, info)
        channels = tuple(montage.channels)
        limits.check_size(max(len(montage.source_rows), len(channels)), plan.fs_hz, plan.window_s)
        analyzer = HopAnalyzer(plan, montage, evidence_maps=self._evidence_maps)
        if self.triggers:
            self.triggers.connect(plan, montage, info)
        if self._trainer:
            self._trainer.connect(plan, channels)
        self.plan, self.montage, self.channels = plan, montage, channels
        self.analyzer = analyzer
        self.timebase = Timebase(plan.fs_hz)
        self._stream = info.name
        self._n_rows = len(info.labels)
        self._windower: Windower = Windower(plan, montage.source_rows, earlier)
