"""The pipeline that files and live streams share."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from streampac import limits
from streampac.messages import (
    SCHEMA,
    Command,
    EvidenceMap,
    Feedback,
    Meta,
    TargetBands,
    Trigger,
    Update,
)
from streampac.pipeline.feedback.trainer import Trainer
from streampac.pipeline.hops import Hop, HopAnalyzer, warm_up
from streampac.pipeline.montage.derivations import make_montage
from streampac.pipeline.triggers.path import TriggerPath
from streampac.pipeline.triggers.wiring import make_wiring
from streampac.pipeline.windows.window import Window
from streampac.pipeline.windows.windower import Windower
from streampac.settings import Plan, Settings, make_plan
from streampac.stored.baselines import Baseline
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.version import __version__

_RATE_TOLERANCE = 0.02


class Pipeline:
    """Chunks in, updates out. The same samples give the same updates however they are chunked.

    `feed` does everything. A caller with deadlines takes its three steps apart: `push`, `assess`
    and `complete`. `complete` changes nothing but the evidence map, so those two may run on any
    thread at any time. No two other calls may overlap.

    `total_samples` is a file's length, which a window of `all` needs. `baseline` takes the place
    of the baseline period, and `sham` is an earlier run's feedback, to be shown in this one.
    """

    def __init__(
        self,
        settings: Settings,
        info: StreamInfo,
        *,
        total_samples: int | None = None,
        baseline: Baseline | None = None,
        sham: Sequence[Feedback] | None = None,
        plan: Plan | None = None,
    ) -> None:
        self._given_plan = plan
        self._settings = settings
        self._total_samples = total_samples
        self._trainer: Trainer | None = None
        self._triggers: TriggerPath | None = None
        self._drives_triggers = True
        self.on_trigger: Callable[[Trigger], object] = lambda _: None
        """Called from `push` with each trigger as it is decided, before any window is cut."""
        self._connect(info, first_seq=0)
        if settings.feedback.target:
            self._trainer = Trainer(self.plan, self.channels, baseline, sham)
        self._known_baseline = self.baseline

    def feed(self, chunk: Chunk) -> list[Update]:
        """The updates of every window that ends in this chunk, by hop and then by channel."""
        hops = (self.assess(window) for window in self.push(chunk))
        return [update for hop in hops for update in self.complete(hop)]

    def push(self, chunk: Chunk, *, newest_only: bool = False) -> Iterator[Window]:
        """The windows that end in this chunk. The chunk is stored as they are taken: take all.

        With `newest_only` all but the last are skipped, which shows as a jump in `seq`. Triggers
        go by what was assessed so far, so assess each window before taking the next.
        """
        for piece in self._hop_by_hop(chunk) if self._triggers and not newest_only else [chunk]:
            self._trigger_on(piece)
            self._n_buffered += piece.times_s.size
            yield from self._windower.push(piece, newest_only=newest_only)

    def flush(self) -> Window | None:
        """The window that ends at the newest sample, unless the last one did. Interrupt next."""
        return self._windower.flush()

    def detach_triggers(self) -> TriggerPath | None:
        """For a caller that sends triggers live, and gives the path each chunk before `push`.

        From now on that caller also gives the path its markers, commands and interruptions, and
        settles and blanks each of its triggers.
        """
        self._drives_triggers = False
        return self._triggers

    def assess(self, window: Window, pool: Executor | None = None) -> Hop:
        """Every channel's quality, targets and feedback, and the triggers since the last."""
        hop = self.analyzer.assess(window, pool)
        if self._trainer:
            hop = replace(hop, updates=self._trainer.apply(hop.updates, hop.bins, pool))
        if self._triggers:
            shown = self._trainer.channel if self._trainer else None
            hop = replace(hop, updates=self._triggers.apply(hop.updates, shown))
        return hop

    def complete(
        self, hop: Hop, rows: Sequence[int] | None = None, pool: Executor | None = None
    ) -> list[Update]:
        """Every channel's update, with maps for these rows; by default for all."""
        return self.analyzer.complete(hop, rows, pool)

    def evidence_map(self, row: int) -> EvidenceMap | None:
        """This channel's map over the horizon. None without a `live` map, or under `rules = 1`."""
        return self.analyzer.evidence_map(row)

    def interrupt(self) -> None:
        """The source stalled or restarted: end any reward and fill the buffer afresh."""
        self._windower.restart()
        self._n_buffered, self._first_seq = 0, self.next_seq
        self.analyzer.interrupt()
        if self._triggers and self._drives_triggers:
            self._triggers.interrupt()
        if self._trainer:
            self._trainer.withdraw()

    def reconnect(self, info: StreamInfo) -> None:
        """Interrupt, and go on with a source whose rate or channels may differ.

        If the settings do not fit that source, this raises and the old one stays in place.
        """
        self.interrupt()
        self._connect(info, self.next_seq)

    def command(self, command: Command) -> None:
        """Takes effect from the next window that is assessed."""
        if self._trainer:
            self._trainer.command(command)
        if self._triggers and self._drives_triggers:
            self._triggers.command(command)

    def mark(self, marker: Marker) -> None:
        """Counts from the next window that is cut, whether or not its samples have come."""
        if marker.text in self._settings.blank.markers:
            self._windower.blank(marker.t)
        if self._triggers and self._drives_triggers:
            self._triggers.mark(marker)

    def blank(self, t: float) -> None:
        """Leave out `[blank] span` around a stimulus, from the next window that is cut."""
        self._windower.blank(t)

    def warm_up(self) -> None:
        """Compile or load every kernel, so that the first window is as quick as the rest."""
        warm_up(self._settings)
        if self._triggers:
            self._triggers.warm_up()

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
    def measured_fs_hz(self) -> float | None:
        """The rate according to recent timestamps; None for the first few seconds."""
        return self._windower.measured_fs_hz()

    @property
    def rate_warning(self) -> str | None:
        """What to tell the user while the timestamps contradict the rate in use."""
        measured_hz = self.measured_fs_hz
        if measured_hz is None or abs(measured_hz / self.plan.fs_hz - 1) <= _RATE_TOLERANCE:
            return None
        return (
            f"The timestamps show {measured_hz:.0f} samples a second, not {self.plan.fs_hz:g}. "
            "Unless samples are being lost, every frequency is off by that ratio: "
            f"give the true rate with --fs {measured_hz:.0f}."
        )

    def meta(self) -> Meta:
        plan = self.plan
        return Meta(
            schema=SCHEMA,
            version=__version__,
            stream=self._stream,
            fs_hz=plan.fs_hz,
            window_s=plan.window_s,
            hop_s=self._settings.hop,
            channels=self.channels,
            slow_hz=plan.slow_hz,
            fast_hz=plan.fast_hz,
            targets={
                name: TargetBands(slow_hz=target.slow, fast_hz=target.fast)
                for name, target in plan.targets.items()
            },
            feedback_target=self._settings.feedback.target,
            feedback_channel=self._trainer.channel if self._trainer else None,
            settings=self._settings.model_dump(mode="json"),
        )

    def _hop_by_hop(self, chunk: Chunk) -> Iterator[Chunk]:
        """Cut at each window's end, so that triggers and windows take turns as they do live."""
        samples, times_s = chunk.samples, chunk.times_s
        if times_s.ndim != 1 or samples.shape != (self._n_rows, times_s.size):
            list(self._windower.push(chunk))  # Which says what is wrong.
        while times_s.size:
            n = self.plan.window_end(self.next_seq - self._first_seq) - self._n_buffered
            yield Chunk(samples[:, :n], times_s[:n])
            samples, times_s = samples[:, n:], times_s[n:]

    def _trigger_on(self, chunk: Chunk) -> None:
        if not (self._triggers and self._drives_triggers):
            return
        for trigger in self._triggers.push(chunk, settled=True):
            self.on_trigger(trigger)
        for trigger in self._triggers.outcomes.take_to_blank():
            self.blank(trigger.t)

    def _connect(self, info: StreamInfo, first_seq: int) -> None:
        fs_hz = self._settings.fs or info.fs_hz
        plan = self._given_plan or make_plan(self._settings, fs_hz, self._total_samples)
        montage = make_montage(self._settings, info)
        channels = tuple(montage.channels)
        limits.check_size(max(len(montage.source_rows), len(channels)), plan.fs_hz, plan.window_s)
        hops = HopAnalyzer(plan, montage)
        wiring = None
        if self._settings.trigger.target:
            wiring = make_wiring(plan, montage, self._triggers.channel if self._triggers else None)
        if self._trainer:
            self._trainer.connect(plan, channels)
        if wiring and self._triggers:
            self._triggers.connect(wiring)
        elif wiring:
            self._triggers = TriggerPath(self._settings, wiring)
        self.plan = plan
        self.channels = channels
        self._stream = info.name
        self.analyzer = hops
        self._n_rows = len(info.labels)
        self._n_buffered, self._first_seq = 0, first_seq
        self._windower: Windower = Windower(plan, len(info.labels), montage.source_rows, first_seq)
