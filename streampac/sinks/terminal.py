"""What the monitor shows on stderr: log lines, and the latest values as a table or as one line.

It is written from a thread, so that a blocked stderr stalls nothing.
"""

import asyncio
import contextlib
import io
import logging
import math
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, TextIO

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.live import Live
from rich.text import Text

from streampac import stderr
from streampac.messages import HEALTHY_OUTPUTS, Evidence, Meta, Status, Target, Update
from streampac.pipeline.listener import Listener
from streampac.pipeline.windows import Window
from streampac.plots.labels import NO_VALUE, describe
from streampac.stream import StreamInfo
from streampac.text import printable

REFRESH_S = 0.4
"""The table is drawn after the first hop that comes this much later, or else after twice this."""
SUMMARY_EVERY_S = 10.0
MAX_WAITING_LINES = 1000
_CLOSE_TIMEOUT_S = 1.0
_PHASE_CONVENTION = "Phase: 0° is the slow rhythm's peak, ±180° its trough."
_STYLES = defaultdict(lambda: "yellow", coupled="bold cyan", none="", invalid="red")
"""By verdict. Coupling that was rejected is yellow."""
_MARKS = {"coupled": "*", "none": " ", "harmonic": "h", "intermodulation": "i"}
_PLAIN_DASHES = str.maketrans({NO_VALUE: "-", "\u2212": "-"})
"""Not every terminal's encoding has a true minus sign."""
_LONGEST_NAME = 16
_LINES_FOR_LOGS = 2
_LEAST_EVIDENCE_WIDTH = 25


class _LogLines(logging.Handler):
    """Holds the newest log lines until they can be shown."""

    def __init__(self, wake: threading.Event) -> None:
        super().__init__()
        self.waiting: deque[Text] = deque(maxlen=MAX_WAITING_LINES)
        self._wake = wake

    def emit(self, record: logging.LogRecord) -> None:
        self.add(self.format(record), "yellow" if record.levelno >= logging.WARNING else "")

    def add(self, text: str, style: str = "yellow") -> None:
        self.waiting.append(Text("\n".join(map(printable, text.split("\n"))), style))
        self._wake.set()


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Only fall silent. rich's own handler would exit, and discard stdout."""
        self.quiet = True


class Terminal(Listener):
    """A live table on a terminal, and a line now and then elsewhere. It takes over stderr."""

    def __init__(self, name: str, stream: TextIO | None = None) -> None:
        self._console = _Console(file=stream or _unbuffered(sys.stderr), soft_wrap=True)
        self._view = TableView(name)
        self._wake = threading.Event()
        self._lines = _LogLines(self._wake)
        self._closing = False
        self._drawn_s = 0.0
        self._thread = threading.Thread(target=self._work, name="terminal", daemon=True)
        self._cleanup = contextlib.ExitStack()

    async def __aenter__(self) -> Self:
        self._cleanup.enter_context(_logging_to(self._lines))
        self._cleanup.enter_context(stderr.diverted(self._lines.add))
        self._thread.start()
        return self

    async def __aexit__(self, *error: object) -> None:
        self._closing = True
        self._wake.set()
        await asyncio.to_thread(self._thread.join, _CLOSE_TIMEOUT_S)
        if not self._thread.is_alive():  # Otherwise the next log line would block for ever.
            self._cleanup.close()

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        self._view = replace(self._view, meta=meta, updates=())

    def on_targets(self, updates: Sequence[Update]) -> None:
        self._view = replace(self._view, updates=updates)

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        """Redraw just after a hop, when the milliseconds that it takes delay nothing."""
        if time.monotonic() - self._drawn_s > REFRESH_S:
            self._wake.set()

    def on_status(self, status: Status) -> None:
        self._view = replace(self._view, status=status)

    def _work(self) -> None:
        # An OSError is a closed terminal. The monitor goes on without it.
        with contextlib.suppress(OSError):
            if self._console.is_terminal and not self._console.is_dumb_terminal:
                self._show_table()
            else:
                self._show_summaries()

    def _show_table(self) -> None:
        with Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as live:
            self._console.show_cursor()  # A killed monitor could not bring it back.
            for _ in self._ticks():
                live.update(table(self._view, *self._console.size), refresh=True)

    def _show_summaries(self) -> None:
        due = 0.0
        for _ in self._ticks():
            view = self._view
            if view.is_current and time.monotonic() >= due:
                due = time.monotonic() + SUMMARY_EVERY_S
                self._console.print(Text(summary(view)))

    def _ticks(self) -> Iterator[None]:
        """Prints the waiting log lines, then yields, until the terminal is closed."""
        while True:
            self._wake.clear()
            closing = self._closing
            while self._lines.waiting:
                self._console.print(self._lines.waiting.popleft())
            if closing:
                return
            self._drawn_s = time.monotonic()
            yield
            self._wake.wait(2 * REFRESH_S)


def _unbuffered(stream: TextIO) -> TextIO:
    """Drop the buffer, whose lock a thread that is stuck would hold against all others."""
    try:
        raw = open(stream.fileno(), "wb", buffering=0, closefd=False)  # noqa: SIM115
    except (OSError, ValueError):
        return stream
    return io.TextIOWrapper(raw, stream.encoding, errors="replace", write_through=True)


@contextlib.contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send streampac's log to the handler, not through stderr, which would lose the levels."""
    ours = logging.getLogger("streampac")
    with contextlib.ExitStack() as undo:
        for each in [each for each in ours.handlers if type(each) is logging.StreamHandler]:
            ours.removeHandler(each)
            undo.callback(ours.addHandler, each)
        ours.addHandler(handler)
        undo.callback(ours.removeHandler, handler)
        yield


@dataclass(frozen=True)
class TableView:
    """All that is shown."""

    name: str
    meta: Meta | None = None
    status: Status | None = None
    updates: Sequence[Update] = ()

    @property
    def is_current(self) -> bool:
        return bool(self.updates and self.status and self.status.state == "running")

    @property
    def lead_target(self) -> str:
        """The target to show where there is no room for all."""
        return (self.meta and self.meta.feedback_target) or next(iter(self.updates[0].targets))


def table(view: TableView, width: int, height: int) -> Text:
    """Lay the view out for a terminal of this size. Values appear only while they are current."""
    lines = [Text(), *_heading(view)]
    if view.is_current:
        lines += _feedback(view)
        room = max(height - len(lines) - _LINES_FOR_LOGS - 2, 1)
        fits = len(view.updates) * len(view.updates[0].targets) <= room
        lines += _rows(view.updates, width) if fits else _grid(view, width, room)
        lines.append(Text(_PHASE_CONVENTION, "dim"))
    else:
        lines.append(Text("No current values.", "bold red"))
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n").join(lines)


def summary(view: TableView) -> str:
    """One plain line about a view that is current."""
    name = view.lead_target
    best = max(view.updates, key=lambda update: _strength(update.targets[name]))
    target = best.targets[name]
    n_coupled = sum(update.targets[name].verdict == "coupled" for update in view.updates)
    text = f"hop {best.seq}: {name} coupled on {n_coupled} of {len(view.updates)} channels"
    if target.verdict == "coupled":
        text += f", most on {best.channel} (MI {target.mi:.2f} at {target.phase_deg:z.0f} degrees"
        text += " from the slow peak)"
    if n_invalid := sum(update.quality != "ok" for update in view.updates):
        text += f", {n_invalid} invalid"
    parts = [text, *(line.plain for line in (*_feedback(view), *_heading(view)[1:]))]
    return printable("; ".join(parts))


def _heading(view: TableView) -> list[Text]:
    status = view.status
    state = status.state if status else "starting"
    style = {"running": "green", "stalled": "red", "offline": "red"}.get(state, "yellow")
    badge = f" {state.upper()} ", f"bold reverse {style}"
    title = Text.assemble(badge, " ", printable(view.name))
    if not status:
        return [title]
    if status.data_age_s is not None:
        title.append(f"  data age {status.data_age_s:.1f} s")
    if status.latency_ms is not None and view.is_current:
        title.append(f"  latency {status.latency_ms:.0f} ms")
    if status.overloaded:
        title.append("  OVERLOADED", "bold yellow")
    counters = Text(f"{status.published} hops, {status.invalid} invalid, {status.skipped} skipped")
    for output, health in status.outputs.items():
        style = "" if health in HEALTHY_OUTPUTS else "bold yellow"
        counters.append(", ").append(f"{output} {health}", style)
    if triggers := status.triggers:
        counters.append(f", {triggers.sent} triggers" + " (paused)" * triggers.paused)
        counters.append(f", {triggers.dropped} dropped", "bold yellow" if triggers.dropped else "")
    notes = [status.detail, triggers and triggers.held and f"No triggers: {triggers.held}"]
    if clock := status.clock:
        title.append(f"  timed by {clock.source} ±{clock.sd_ms:.1f} ms")
        if clock.detail and clock.detail not in (status.detail or ""):
            notes.append(clock.detail)
    return [title, counters, *(Text(printable(note), "yellow") for note in notes if note)]


def _feedback(view: TableView) -> list[Text]:
    channel = view.meta and view.meta.feedback_channel
    feedback = next((each.feedback for each in view.updates if each.channel == channel), None)
    if not channel or not feedback:
        return []
    line = Text(f"feedback on {printable(channel)}: ")
    if feedback.paused:
        line.append("paused", "bold yellow")
    elif feedback.state == "baseline":
        line.append(f"baseline {feedback.progress or 0:.0%}")
    else:
        line.append(f"z {_shown(feedback.z, '+.1f')} ")
        line.append(Text("REWARD", "bold reverse cyan") if feedback.reward else "no reward")
        if feedback.inhibited:
            line.append(f", inhibited by {printable(', '.join(feedback.inhibited))}", "yellow")
    return [line]


def _rows(updates: Sequence[Update], width: int) -> list[Text]:
    """A row for each channel and target, with the evidence if there is room for it."""
    channels = _padded(["channel", *(update.channel for update in updates)])
    names = _padded(["target", *updates[0].targets])
    lines = [Text(f"{channels[0]}  {names[0]}    MI  phase        p  verdict", "bold")]
    more = [Text("  usable  evidence", "bold")]
    for channel, update in zip(channels[1:], updates, strict=True):
        for name, target in zip(names[1:], update.targets.values(), strict=True):
            verdict = target.verdict if update.quality == "ok" else f"invalid: {update.quality}"
            values = f"{_mi_and_phase(target, '  ')}  {_shown(target.p, '.1g'):>7}"
            lines.append(Text(f"{channel}  {name}  {values}  {verdict}", _STYLES[target.verdict]))
            more.append(_evidence_columns(update, target.evidence))
    left = max(line.cell_len for line in lines)
    if not any(more[1:]) or left + _LEAST_EVIDENCE_WIDTH > width:
        return lines
    for line in lines:
        line.pad_right(left - line.cell_len)
    return [Text.assemble(*parts) for parts in zip(lines, more, strict=True)]


def _evidence_columns(update: Update, evidence: Evidence | None) -> Text:
    if evidence is None:
        return Text()
    text = Text(f"  {update.usable:>6.0%}  ")
    if evidence.verdict == "invalid":
        return text.append("-")
    values = f"{_mi_and_phase(evidence, ' ')} {evidence.verdict}, {evidence.seconds:.0f} s"
    return text.append(values, _STYLES[evidence.verdict])


def _grid(view: TableView, width: int, n_rows: int) -> list[Text]:
    """One target, in columns. If not all channels fit, the strongest, in their usual order."""
    name, updates = view.lead_target, view.updates
    labels = _padded([update.channel for update in updates])
    n_columns = max((width + 2) // (cell_len(labels[0]) + len(" 0.00 -180°*  ")), 1)
    ranked = sorted(range(len(updates)), key=lambda row: _strength(updates[row].targets[name]))
    shown = sorted(ranked[-n_rows * n_columns :])
    cells = [_grid_cell(labels[row], updates[row], name) for row in shown]
    n_rows = math.ceil(len(cells) / n_columns)
    some = f", top {len(shown)} of {len(updates)}" if len(shown) < len(updates) else ""
    if n_invalid := sum(update.quality != "ok" for update in updates):
        some += f", {n_invalid} invalid"
    if len(updates[0].targets) > 1:
        some += ", other targets hidden"
    title = Text(f"{printable(name)}{some}: MI, phase", "bold")
    title.append("  * coupled, h harmonic, i intermod.", "not bold dim")
    return [title, *(Text("  ").join(cells[row::n_rows]) for row in range(n_rows))]


def _grid_cell(label: str, update: Update, name: str) -> Text:
    target = update.targets[name]
    values: str = update.quality if update.quality != "ok" else "invalid"
    if target.verdict != "invalid":
        values = _mi_and_phase(target, " ") + _MARKS[target.verdict]
    return Text(f"{label} {values:<11}", _STYLES[target.verdict])


def _mi_and_phase(result: Target | Evidence, gap: str) -> str:
    text = describe(result)
    return f"{text.mi:>4}{gap}{text.phase:>5}".translate(_PLAIN_DASHES)


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _strength(target: Target) -> tuple[bool, float]:
    return target.verdict == "coupled", target.mi or 0.0


def _padded(names: Sequence[str]) -> list[str]:
    """Pad names to one width. A long one loses its middle, as names tend to differ at the ends."""
    half = _LONGEST_NAME // 2
    names = [printable(name) for name in names]
    names = [n if len(n) <= _LONGEST_NAME else f"{n[: half - 1]}…{n[-half:]}" for n in names]
    width = max(map(cell_len, names))
    return [set_cell_size(name, width) for name in names]
