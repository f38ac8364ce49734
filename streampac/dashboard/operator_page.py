"""The operator's page: its panels, put together."""

import functools
import importlib

import jinja2

from streampac.dashboard import plot_panels, text_panels
from streampac.dashboard.link import Page, TabChoice, load_template
from streampac.dashboard.state import Board
from streampac.dashboard.view import chosen_monitor, make_view
from streampac.messages import Command
from streampac.plots.style import Frame


def operator_page(board: Board) -> Page:
    """Builds the figures, which takes a moment: call it before the first hop is due."""
    return Page(
        title="streampac",
        template=_template(),
        changes=board.changes,
        draw=functools.partial(draw, board),
        obey=functools.partial(_obey, board),
        locked=text_panels.LOCKED,
    )


def draw(board: Board, selection: TabChoice) -> Frame:
    """The whole page, as it should look now."""
    monitor = chosen_monitor(board, selection)
    view = make_view(monitor, selection) if monitor else None
    frame = text_panels.draw_status(board, monitor) | text_panels.draw_controls(monitor)
    frame |= text_panels.draw_overview(board, view)
    if view:
        frame |= text_panels.draw_readout(view) | plot_panels.draw(view)
    return frame


@functools.cache
def _template() -> jinja2.Template:
    for lazy in ("numpy.fft", "numpy.ma"):  # Or the first frame holds the loop to import them.
        importlib.import_module(lazy)
    return load_template("operator.html", plot_panels.figures())


def _obey(board: Board, command: Command, selection: TabChoice) -> None:
    monitor = chosen_monitor(board, selection)
    if monitor and monitor.send:
        monitor.send(command)
