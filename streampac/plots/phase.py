"""Figures of the slow phase.

Along an axis, the phase-amplitude histogram and the phase-averaged waveform are means of the
signal, and the model waveform is what one pair's MI and phase stand for. On a dial, with the peak
at the top and running clockwise, the polar plot shows the preferred phase with MI as the radius,
and the rose shows where triggers landed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, Plot
from bokeh.plotting import figure
from numpy.typing import ArrayLike

from streampac.arrays import Floats
from streampac.messages import Evidence, Landing, Pair, Target
from streampac.plots.frames import (
    Frame,
    Palette,
    add_hover,
    blank_figure,
    columns,
    round_figure,
    source,
    span,
)
from streampac.plots.labels import PHASE_CONVENTION, number
from streampac.plots.tallies import Course

_TICK_LABELS = {0: "0", 90: "90", 180: "±180", 270: number(-90)}
_PHASE_TICKS = {tick: _TICK_LABELS[tick % 360] for tick in range(-270, 271, 90)}
_PHASE_LABEL = "Slow phase (°): 0 peak, ±180 trough"
_SIGNIFICANT = ("coupled", "harmonic", "intermodulation")
_LEAST_SWING = 0.05
"""The histogram's axis reaches at least this far each way, so that noise is not blown up."""

_FIRST_DEG, _LAST_DEG = -180, 540
_POINTS_PER_FAST_CYCLE = 12
_MOST_POINTS = 1000
_FAST_HEIGHT = 0.8
"""A pair does not tell how large the fast rhythm is beside the slow one, so it is drawn to fit."""

_COMPASS = {
    "0° peak": (0, 1.2),
    "90°\nfall": (1.27, 0),
    "±180° trough": (0, -1.22),
    "\u221290°\nrise": (-1.3, 0),
}
_MOST_IN_TRAIL = 80
_ARC = np.linspace(-1, 1, 25)
_PETAL_DEG = 15
_AIM_STEP_DEG = 3


def axis_start(evidence: Evidence) -> int:
    """Where a phase axis begins: on a flank, so that neither the peak nor the trough is split.

    That is the rising flank, unless the preferred phase lies on it.
    """
    is_rising = evidence.verdict in _SIGNIFICANT and -135 < (evidence.phase_deg or 0) < -45
    return -270 if is_rising else -90


def on_axis(phase_deg: Any, start_deg: int) -> Any:
    """Where a phase lies on an axis that runs for one cycle from `start_deg`."""
    return (phase_deg - start_deg) % 360 + start_deg


def cycle_span(start_deg: int, margin_deg: float = 10) -> dict[str, float]:
    """A frame's entry for the range of such an axis."""
    return span(start_deg - margin_deg, start_deg + 360 + margin_deg)


def label_phases(axis: Any) -> None:
    axis.ticker = FixedTicker(ticks=list(_PHASE_TICKS))
    axis.major_label_overrides = _PHASE_TICKS


def histogram_figure(palette: Palette) -> Plot:
    plot = blank_figure("histogram", _PHASE_LABEL, "Fast amplitude over its mean")
    data = source("histogram-bars", "phase", "width", "top")
    bars = plot.vbar("phase", "width", "top", source=data, color=palette.muted, alpha=0.55)
    _add_cycle(plot, palette, "histogram")
    add_hover(plot, bars, {"Amplitude": "@top{0.000} of its mean"}, limit=1)
    return plot


def waveform_figure(palette: Palette) -> Plot:
    plot = blank_figure("waveform", _PHASE_LABEL, "Mean signal (source units)")
    sine = source("waveform-sine", "phase", "value")
    plot.line(
        "phase", "value", source=sine, color=palette.muted, line_dash="dotted", line_width=1.5
    )
    _add_cycle(plot, palette, "waveform")
    return plot


def draw_histogram(
    amplitudes: Sequence[Floats], colours: Sequence[str], evidence: Evidence
) -> Frame:
    """The whole recording comes first, as bars, and then each condition as a line."""
    relative = [_over_its_mean(each) for each in amplitudes]
    phase_deg, tops = _wrapped(relative[0], axis_start(evidence))
    swing = 1.25 * _largest(np.subtract(relative, 1), _LEAST_SWING)
    width_deg = 0.9 * 360 / len(relative[0])
    return {
        "histogram-y": span(max(0, 1 - swing), 1 + swing),
        "histogram-bars": columns(phase=phase_deg, width=[width_deg] * len(tops), top=tops),
        **_draw_cycle("histogram", relative[1:], colours[1:], evidence),
    }


def draw_waveform(waves: Sequence[Floats], colours: Sequence[str], evidence: Evidence) -> Frame:
    """A line for each wave, and the sinusoid that best fits the first."""
    fundamental = np.fft.rfft(np.nan_to_num(waves[0]))[:2] * [0, 1]
    phase_deg, sine = _wrapped(np.fft.irfft(fundamental, len(waves[0])), axis_start(evidence))
    top = 1.15 * _largest(np.array([*waves, sine[: len(waves[0])]]), 0) or 1
    return {
        "waveform-y": span(-top, top),
        "waveform-sine": columns(phase=phase_deg, value=sine),
        **_draw_cycle("waveform", waves, colours, evidence),
    }


def _add_cycle(plot: figure, palette: Palette, name: str) -> None:
    """Finish a figure over one cycle: its axis, a line for each curve, and the preferred phase."""
    label_phases(plot.xaxis)
    plot.min_border_right = 20
    lines = source(f"{name}-lines", "xs", "ys", "colour")
    plot.multi_line("xs", "ys", source=lines, color="colour", line_width=2)
    preferred = source(f"{name}-preferred", "phase")
    plot.vspan(
        "phase", source=preferred, line_color=palette.fast, line_dash="dashed", line_width=1.5
    )


def _draw_cycle(
    name: str, curves: Sequence[Floats], colours: Sequence[str], evidence: Evidence
) -> Frame:
    start_deg = axis_start(evidence)
    shown = [_wrapped(curve, start_deg) for curve in curves]
    xs, ys = [phase_deg for phase_deg, _ in shown], [values for _, values in shown]
    preferred = [evidence.phase_deg] if evidence.verdict in _SIGNIFICANT else []
    return {
        f"{name}-x": cycle_span(start_deg, margin_deg=0),
        f"{name}-lines": columns(xs=xs, ys=ys, colour=colours),
        f"{name}-preferred": columns(phase=on_axis(np.array(preferred), start_deg)),
    }


def _wrapped(values: Floats, start_deg: int) -> tuple[Floats, Floats]:
    """Bins from -180 to 180 degrees, repeated to reach past both ends of the axis."""
    n = len(values)
    bins = np.arange(-1, n + 2) + n * (start_deg + 180) // 360
    return (bins + 0.5) * 360 / n - 180, values[bins % n]


def _over_its_mean(values: Floats) -> Floats:
    finite = values[np.isfinite(values)]
    return values / (float(finite.mean()) if finite.any() else np.nan)


def _largest(values: Floats, least: float) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=least))


def model_figure(palette: Palette) -> Plot:
    plot = blank_figure("model", "Slow phase (°)", "Amplitude (a.u.)")
    plot.x_range.update(start=_FIRST_DEG, end=_LAST_DEG)
    plot.y_range.update(start=-1.1, end=1.1)
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=[-180, 0, 180, 360, 540])
    plot.xaxis.major_label_overrides = {-180: "±180", 180: "±180", 360: "0", 540: "±180"}
    plot.yaxis.ticker = plot.ygrid.ticker = FixedTicker(ticks=[-1, 0, 1])
    data = source("model-data", "phase_deg", "slow", "fast", "envelope")
    plot.line("phase_deg", "slow", source=data, color=palette.slow, line_width=2.5)
    plot.line("phase_deg", "fast", source=data, color=palette.fast, line_width=1.2)
    envelope = plot.line("phase_deg", "envelope", source=data, color=palette.fast, alpha=0.45)
    rows = {"Slow wave": "@slow{0.00}", "Fast amplitude": "@envelope{0.00}"}
    add_hover(plot, envelope, rows, mode="vline")
    return plot


def draw_model(pair: Pair | None) -> Frame:
    """Two slow cycles. Sidebands of MI each make the envelope 1 + 2 MI cos(phase - preferred)."""
    if pair is None:
        return {"model-data": columns(phase_deg=[], slow=[], fast=[], envelope=[])}
    ratio = pair.fast_hz / pair.slow_hz
    n_points = min(_MOST_POINTS, max(100, round(2 * ratio * _POINTS_PER_FAST_CYCLE)))
    phase_deg = np.linspace(_FIRST_DEG, _LAST_DEG, n_points)
    from_preferred = np.radians(phase_deg - pair.phase_deg)
    envelope = (1 + 2 * pair.mi * np.cos(from_preferred)) * _FAST_HEIGHT / (1 + 2 * pair.mi)
    data = columns(
        phase_deg=phase_deg.round(1),
        slow=np.cos(np.radians(phase_deg)).round(3),
        fast=(envelope * np.cos(ratio * from_preferred)).round(3),
        envelope=np.abs(envelope).round(3),
    )
    return {"model-data": data}


def by_fast_figure(palette: Palette) -> Plot:
    """A dot for each fast frequency, at the mean phase of its coupled pairs."""
    plot = blank_figure("fast", "Slow phase (°)", "Fast frequency (Hz)", min_border_right=18)
    label_phases(plot.xaxis)
    points = source("fast-points", "x", "phase_deg", "fast_hz", "count", "size")
    dots = plot.scatter("x", "fast_hz", size="size", source=points, color=palette.coupled)
    rows = {"Fast": "@fast_hz{0.[00]} Hz", "Phase": "@phase_deg{0}°", "Coupled pairs": "@count"}
    add_hover(plot, dots, rows, limit=1)
    return plot


def draw_by_fast(found: dict[float, tuple[float, int]], start_deg: int) -> Frame:
    phase_deg, counts = np.reshape(list(found.values()), (-1, 2)).T
    return {
        "fast-x": cycle_span(start_deg),
        "fast-points": columns(
            fast_hz=list(found),
            x=on_axis(phase_deg, start_deg),
            phase_deg=phase_deg,
            count=counts,
            size=1 + 8 * np.sqrt(counts / counts.max(initial=1)),
        ),
    }


def polar_figure(palette: Palette) -> figure:
    plot, colour = _dial(palette), palette.by_verdict()
    rings = source("polar-rings", "x", "y", "text")
    plot.text("x", "y", "text", source=rings, **palette.text_style())
    trail = source("polar-trail", "x", "y", "verdict", "alpha", "ago_s", "mi", "phase_deg")
    dots = plot.scatter(
        "x", "y", source=trail, size=5, fill_color=colour, fill_alpha="alpha", line_color=None
    )
    hand = source("polar-hand", "x", "y", "verdict")
    plot.segment(0, 0, "x", "y", source=hand, color=colour, line_width=3, line_cap="round")
    plot.scatter("x", "y", source=hand, size=10, color=colour)
    sector = source("polar-evidence", "x", "y")
    plot.patch("x", "y", source=sector, color=palette.ink, fill_alpha=0.25, line_width=1.5)
    rows = {
        "Time": "@ago_s{0.0} s",
        "MI": "@mi{0.00}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    }
    add_hover(plot, dots, rows, limit=1)
    return plot


def draw_polar(
    target: Target | None, course: Course, now: float, trail_s: float, top_mi: float
) -> Frame:
    """A hand for the window, a sector for its evidence, and a fading dot for each recent window."""
    shown = (now - course.t < trail_s) & np.isfinite(course.mi) & (target is not None)
    recent = np.flatnonzero(shown)[-_MOST_IN_TRAIL:]
    ago_s, mi, phase_deg = course.t[recent] - now, course.mi[recent], course.phase_deg[recent]
    return {
        "polar-rings": columns(
            x=[-0.36, -0.98], y=[0.36, 0.92], text=[f"{top_mi / 2:g}", f"MI {top_mi:g}"]
        ),
        "polar-trail": columns(
            **_on_dial(mi / top_mi, phase_deg),
            verdict=course.verdict[recent],
            alpha=(0.7 * (1 + ago_s / trail_s)).round(2),
            ago_s=ago_s.round(1),
            mi=mi.round(2),
            phase_deg=phase_deg.round(),
        ),
        "polar-hand": _hand(target, top_mi),
        "polar-evidence": _sector(target.evidence if target else None, top_mi),
    }


def _hand(target: Target | None, top: float) -> Frame:
    if target is None or target.mi is None or target.phase_deg is None:
        return columns(x=[], y=[], verdict=[])
    tip = _on_dial([min(1.0, target.mi / top)], [target.phase_deg])
    return columns(x=tip["x"].tolist(), y=tip["y"].tolist(), verdict=[target.verdict])


def _sector(evidence: Evidence | None, top: float) -> Frame:
    """The intervals of MI and phase as one patch. Where the phase is unknown, that is a disc."""
    if evidence is None or evidence.phase_deg is None or evidence.phase_ci_deg is None:
        return columns(x=[], y=[])
    arc_deg = evidence.phase_deg + evidence.phase_ci_deg * _ARC
    radii = np.minimum(np.array([evidence.mi_high, evidence.mi_low], float) / top, 1)
    if evidence.phase_ci_deg >= 180:
        return columns(**_on_dial(radii[0], arc_deg))
    return columns(**_on_dial(radii.repeat(len(_ARC)), np.concatenate([arc_deg, arc_deg[::-1]])))


def rose_figure(palette: Palette) -> figure:
    plot = _dial(palette)
    data = source("rose-petals", "radius", "start", "end", "phase_deg", "count")
    petals = plot.wedge(0, 0, "radius", "start", "end", source=data, color=palette.trigger)
    petals.glyph.line_color = palette.background
    aims = source("rose-aims", "x", "y")
    plot.scatter("x", "y", source=aims, size=5, color=palette.ink, line_color=None)
    aim = source("rose-aim", "x", "y")
    plot.segment(0, 0, "x", "y", source=aim, color=palette.ink, line_width=1.5, line_dash="dashed")
    rows = {"Landed near": f"@phase_deg° ({PHASE_CONVENTION})", "Triggers": "@count"}
    add_hover(plot, petals, rows, limit=1)
    return plot


def draw_rose(landings: Sequence[Landing]) -> Frame:
    """A petal's area is its count. Every aim is a dot on the rim, and the last has a line."""
    petals = np.array([round(each.landed_deg / _PETAL_DEG) for each in landings], np.int64)
    phase_deg, counts = np.unique(180 - (180 - petals * _PETAL_DEG) % 360, return_counts=True)
    aims_deg = sorted({_AIM_STEP_DEG * round(each.phase_deg / _AIM_STEP_DEG) for each in landings})
    return {
        "rose-petals": columns(
            radius=np.sqrt(counts / counts.max(initial=1)).round(3),
            # Bokeh's angles run anticlockwise from the right.
            start=np.radians(90 - phase_deg - _PETAL_DEG / 2).round(3),
            end=np.radians(90 - phase_deg + _PETAL_DEG / 2).round(3),
            phase_deg=phase_deg,
            count=counts,
        ),
        "rose-aims": columns(**_on_dial(1, aims_deg)),
        "rose-aim": columns(**_on_dial(1, [landings[-1].phase_deg] if landings else [])),
    }


def _dial(palette: Palette) -> figure:
    """An empty dial, whose radius is 1."""
    plot = round_figure(palette, 1.55, 1.35)
    plot.circle([0, 0], [0, 0], [1, 0.5], fill_color=palette.background, line_color=palette.rule)
    plot.segment([-1, 0], [0, -1], [1, 0], [0, 1], color=palette.rule)
    x, y = zip(*_COMPASS.values(), strict=True)
    plot.text(x, y, list(_COMPASS), **palette.text_style())
    return plot


def _on_dial(radius: ArrayLike, phase_deg: ArrayLike) -> dict[str, Floats]:
    """Points, as the columns `x` and `y`."""
    angle, length = np.radians(phase_deg), np.asarray(radius)
    return {"x": (length * np.sin(angle)).round(3), "y": (length * np.cos(angle)).round(3)}
