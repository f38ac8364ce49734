"""The monitor's state, counters and standing warnings, of which a status is a snapshot."""

import math
from collections.abc import Sequence

from streampac.messages import State, Status, Update
from streampac.service.trigger_sender import TriggerSender
from streampac.timebase.sample_times import Timebase

_OVERLOADED_FOR_S = 3.0

HOPS_SKIPPED = (
    "Overloaded: hops are being skipped. Use fewer --channels or targets, or a longer --hop."
)
MAPS_SKIPPED = (
    "Overloaded: maps are computed for the channels in turn, where they fit into a hop at all. "
    "Targets keep their rate. Use a smaller grid, a longer --hop or --no-map."
)


class StatusCounters:
    """Times are by `time.perf_counter`."""

    def __init__(self) -> None:
        self.triggers: TriggerSender | None = None
        self.timebase: Timebase | None = None
        self.state: State = "waiting"
        self.reason: str | None = None
        """For the state, where it is not `running`."""
        self._published = self._invalid = self._skipped = self._maps_skipped = 0
        self._made_s: float | None = None
        self._latency_s: float | None = None
        self._lag_warning: str | None = None
        self._hop_skipped_s = self._map_skipped_s = -math.inf

    def note_samples(self, made_s: float, lag_warning: str | None) -> None:
        self._made_s = made_s
        self._lag_warning = lag_warning

    def count_hop(self, updates: Sequence[Update], latency_s: float) -> None:
        is_valid = any(update.quality == "ok" for update in updates)
        self._published += is_valid
        self._invalid += not is_valid
        self._latency_s = latency_s

    def count_skipped(self, n_hops: int, now_s: float, *, overloaded: bool) -> None:
        self._skipped += n_hops
        self._hop_skipped_s = now_s if overloaded else self._hop_skipped_s

    def count_maps(self, updates: Sequence[Update], now_s: float) -> None:
        if n_skipped := sum(each.quality == "ok" and not each.mapped for each in updates):
            self._maps_skipped += n_skipped
            self._map_skipped_s = now_s

    def warnings(self, now_s: float) -> dict[str, str]:
        """By kind, as their wording may change while they stand."""
        found = {}
        if self.state in ("filling", "running"):
            found = {"lag": self._lag_warning}
        if self.state == "running" and self.timebase:
            found |= {"rate": self.timebase.rate_warning, "load": self._overload(now_s)}
            found["triggers"] = self.triggers.warning() if self.triggers else None
        return {kind: text for kind, text in found.items() if text}

    def status(self, now_s: float, outputs: dict[str, str]) -> Status:
        warnings = self.warnings(now_s)
        measured_fs_hz = self.timebase.measured_fs_hz if self.timebase else None
        return Status(
            state=self.state,
            detail=self.reason or " ".join(warnings.values()) or None,
            published=self._published,
            invalid=self._invalid,
            skipped=self._skipped,
            maps_skipped=self._maps_skipped,
            overloaded="load" in warnings,
            data_age_s=None if self._made_s is None else round(now_s - self._made_s, 4),
            latency_ms=None if self._latency_s is None else round(1000 * self._latency_s, 2),
            measured_fs_hz=measured_fs_hz and round(measured_fs_hz, 3),
            outputs=outputs,
            triggers=self.triggers.status() if self.triggers else None,
            clock=self.timebase.status() if self.timebase else None,
        )

    def _overload(self, now_s: float) -> str | None:
        if now_s - self._hop_skipped_s < _OVERLOADED_FOR_S:
            return HOPS_SKIPPED
        return MAPS_SKIPPED if now_s - self._map_skipped_s < _OVERLOADED_FOR_S else None
