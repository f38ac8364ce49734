"""What the outputs that close a loop share: they withdraw stale values, and guard their name.

Two monitors that sent under one name to one place would double each stimulus. On this computer a
lock prevents that, which the system releases however a monitor ends. The MQTT and LSL outputs also
look for a monitor on another computer.
"""

import contextlib
import getpass
import hashlib
import math
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import UNSET, UnsetType
from msgspec.structs import asdict, replace

from streampac import messages
from streampac.errors import StreampacError
from streampac.pipeline.listener import Listener
from streampac.stream import StreamInfo

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

ENDS_A_REWARD = ("pause", "restart_baseline")
EVIDENCE_UNITS = {
    "mi": "",
    "phase_deg": "degrees",
    "p": "",
    "mi_low": "",
    "mi_high": "",
    "phase_ci_deg": "degrees",
    "seconds": "seconds",
    "waveform": "",
}
"""The numbers in a target's evidence, in the order in which LSL and OSC send them."""


class ValueSink(Listener, ABC):
    """Sends each hop, and withdraws the last one as soon as the monitor is no longer running."""

    def __init__(self) -> None:
        self._feedback_channel: str | None = None
        self._feedback: messages.FeedbackMessage | None = None
        self._standing: Sequence[messages.Update] = ()

    @abstractmethod
    def send_feedback(self, feedback: messages.FeedbackMessage) -> None:
        """Send what the participant is to be shown."""

    @abstractmethod
    def send_targets(self, updates: Sequence[messages.Update]) -> None:
        """Send one hop, on every channel."""

    def retract(self, standing: Sequence[messages.Update]) -> None:
        """Take back the last hop."""
        self.send_targets([withdrawn(update) for update in standing])

    def on_connect(self, source: StreamInfo, meta: messages.Meta) -> None:
        self.withdraw()
        self._feedback_channel = meta.feedback_channel

    def on_feedback(self, updates: Sequence[messages.Update]) -> None:
        for update in updates:
            if update.feedback and update.channel == self._feedback_channel:
                # A threshold in MI could be held against the true values, and give a sham away.
                fields = asdict(replace(update.feedback, threshold_mi=None))
                self._feedback = messages.FeedbackMessage(**fields, seq=update.seq, t=update.t)
                self.send_feedback(self._feedback)

    def on_targets(self, updates: Sequence[messages.Update]) -> None:
        self._standing = updates
        self.send_targets(updates)

    def by_urgency(
        self, updates: Sequence[messages.Update]
    ) -> tuple[list[messages.Update], list[messages.Update]]:
        """Split a hop into the feedback channel's update, which goes out first, and the others."""
        first = [each for each in updates if each.channel == self._feedback_channel]
        return first, [each for each in updates if each.channel != self._feedback_channel]

    def on_event(self, event: messages.Event) -> None:
        """An operator who stops the feedback does not wait for the next hop."""
        if event.kind in ENDS_A_REWARD and self._feedback and self._feedback.reward:
            self._feedback = replace(self._feedback, reward=False)
            self.send_feedback(self._feedback)

    def on_status(self, status: messages.Status) -> None:
        if status.state != "running":
            self.withdraw()

    def withdraw(self) -> None:
        """Take back what stands. The feedback goes out on every call, in case it was missed."""
        if self._feedback:
            self.send_feedback(replace(self._feedback, z=None, reward=False))
        standing, self._standing = self._standing, ()
        if any(map(_has_values, standing)):
            self.retract(standing)


def number(value: float | UnsetType | None) -> float:
    """NaN for a missing value, for outputs that have no null."""
    return math.nan if value is None or value is UNSET else value


def evidence_numbers(evidence: messages.Evidence) -> list[float]:
    return [number(getattr(evidence, name)) for name in EVIDENCE_UNITS]


def usable_share(update: messages.Update) -> float:
    return math.nan if update.quality == "stale" else float(update.usable)


def withdrawn(update: messages.Update) -> messages.Update:
    """The same hop, now invalid and without a reward. Its triggers are not told twice."""
    shown, true = update.feedback, update.true_feedback
    return replace(
        update,
        quality="stale",
        targets={name: _invalid(target) for name, target in update.targets.items()},
        triggers=(),
        landings=(),
        pairs=(),
        feedback=shown and replace(shown, z=None, reward=False),
        true_feedback=true and replace(true, z=None, reward=False),
    )


def _has_values(update: messages.Update) -> bool:
    """Whether there is anything to withdraw. Evidence outlasts an invalid window."""
    evidence = (target.evidence for target in update.targets.values())
    return update.quality == "ok" or any(each and each.seconds for each in evidence)


def _invalid(target: messages.Target) -> messages.Target:
    """An invalid target with the same fields, for programs that look them up in every message."""
    if target.evidence is None:
        return messages.INVALID_TARGET
    return replace(messages.INVALID_TARGET, waveform=None, evidence=messages.NO_EVIDENCE)


def name_in_use(name: str, place: str) -> StreampacError:
    return StreampacError(
        f"A monitor named {name!r} is already running on {place}. With two, every trigger and "
        "reward would come twice. Stop the other one, or give this one its own --name."
    )


@contextlib.contextmanager
def reserved(name: str, place: str) -> Iterator[None]:
    """Hold the name at this place, against the other monitors that this user runs here."""
    key = ascii((name, place.lower().replace("localhost", "127.0.0.1")))
    with contextlib.ExitStack() as stack:
        # Without a user, a writable folder or locks in it, the other checks remain.
        with contextlib.suppress(OSError, KeyError):
            folder = Path(tempfile.gettempdir(), f"streampac-names-{getpass.getuser()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            path = folder / hashlib.sha256(key.encode()).hexdigest()[:16]
            file = stack.enter_context(path.open("ab"))
            try:
                if sys.platform == "win32":
                    msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                else:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise name_in_use(name, place) from None
        yield
