"""The evidence map, how much signal it rests on, and which cell was clicked."""

import numpy as np
from bokeh.events import Tap
from bokeh.models import CustomJS, Plot

from streampac.dashboard.view import PageView
from streampac.messages import EvidenceMap, Pair, coupling_type
from streampac.plots import colours, evidence_map
from streampac.plots.comodulogram import Grid
from streampac.plots.figures import columns, source
from streampac.plots.frame import Frame, Text, remembered, seconds

PIN_PAIR = "link.select({pair_hz: [cb_obj.x, cb_obj.y]})"
_OLD_AFTER_WINDOWS = 2.0
"""A map takes in a new window after half its length."""

_drawn = remembered(evidence_map.draw)


def figure() -> Plot:
    plot = evidence_map.figure()
    chosen = source("evidence-chosen", "x", "y")
    plot.scatter("x", "y", source=chosen, size=6, color=colours.INK, line_color=colours.BACKGROUND)
    plot.js_on_event(Tap, CustomJS(code=PIN_PAIR))
    return plot


def draw(view: PageView) -> Frame:
    evidence = view.evidence_map
    tone, note = "gathered", "Gathering evidence" if view.update and not evidence else ""
    if evidence and is_old(view):
        tone, note = "gathered old", f"This map is {seconds(view.now - evidence.t)} old"
    chosen = [pair] if (pair := chosen_cell(evidence, view.selection.pair_hz)) else []
    return {
        **_drawn(Grid(view.meta.slow_hz, view.meta.fast_hz), evidence, view.bands),
        "evidence-chosen": columns(x=[p.slow_hz for p in chosen], y=[p.fast_hz for p in chosen]),
        "#map-panel": Text(tone=tone),
        "#map-span": Text(f"over {seconds(evidence.seconds)} of signal" if evidence else ""),
        "#map-note": Text(note),
    }


def is_old(view: PageView) -> bool:
    evidence = view.evidence_map
    return evidence is not None and view.now - evidence.t > _OLD_AFTER_WINDOWS * view.meta.window_s


@remembered
def chosen_cell(evidence: EvidenceMap | None, click_hz: tuple[float, float] | None) -> Pair | None:
    """The cell at the click. Without a click, the coupled cell with the largest MI."""
    if evidence is None:
        return None
    if click_hz:
        slow = np.abs(np.subtract(evidence.slow_hz, click_hz[0])).argmin()
        fast = np.abs(np.subtract(evidence.fast_hz, click_hz[1])).argmin()
    elif (coupled := np.array(evidence.verdict) == "coupled").any():
        strongest = np.where(coupled, np.array(evidence.mi, float), -1).argmax()
        slow, fast = np.unravel_index(strongest, coupled.shape)
    else:
        return None
    mi, phase_deg = evidence.mi[slow][fast], evidence.phase_deg[slow][fast]
    if mi is None or phase_deg is None:
        return None
    return Pair(
        slow_hz=evidence.slow_hz[slow],
        fast_hz=evidence.fast_hz[fast],
        mi=mi,
        phase_deg=phase_deg,
        type=coupling_type(mi),
        verdict=evidence.verdict[slow][fast],
        discriminator=0,
    )
