"""What one tab is looking at, resolved against the present state."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from streampac.dashboard.link import TabChoice
from streampac.dashboard.state import Board, Channel, Monitor
from streampac.messages import (
    Evidence,
    EvidenceMap,
    Feedback,
    Meta,
    Preview,
    Target,
    TargetBands,
    Update,
)
from streampac.plots.tallies import Course

_MAP_MODES = ("evidence", "raw", "cleaned", "discriminator", "average")
_OLDEST_SHOWN_S = 30.0
"""Maps and previews may come less often than updates. They are shown with their age, up to this."""
_OLDEST_EVIDENCE_WINDOWS = 6


@dataclass(frozen=True)
class PageView:
    """One channel and target of a monitor whose channels are known."""

    selection: TabChoice
    monitor: Monitor
    meta: Meta
    channel: Channel
    target_name: str
    update: Update | None
    """None unless it is current."""
    feedback: Feedback | None
    """What the participant gets now, whichever channel is in view."""
    is_trained: bool
    """Whether this is the channel and target that the feedback comes from."""
    course: Course
    now: float

    @property
    def target(self) -> Target | None:
        return self.update.targets.get(self.target_name) if self.update else None

    @property
    def has_evidence(self) -> bool:
        """Whether the monitor gathers any. The first release named no rules in its settings."""
        return bool(self.meta.settings.get("rules", 1) != 1)

    @property
    def map_modes(self) -> tuple[str, ...]:
        is_gathered = self.has_evidence and self.meta.settings.get("profile") != "paper"
        return _MAP_MODES if is_gathered else _MAP_MODES[1:]

    @property
    def map_mode(self) -> str:
        return self.selection.mode if self.selection.mode in self.map_modes else "cleaned"

    @property
    def evidence(self) -> Evidence | None:
        return self.target.evidence if self.target else None

    @property
    def evidence_map(self) -> EvidenceMap | None:
        evidence = self.channel.evidence_map if self.update else None
        oldest_s = max(_OLDEST_SHOWN_S, _OLDEST_EVIDENCE_WINDOWS * self.meta.window_s)
        return evidence if evidence and abs(self.now - evidence.t) < oldest_s else None

    @property
    def bands(self) -> TargetBands:
        return self.meta.targets[self.target_name]

    @property
    def mapped(self) -> Update | None:
        """The update whose map to show."""
        mapped = self.channel.mapped
        return mapped if self.update and mapped and self.now - mapped.t < _OLDEST_SHOWN_S else None

    @property
    def preview(self) -> Preview | None:
        preview = self.monitor.preview_of(self.channel) if self.update else None
        return preview if preview and self.now - preview.t < _OLDEST_SHOWN_S else None


def chosen_monitor(board: Board, selection: TabChoice) -> Monitor | None:
    """The selected one, or else the first that has channels."""
    if selection.monitor in board.monitors:
        return board.monitors[selection.monitor]
    return min(board.monitors.values(), key=lambda m: (not m.channels, m.name), default=None)


def _first_known(wanted: Iterable[str | None], known: Sequence[str]) -> str:
    return next((name for name in wanted if name is not None and name in known), known[0])


def make_view(monitor: Monitor, selection: TabChoice) -> PageView | None:
    """Until the user clicks, it is of the channel and target that give feedback or triggers."""
    meta = monitor.meta
    if meta is None or not meta.channels or not meta.targets:
        return None
    trigger = monitor.trigger_settings or {}
    wanted = selection.channel, meta.feedback_channel, trigger.get("channel")
    channel = monitor.channels[_first_known(wanted, meta.channels)]
    wanted = selection.target, meta.feedback_target, trigger.get("target")
    target = _first_known(wanted, tuple(meta.targets))
    current = monitor.current()
    trained = current.get(meta.feedback_channel or "")
    is_trained = (channel.name, target) == (meta.feedback_channel, meta.feedback_target)
    course = channel.history.course(target)
    return PageView(
        selection=selection,
        monitor=monitor,
        meta=meta,
        channel=channel,
        target_name=target,
        update=current.get(channel.name),
        feedback=trained.feedback if trained else None,
        is_trained=is_trained,
        course=course if is_trained else course.without_feedback(),
        now=monitor.now,
    )
