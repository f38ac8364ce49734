"""The thread that waits for each trigger's moment, and sends it then or never."""

import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from streampac.messages import Command, Trigger, TriggerState, TriggerStatus
from streampac.pipeline.listener import Listener
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.triggers.path import TriggerPath
from streampac.service.listeners import Listeners
from streampac.service.triggers.clock import TRUSTED_SKEW_S, SourceClock
from streampac.service.triggers.rig import RigDelay
from streampac.settings import Settings
from streampac.stream import Chunk, Marker

MOST_LATE_S = 0.005
_MOST_LATE_CYCLES = 15 / 360
"""A thread never wakes quite on time. Past the lesser of these two, the moment has gone."""
_FINE_WAIT_S = 0.02
"""On Windows only `time.sleep` is finer than 16 ms, and it cannot be cut short."""
_WARN_FOR_S = 10.0

TOO_LATE = (
    "Triggers are dropped: their samples came up to {ms:.0f} ms too late. Have the source send "
    "smaller chunks, or raise lead under [trigger]."
)
TOO_BUSY = "Triggers are dropped: this computer was too busy to send them on time. Relieve it."
TOO_SOON = (
    "Triggers are dropped: by this computer's clock they come sooner than min_interval. Check the "
    "source's timestamps, or replay at --speed 1."
)


class TriggerSender:
    """The receiver calls `follow`, `missing`, `push` and `interrupt`; any thread the rest."""

    def __init__(self, settings: Settings, outputs: Sequence[Listener]) -> None:
        self._settings = settings.trigger
        marker = settings.trigger.marker
        self._reports = [marker] if marker else settings.blank.markers
        self._outputs = [Listeners([output]) for output in outputs]
        self._path: TriggerPath | None = None
        self._clock = SourceClock(1.0)
        self._rig = RigDelay(settings.trigger.delay)
        self._due: SimpleQueue[tuple[Trigger, float] | None] = SimpleQueue()
        self._closed = threading.Event()
        self._commanding = threading.Lock()
        self._paused = False
        self._most_late_s = MOST_LATE_S
        self._shortfall_s = 0.0
        self._sent_s = -math.inf
        self._warning = "", -math.inf

    def attach(self, pipeline: Pipeline) -> None:
        """On each connection, while the receiver waits."""
        slow_hz = pipeline.plan.targets[self._settings.target or ""].slow.centre_hz
        self._most_late_s = min(MOST_LATE_S, _MOST_LATE_CYCLES / slow_hz)
        with self._commanding:
            self._path = pipeline.detach_triggers()
            if self._path and self._paused:
                self._path.command(Command(action="pause"))

    def follow(self, speed: float) -> None:
        """Samples of a new connection come next."""
        self._clock = SourceClock(speed)

    @property
    def missing(self) -> int:
        """Samples until the next decision."""
        assert self._path
        return self._path.missing

    def push(self, chunk: Chunk, skew_s: float) -> None:
        """Current samples, just in, whose stamps are `skew_s` behind the clock."""
        assert self._path
        clock, newest_s = self._clock, float(chunk.times_s[-1])
        clock.hear(newest_s, time.perf_counter(), skew_s)
        for trigger in self._path.push(chunk):
            due_s, now_s = clock.local_s(trigger.t - self._settings.delay), time.perf_counter()
            if due_s < now_s:
                self._note_shortfall((now_s - due_s) * clock.speed)
            # Samples from the future mean that the clock has jumped.
            is_sound = clock.local_s(newest_s) < now_s + 2 * TRUSTED_SKEW_S
            self._due.put((trigger, due_s if is_sound and due_s >= now_s else -math.inf))

    def interrupt(self) -> None:
        """Cancels those that wait. The next samples do not follow on from the last."""
        if self._path:
            self._path.interrupt()

    def take_decided(self) -> list[Trigger]:
        """Since the last call. The analysis blanks them, as they may yet be sent."""
        return self._path.outcomes.take_to_blank() if self._path else []

    def heed(self, item: Command | Marker) -> None:
        if isinstance(item, Command):
            self._command(item)
        else:
            self._mark(item)

    def status(self) -> TriggerStatus:
        outcomes = self._path.outcomes if self._path else None
        delay_ms, jitter_ms = self._rig.measured_ms()
        return TriggerStatus(
            sent=outcomes.n_sent if outcomes else 0,
            dropped=outcomes.n_dropped if outcomes else 0,
            delay_ms=delay_ms,
            jitter_ms=jitter_ms,
            paused=self._paused,
        )

    def warning(self) -> str | None:
        text, since_s = self._warning
        return text if time.perf_counter() - since_s < _WARN_FOR_S else None

    def close(self) -> None:
        """None is sent from now on."""
        self._closed.set()
        self._due.put(None)

    def run(self, settled: Callable[[Trigger, TriggerState], None]) -> None:
        """Until it is closed."""
        while item := self._due.get():
            trigger, due_s = item
            self._wait_until(due_s)
            settled(trigger, "sent" if self._send(trigger, due_s) else "dropped")
        self._rig.report()

    def _command(self, command: Command) -> None:
        with self._commanding:
            if command.action in ("pause", "resume"):
                self._paused = command.action == "pause"
            if self._path:
                self._path.command(command)
                if self._paused:
                    self._path.outcomes.withdraw()

    def _mark(self, marker: Marker) -> None:
        if self._path:
            self._path.mark(marker)
        if marker.text in self._reports and self._clock.speed == 1:
            self._rig.note_marker(self._clock.of_marker_s(marker.t))

    def _wait_until(self, due_s: float) -> None:
        if (left_s := due_s - time.perf_counter()) > _FINE_WAIT_S:
            self._closed.wait(left_s - _FINE_WAIT_S)
        if not self._closed.is_set() and (left_s := due_s - time.perf_counter()) > 0:
            time.sleep(left_s)

    def _send(self, trigger: Trigger, due_s: float) -> bool:
        assert self._path
        now_s, last_s = time.perf_counter(), due_s + self._most_late_s
        if math.isfinite(last_s) and now_s > last_s:
            self._warning = TOO_BUSY, now_s
        may_go = now_s <= last_s and not self._closed.is_set() and self._is_spaced(now_s)
        if not self._path.settle(trigger, on_time=may_go):
            return False
        self._sent_s = now_s
        self._rig.note_sent(now_s)
        # Each output may lose the processor to another thread, so the later ones get more time.
        for output in self._outputs:
            if time.perf_counter() <= last_s + MOST_LATE_S:
                output.tell(functools.partial(_offer, trigger, last_s + MOST_LATE_S))
        return True

    def _is_spaced(self, now_s: float) -> bool:
        """By this machine's clock, as stamps can outrun it. No replay's speed hurries a box."""
        speed = 1.0 if self._settings.serial else self._clock.speed
        if now_s - self._sent_s >= self._settings.min_interval / speed - MOST_LATE_S:
            return True
        self._warning = TOO_SOON, now_s
        return False

    def _note_shortfall(self, shortfall_s: float) -> None:
        self._shortfall_s = max(shortfall_s, self._shortfall_s if self.warning() else 0.0)
        text = TOO_LATE.format(ms=math.ceil(1000 * self._shortfall_s))
        self._warning = text, time.perf_counter()


def _offer(trigger: Trigger, expires_s: float, output: Listener) -> None:
    output.send_trigger(trigger, expires_s)
