"""The participant's view: one orb, which grows towards the threshold and glows on a reward.

It hears only `feedback` and `status`, and shows no number, name or reason from either. So it looks
the same in a sham run as in a true one.
"""

import math
import time

from streampac.dashboard.link import Changes, Page, TabChoice, Text, load_template
from streampac.dashboard.remote import Feed
from streampac.dashboard.state import LIVE, Clock, Liveness
from streampac.messages import FeedbackMessage, Status
from streampac.plots.frames import Frame

_LONGEST_HOP_S = 10.0
_Z_SCALE = 3.0
"""This far from the threshold, the orb has gone three quarters of the way to its limit."""


def participant_page(feed: Feed) -> Page:
    """The page of the one monitor that gives feedback."""
    participant = Participant()
    feed.start(participant)
    template = load_template("participant.html", {})
    return Page("Feedback", template, participant.changes, participant.draw)


class Participant:
    """Shows a reward only while the monitor is heard to be running and its feedback comes."""

    kinds: tuple[str, ...] = ("status", "feedback")

    def __init__(self, clock: Clock = time.monotonic) -> None:
        self.changes = Changes()
        self._clock = clock
        self._liveness: dict[str, Liveness] = {}
        self._feedback: dict[str, FeedbackMessage] = {}
        self._onset: FeedbackMessage | None = None
        """The start of the latest reward, which shows the direction of training."""

    def hear(self, name: str, message: object, *, retained: bool) -> None:
        liveness = self._liveness.setdefault(name, Liveness(self._clock))
        before = self._feedback.get(name)
        if isinstance(message, Status):
            liveness.hear_status(message, retained=retained)
            if message.state == "offline" and before:
                del self._feedback[name]
                self._onset = None
        elif isinstance(message, FeedbackMessage):
            self._feedback[name] = message
            liveness.hear_value()
            if before and message.seq < before.seq:  # The monitor was started again.
                self._onset = None
            elif before and message.seq == before.seq + 1:
                liveness.hop_s = min(_LONGEST_HOP_S, max(0.0, message.t - before.t))
                if message.reward and not before.reward and before.z is not None:
                    self._onset = message
        self.changes.announce()

    def on_broker(self, fault: str | None) -> None:
        if fault:
            for liveness in self._liveness.values():
                liveness.lose_contact()
        self.changes.announce()

    def draw(self, selection: TabChoice) -> Frame:
        if len(self._feedback) > 1:
            return _scene("waiting", "Several monitors give feedback. Start this view with --name.")
        for name, feedback in self._feedback.items():
            if self._liveness[name].condition() is LIVE:
                return _feedback_scene(feedback, self._onset)
        return _scene("waiting", "One moment")


def _feedback_scene(feedback: FeedbackMessage, onset: FeedbackMessage | None) -> Frame:
    if feedback.paused:
        return _scene("waiting", "Take a break")
    if feedback.state == "baseline":
        return _scene("baseline", "Rest, and keep still", feedback.progress or 0.0)
    if feedback.inhibited:  # A full orb without a reward would look like a fault.
        return _scene("running", "Relax, and stay still")
    return _scene("reward" if feedback.reward else "running", "", _closeness(feedback, onset))


def _closeness(feedback: FeedbackMessage, onset: FeedbackMessage | None) -> float:
    """From 0, far short of the threshold, through 0.5 at it, to 1; in the direction of training."""
    if feedback.z is None or feedback.threshold is None:
        return 0.0
    # The threshold's sign is only a first guess at the direction: an adaptive one can cross zero.
    direction = feedback.threshold
    if onset and onset.z is not None and onset.threshold is not None:
        direction = onset.z - onset.threshold or direction
    beyond = (feedback.z - feedback.threshold) * math.copysign(1, direction)
    return 0.5 + 0.5 * math.tanh(beyond / _Z_SCALE)


def _scene(tone: str, words: str, level: float = 0.0) -> Frame:
    return {"#scene": Text(tone=tone, level=round(level, 3)), "#words": Text(words)}
