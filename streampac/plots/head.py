"""MI and preferred phase on a head seen from above, for channels with 10-20 or 10-10 labels.

Each electrode is a disc, with a hand that points as on the phase dial.
"""

import functools
import math
import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from bokeh.models import BasicTicker, LinearColorMapper, Plot
from bokeh.transform import transform

from streampac.messages import NO_EVIDENCE, Evidence, Target
from streampac.plots import frames
from streampac.plots.labels import PHASE_CONVENTION, describe

Place: TypeAlias = tuple[float, float]
"""To the right and towards the nose. Cz is at 0, and nasion and inion are 1 away."""

_STEP = 0.2
"""A tenth of the way from nasion to inion."""
_ROWS = {"af": 3, "f": 2, "fc": 1, "c": 0, "cp": -1, "p": -2, "po": -3}
_TEMPORAL_ROWS = {"fc": "ft", "c": "t", "cp": "tp"}
_OLD_NAMES = {"t1": "ft9", "t2": "ft10", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_EARS = {"a1": (-1.1, 0.0), "a2": (1.1, 0.0), "m1": (-1.02, -0.45), "m2": (1.02, -0.45)}
_NUMBERED = re.compile(r"(?:a|m|fp|af|f|fc|ft|c|t|cp|tp|p|po|o)\d+")

_LEAST_TOP_MI = 0.1
_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.06, 0.2
_MOST_NAMED = 8
"""With more electrodes, names show on hover only."""
_DISC = ("x", "y", "radius")
_DISC_VALUES = ("channel", "mi", "mi_text", "phase", "verdict")


def figure(palette: frames.Palette) -> Plot:
    plot = frames.round_figure(palette, 1.2)
    outline: dict[str, Any] = {
        "fill_color": palette.background,
        "line_color": palette.muted,
        "line_alpha": 0.6,
    }
    plot.patch([-0.14, 0, 0.14], [0.98, 1.16, 0.98], **outline)
    plot.ellipse([-1.02, 1.02], [0, 0], 0.16, 0.4, **outline)
    plot.circle([0], [0], 1, **outline)
    chosen = frames.source("head-chosen", *_DISC)
    plot.circle(*_DISC, source=chosen, color=palette.slow, fill_alpha=0.3)
    scale = LinearColorMapper(
        palette=frames.MI_COLOURS, low=0, high=1, nan_color=palette.panel, name="head-scale"
    )
    data, fill = frames.source("head-discs", *_DISC, *_DISC_VALUES), transform("mi", scale)
    rim = palette.by_verdict(coupled=palette.ink, none=palette.rule, invalid=palette.rule)
    discs = plot.circle(*_DISC, source=data, fill_color=fill, line_color=rim, line_width=1.5)
    ends = ("x0", "y0", "x1", "y1")
    hands = frames.source("head-hands", *ends)
    for colour, width in ((palette.background, 4), (palette.ink, 2)):
        plot.segment(*ends, source=hands, color=colour, line_width=width, line_cap="round")
    names = frames.source("head-names", "x", "y", "text")
    plot.text("x", "y", "text", source=names, **palette.text_style())
    frames.add_mi_bar(plot, discs, BasicTicker(desired_num_ticks=3), width=8)
    rows = {
        "Channel": "@channel",
        "Verdict": "@verdict",
        "MI": "@mi_text",
        "Phase": f"@phase ({PHASE_CONVENTION})",
    }
    frames.add_hover(plot, discs, rows, limit=1)
    return plot


def draw(values: Mapping[str, Evidence | Target | None], chosen: str | None = None) -> frames.Frame:
    """Draw the channels, which are all in `values`. Those with significant coupling get a hand."""
    placed = places(tuple(values))
    radius = np.full(len(placed), _radius(tuple(placed.values())))
    shown = [values[label] or NO_EVIDENCE for label in placed]
    texts = [describe(each) for each in shown]
    x, y = np.reshape(list(placed.values()), (-1, 2)).T.round(3)
    mi = np.array([each.mi for each in shown], float)
    angle = np.radians(np.array([each.phase_deg for each in shown], float))
    tip_x, tip_y = (x + radius * np.sin(angle)).round(3), (y + radius * np.cos(angle)).round(3)
    has_hand = np.isfinite(angle) & np.array([each.verdict != "none" for each in shown], bool)
    names, is_named = list(map(short_name, placed)), [len(x) <= _MOST_NAMED] * len(x)
    is_chosen = [label == chosen for label in placed]
    return {
        "head-scale": {"high": frames.round_up(float(np.fmax.reduce(mi, initial=_LEAST_TOP_MI)))},
        "head-discs": frames.columns(
            x=x,
            y=y,
            radius=radius,
            channel=list(placed),
            mi=mi.round(3),
            mi_text=[each.mi for each in texts],
            phase=[each.phase for each in texts],
            verdict=[each.verdict for each in shown],
        ),
        "head-hands": _only(has_hand, x0=x, y0=y, x1=tip_x, y1=tip_y),
        "head-names": _only(is_named, x=x, y=y - radius - 0.12, text=names),
        "head-chosen": _only(is_chosen, x=x, y=y, radius=radius + 0.05),
    }


def _only(is_kept: Any, **data: Any) -> dict[str, Any]:
    return frames.columns(**{name: np.compress(is_kept, column) for name, column in data.items()})


@functools.lru_cache(maxsize=16)
def _radius(centres: tuple[Place, ...]) -> float:
    nearest = min((math.dist(*pair) for pair in combinations(centres, 2)), default=1)
    return round(min(max(0.48 * nearest, _SMALLEST_RADIUS), _LARGEST_RADIUS), 3)


def _on_ring(row: int, steps_out: int, side: int) -> Place:
    """The ring of Fp1, T7 and O1 is four steps from Cz. Along it, rows are 18° apart."""
    angle = math.radians(18 * row)
    return side * steps_out * _STEP * math.cos(angle), steps_out * _STEP * math.sin(angle)


def _sites() -> dict[str, Place]:
    """Every electrode's place. Odd numbers are on the left, and rows bend towards the ring."""
    midline = {"n": 5, "fp": 4, **_ROWS, "o": -4, "i": -5}
    sites = {f"{name}z": (0.0, row * _STEP) for name, row in midline.items()}
    for side, first in ((-1, 1), (1, 2)):
        sites[f"fp{first}"], sites[f"o{first}"] = _on_ring(4, 4, side), _on_ring(-4, 4, side)
        sites[f"i{first}"] = sites[f"o{first + 8}"] = _on_ring(-4, 5, side)
        for name, row in _ROWS.items():
            outer, (x, y) = _TEMPORAL_ROWS.get(name, name), _on_ring(row, 4, side)
            sites[f"{outer}{first + 6}"] = x, y
            sites[f"{outer}{first + 8}"] = _on_ring(row, 5, side)
            for column, share in enumerate((0.25, 0.5, 0.75)):
                bent = row * _STEP + (y - row * _STEP) * share**2
                sites[f"{name}{first + 2 * column}"] = share * x, bent
    return sites | {old: sites[new] for old, new in _OLD_NAMES.items()} | _EARS


_SITES = _sites()


@functools.lru_cache(maxsize=16)
def places(labels: tuple[str, ...]) -> dict[str, Place]:
    """Locate the labels that name an electrode. The result is empty unless two or more do.

    A bipolar channel lies between its two electrodes, unless the second is a reference: an ear,
    or one that all channels share.
    """
    words = {label: re.findall(r"[a-z0-9]+", label.lower().replace("eeg", " ")) for label in labels}
    # C7 or A12 shows that the letters stand for a probe's shafts or an amplifier's banks.
    if any(_NUMBERED.fullmatch(w) and w not in _SITES for each in words.values() for w in each):
        return {}
    named = {label: [word for word in each if word in _SITES] for label, each in words.items()}
    named = {label: sites for label, sites in named.items() if sites}
    is_referential = len({sites[-1] for sites in named.values()}) == 1
    found: dict[Place, str] = {}
    for label, (first, *others) in named.items():
        second = others[0] if others and others[0] not in _EARS and not is_referential else first
        (x1, y1), (x2, y2) = _SITES[first], _SITES[second]
        found.setdefault(((x1 + x2) / 2, (y1 + y2) / 2), label)
    return {label: place for place, label in found.items()} if len(found) > 1 else {}


@functools.lru_cache(maxsize=1024)
def short_name(label: str) -> str:
    """The electrodes in a label, as it spells them: `Fp1` for `EEG Fp1-REF`."""
    words = re.findall(r"[A-Za-z0-9]+", re.sub("(?i)eeg", " ", label))
    return "-".join(word for word in words if word.lower() in _SITES)
