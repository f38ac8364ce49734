"""The operator's state, filled from MQTT rather than by a monitor in this process."""

import functools

from streampac import limits
from streampac.dashboard.feed import Feed
from streampac.dashboard.link import Page
from streampac.dashboard.liveness import Condition
from streampac.dashboard.operator_page import operator_page
from streampac.dashboard.state import Board, Monitor
from streampac.messages import Event, EvidenceMap, Meta, Preview, Status, Update


def remote_operator_page(feed: Feed) -> Page:
    """The operator's page of the monitors that the feed follows."""
    remote = RemoteBoard(feed)
    feed.start(remote)
    return operator_page(remote.board)


class RemoteBoard:
    """Shows the monitors that were named, or else all but those that went offline long ago."""

    kinds: tuple[str, ...] = ("status", "meta", "event", "update", "preview", "evidence_map")

    def __init__(self, feed: Feed) -> None:
        self.board = Board()
        self._feed = feed
        self._known = {name: Monitor(name, self.board.changes) for name in feed.names}
        self.board.monitors |= self._known

    def hear(self, name: str, message: object, *, retained: bool) -> None:
        if name not in self._known:
            self._known[name] = Monitor(name, self.board.changes)
        monitor = self._known[name]
        match message:
            case Update():
                monitor.on_update(message)
            case Preview():
                monitor.on_preview(message)
            case EvidenceMap():
                _check_map(message)
                monitor.on_evidence_map(message)
            case Event():
                monitor.on_event(message)
            case Meta():
                _check(message)
                monitor.on_meta(message)
                accepts = message.settings.get("mqtt_control") is True
                monitor.send = functools.partial(self._feed.command, name) if accepts else None
            case Status():
                monitor.on_status(message, retained=retained)
                if not retained or message.state != "offline":
                    self.board.monitors[name] = monitor

    def on_broker(self, fault: str | None) -> None:
        self.board.fault = Condition("No broker", "alarm", fault) if fault else None
        if fault:
            for monitor in self._known.values():
                monitor.liveness.lose_contact()
        self.board.changes.announce()


def _check(meta: Meta) -> None:
    """Memory is set aside by what a meta says, and anybody may have published it."""
    limits.check_size(len(meta.channels), meta.fs_hz, meta.window_s)
    if len(meta.targets) > limits.MAX_TARGETS or meta.hop_s < limits.MIN_HOP_S:
        raise ValueError("its targets or its hop are past the limits")


def _check_map(evidence: EvidenceMap) -> None:
    n_slow, n_fast = len(evidence.slow_hz), len(evidence.fast_hz)
    tables = (evidence.mi, evidence.phase_deg, evidence.verdict)
    if not n_slow * n_fast or any(list(map(len, each)) != [n_fast] * n_slow for each in tables):
        raise ValueError("its tables do not fit its frequencies")
