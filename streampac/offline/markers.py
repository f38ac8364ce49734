"""A stored recording's markers, on their way to the pipeline."""

import logging
from collections import deque
from collections.abc import Sequence

import numpy as np

from streampac.errors import listing
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stream import Chunk, Marker
from streampac.text import printable

log = logging.getLogger(__name__)


class MarkerFeed:
    """Hands each marker over before the first sample that it blanks."""

    def __init__(self, markers: Sequence[Marker]) -> None:
        self._waiting = deque(sorted(markers, key=lambda marker: marker.t))

    def before(self, chunk: Chunk, pipeline: Pipeline) -> None:
        earliest_s, _ = pipeline.plan.settings.blank.span or (0.0, 0.0)
        while self._waiting and self._waiting[0].t + min(0, earliest_s) <= np.fmax.reduce(
            chunk.times_s
        ):
            pipeline.mark(self._waiting.popleft())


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
