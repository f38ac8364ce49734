"""What a running monitor tells its outputs."""

import logging
import time
from collections.abc import Callable, Sequence

from streampac.messages import Event, EvidenceMap, Meta, Status, Trigger, TriggerState, Update
from streampac.pipeline.windows import Window
from streampac.stream import Chunk, StreamInfo

log = logging.getLogger(__name__)

_FAILING_FOR_S = 10.0


class Listener:
    """Override what you need. Calls come on the event loop, so none may block or take long.

    An output is an async context manager besides. Entering it binds its ports, or raises a
    `StreampacError`; leaving it flushes and closes.
    """

    def health(self) -> dict[str, str]:
        """This output's entry in `Status.outputs`."""
        return {}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        """The source was found, or found again. Its rate and channels may have changed."""

    def on_chunk(self, chunk: Chunk) -> None:
        """Raw samples with their true times, exactly as the pipeline gets them."""

    def on_feedback(self, updates: Sequence[Update]) -> None:
        """What `on_targets` gets next. No output's targets hold up another's feedback."""

    def on_targets(self, updates: Sequence[Update]) -> None:
        """One hop's targets and feedback on every channel, before any map is computed."""

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        """The same hop, complete. The window has one row per update, after the montage."""

    def on_evidence_map(self, evidence_map: EvidenceMap) -> None:
        """One channel's, when it has changed. A few follow each `on_updates`."""

    def on_status(self, status: Status) -> None:
        """At every change of state, and at least once a second.

        In any state but `running` there is no current value: withdraw a standing reward.
        """

    def on_event(self, event: Event) -> None:
        """A marker, a note, a command that took effect, or a warning."""

    def send_trigger(self, trigger: Trigger, expires_s: float) -> None:
        """Now or never, and not after `expires_s` by `time.perf_counter`.

        This call alone comes on another thread, and must not wait for the event loop.
        """

    def on_trigger(self, trigger: Trigger, state: TriggerState) -> None:
        """For the record. A trigger is blanked from the hop that follows its `decided`."""


class Listeners:
    """Tells every output. One that raises is reported, and told on: it may yet end a reward."""

    def __init__(self, listeners: Sequence[Listener]) -> None:
        self._listeners = listeners
        self._failed_s: dict[str, float] = {}

    def tell(self, call: Callable[[Listener], object]) -> None:
        for listener in self._listeners:
            try:
                call(listener)
            except Exception:
                name = type(listener).__name__.lower()
                if name not in self._failed_s:
                    log.exception(
                        "The output %s failed. The others go on. Please report this:", name
                    )
                self._failed_s[name] = time.monotonic()

    def health(self) -> dict[str, str]:
        found: dict[str, str] = {}
        self.tell(lambda listener: found.update(listener.health()))
        since_s = time.monotonic() - _FAILING_FOR_S
        return found | {name: "failing" for name, at_s in self._failed_s.items() if at_s > since_s}
