"""A stored recording's markers, for blanking and for conditions."""

import logging
import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from streampac.errors import StreampacError, listing
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.settings.model import ConditionSettings
from streampac.stream import Chunk, Marker
from streampac.text import printable

log = logging.getLogger(__name__)

_NUMBERED = re.compile(r"(trial|block) \d+")
"""The markers that the readers put at the start of each trial or block."""


def latest_stimulus_s(chunk: Chunk, settings: Settings) -> float:
    """Stimuli up to this time must be known before the chunk, as a span may start before one."""
    earliest_s, _ = settings.blank.span or (0.0, 0.0)
    return float(np.fmax.reduce(chunk.times_s)) - min(0, earliest_s)


class MarkerFeed:
    """Hands each marker over before the first sample that it blanks."""

    def __init__(self, markers: Sequence[Marker]) -> None:
        self._waiting = deque(sorted(markers, key=lambda marker: marker.t))

    def before(self, chunk: Chunk, pipeline: Pipeline) -> None:
        due_s = latest_stimulus_s(chunk, pipeline.plan.settings)
        while self._waiting and self._waiting[0].t <= due_s:
            pipeline.mark(self._waiting.popleft())


class Condition:
    """The stretches that belong to one. Refused if the recording lacks its marker."""

    def __init__(self, name: str, settings: ConditionSettings, markers: Sequence[Marker]) -> None:
        self._span = settings.span
        self._times_s = np.sort(
            [each.t for each in markers if settings.marker in (each.text, _kind(each.text))]
        )
        if not self._times_s.size:
            found = listing(dict.fromkeys(repr(_kind(marker.text)) for marker in markers))
            raise StreampacError(
                f"The condition {name!r} needs the marker {settings.marker!r}, which the recording "
                f"lacks. Its markers: {found or 'none'}. "
                + ("Name one of them" if found else "Add them to it, or remove the condition")
                + " under [conditions]."
            )

    def spans(self, start_s: float, stop_s: float) -> list[tuple[float, float]]:
        """Those that reach into this time."""
        begin_s, end_s = self._span
        first, stop = np.searchsorted(self._times_s, [start_s - end_s, stop_s - begin_s])
        return [(t + begin_s, t + end_s) for t in self._times_s[first:stop].tolist()]


def _kind(text: str) -> str:
    """`trial` stands for `trial 1`, `trial 2` and so on."""
    return numbered[1] if (numbered := _NUMBERED.fullmatch(text)) else text


def check_markers(markers: Sequence[Marker], settings: Settings) -> None:
    """Point out a text under `[blank]` that the recording lacks, which may be a slip."""
    texts = dict.fromkeys(marker.text for marker in markers)
    for text in settings.blank.markers:
        if text not in texts:
            log.warning(
                "The recording has no marker %r, so nothing is blanked for it. Its markers: %s. "
                "Check markers under [blank].",
                text,
                listing(map(printable, texts)) or "none",
            )
