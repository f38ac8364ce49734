"""All that a report shows of one recording. Only the triggers grow with its length."""

from dataclasses import dataclass

from streampac.messages import EvidenceMap, Trigger
from streampac.offline.summary import Key, Summary
from streampac.offline.tallies import Tallies
from streampac.pipeline.evidence.cycles import Cycle


@dataclass(frozen=True)
class Portrait:
    """Small enough for a worker to send."""

    tallies: Tallies
    length_s: float
    summary: Summary
    cycles: dict[Key, Cycle]
    maps: dict[str, EvidenceMap | None]
    """By channel."""
    triggers: list[Trigger]
    """One that landed is a `Landing`."""
