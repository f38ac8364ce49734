"""An earlier run's feedback, shown in place of a participant's own."""

from collections.abc import Sequence

from msgspec.structs import replace

from streampac.errors import StreampacError
from streampac.messages import Feedback
from streampac.pipeline.feedback.reward import count_hops
from streampac.settings import Settings


class Sham:
    """Whatever would withhold a true reward withholds this one, and for as long."""

    def __init__(self, earlier: Sequence[Feedback], settings: Settings) -> None:
        self._playlist = [
            shown
            for shown in earlier
            if shown.z is not None and not shown.paused and not shown.inhibited
        ]
        if not self._playlist:
            raise StreampacError(
                "The sham run has no feedback to replay. Name a run that was recorded with "
                "--feedback and went on past its baseline."
            )
        self._dwell_hops = count_hops(settings.feedback.dwell, settings.hop)
        self._withheld_until: dict[str, int] = {}

    def shown(self, channel: str, seq: int, first_seq: int, true: Feedback) -> Feedback:
        """For hop `seq`, on a channel whose baseline ended before hop `first_seq`."""
        if true.state == "baseline":
            return true
        shown = self._playlist[(seq - first_seq) % len(self._playlist)]
        if true.z is None or true.paused or true.inhibited:
            self._withheld_until[channel] = seq + self._dwell_hops
        return replace(
            shown,
            z=None if true.z is None else shown.z,
            reward=shown.reward and seq > self._withheld_until.get(channel, -1),
            paused=true.paused,
            inhibited=true.inhibited,
        )
