"""The operator's page: its panels, put together."""

import functools
import importlib

import jinja2

from streampac.dashboard.link import Page, TabChoice, load_template
from streampac.dashboard.panels import (
    controls,
    gathered_map,
    landings,
    overview,
    pair_map,
    polar,
    readout,
    scalp,
    spectrum,
    status,
    timeline,
    trace,
    waveform,
)
from streampac.dashboard.state import Board
from streampac.dashboard.view import chosen_monitor, make_view
from streampac.messages import Command
from streampac.plots.frame import Frame

_PLOTS = {
    "map": pair_map,
    "timeline": timeline,
    "polar": polar,
    "waveform": waveform,
    "trace": trace,
    "spectrum": spectrum,
    "head": scalp,
    "rose": landings,
}


def operator_page(board: Board) -> Page:
    """Builds the figures, which takes a moment: call it before the first hop is due."""
    return Page(
        title="streampac",
        template=_template(),
        changes=board.changes,
        draw=functools.partial(draw, board),
        obey=functools.partial(_obey, board),
        locked=controls.LOCKED,
    )


def draw(board: Board, selection: TabChoice) -> Frame:
    """The whole page, as it should look now."""
    monitor = chosen_monitor(board, selection)
    view = make_view(monitor, selection) if monitor else None
    frame = status.draw(board, monitor) | overview.draw(board, view) | controls.draw(monitor)
    if view:
        for panel in (readout, *_PLOTS.values()):
            frame |= panel.draw(view)
    return frame


@functools.cache
def _template() -> jinja2.Template:
    for lazy in ("numpy.fft", "numpy.ma"):  # Or the first frame holds the loop to import them.
        importlib.import_module(lazy)
    figures = {name: panel.figure() for name, panel in _PLOTS.items()}
    figures["evidence-map"] = gathered_map.figure()  # `pair_map` draws it, as one of its modes.
    return load_template("operator.html", figures)


def _obey(board: Board, command: Command, selection: TabChoice) -> None:
    monitor = chosen_monitor(board, selection)
    if monitor and monitor.send:
        monitor.send(command)
