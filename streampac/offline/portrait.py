"""All that a report shows of one recording. Only the triggers grow with its length."""

from dataclasses import dataclass

from streampac.offline.summary import Summary
from streampac.offline.tallies import Tallies


@dataclass(frozen=True)
class Portrait:
    """Small enough for a worker to send."""

    tallies: Tallies
    summary: Summary
