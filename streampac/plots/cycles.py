"""Figures along the slow cycle.

The phase-amplitude histogram and the phase-averaged waveform are means of the signal. The model
waveform is what one pair's MI and phase stand for: a slow cosine, and a carrier modulated by it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, Plot
from bokeh.plotting import figure

from streampac.arrays import Floats
from streampac.messages import Evidence, Pair
from streampac.plots.frames import Frame, add_hover, blank_figure, columns, source, span
from streampac.plots.labels import number
from streampac.plots.style import Palette

_PHASE_TICKS = {-90: number(-90), 0: "0", 90: "90", 180: "±180", 270: number(-90)}
"""Phases run from -90 to 270, so that neither the peak nor the trough is split in two."""
_PHASE_LABEL = "Slow phase (°): 0 peak, ±180 trough"
_LEAST_SWING = 0.05
"""Of the histogram's axis each way, so that noise alone is not blown up."""

_FIRST_DEG, _LAST_DEG = -180, 540
_POINTS_PER_FAST_CYCLE = 12
_MOST_POINTS = 1000
_FAST_HEIGHT = 0.8
"""A pair does not tell how large the fast rhythm is beside the slow one, so it is drawn to fit."""


def on_axis(phase_deg: Any) -> Any:
    """Where a phase lies on an axis that `set_phase_axis` has labelled."""
    return (phase_deg + 90) % 360 - 90


def set_phase_axis(axis: Any, extent: Any, margin_deg: float = 10) -> None:
    extent.update(start=-90 - margin_deg, end=270 + margin_deg)
    axis.ticker = FixedTicker(ticks=list(_PHASE_TICKS))
    axis.major_label_overrides = _PHASE_TICKS


def histogram_figure(palette: Palette) -> Plot:
    plot = _by_phase("histogram", "Fast amplitude over its mean")
    data = source("histogram-bars", "phase", "width", "top")
    bars = plot.vbar("phase", "width", "top", source=data, color=palette.muted, alpha=0.55)
    _add_lines(plot, palette, "histogram")
    add_hover(plot, bars, {"Amplitude": "@top{0.000} of its mean"}, limit=1)
    return plot


def waveform_figure(palette: Palette) -> Plot:
    plot = _by_phase("waveform", "Mean signal (source units)")
    sine = source("waveform-sine", "phase", "value")
    plot.line(
        "phase", "value", source=sine, color=palette.muted, line_dash="dotted", line_width=1.5
    )
    _add_lines(plot, palette, "waveform")
    return plot


def draw_histogram(
    amplitudes: Sequence[Floats], colours: Sequence[str], evidence: Evidence
) -> Frame:
    """The whole recording comes first, as bars, and then each condition as a line."""
    relative = [each / _mean(each) for each in amplitudes]
    phase_deg, tops = _wrapped(relative[0])
    swing = 1.25 * _largest(np.subtract(relative, 1), _LEAST_SWING)
    width_deg = 0.9 * 360 / len(relative[0])
    return {
        "histogram-y": span(max(0, 1 - swing), 1 + swing),
        "histogram-bars": columns(phase=phase_deg, width=[width_deg] * len(tops), top=tops),
        **_lines("histogram", relative[1:], colours[1:], evidence),
    }


def draw_waveform(waves: Sequence[Floats], colours: Sequence[str], evidence: Evidence) -> Frame:
    """A line for each wave, and the sinusoid that best fits the first."""
    fundamental = np.fft.rfft(np.nan_to_num(waves[0]))[:2] * [0, 1]
    phase_deg, sine = _wrapped(np.fft.irfft(fundamental, len(waves[0])))
    top = 1.15 * _largest(np.array([*waves, sine[: len(waves[0])]]), 0) or 1
    return {
        "waveform-y": span(-top, top),
        "waveform-sine": columns(phase=phase_deg, value=sine),
        **_lines("waveform", waves, colours, evidence),
    }


def _by_phase(name: str, label: str) -> figure:
    plot = blank_figure(name, _PHASE_LABEL, label, min_border_right=20)
    set_phase_axis(plot.xaxis, plot.x_range, margin_deg=0)
    return plot


def _add_lines(plot: figure, palette: Palette, name: str) -> None:
    lines = source(f"{name}-lines", "xs", "ys", "colour")
    plot.multi_line("xs", "ys", source=lines, color="colour", line_width=2)
    preferred = source(f"{name}-preferred", "phase")
    plot.vspan(
        "phase", source=preferred, line_color=palette.fast, line_dash="dashed", line_width=1.5
    )


def _lines(
    name: str, curves: Sequence[Floats], colours: Sequence[str], evidence: Evidence
) -> Frame:
    shown = [_wrapped(curve) for curve in curves]
    is_significant = evidence.verdict not in ("none", "invalid")
    return {
        f"{name}-lines": columns(
            xs=[phase_deg for phase_deg, _ in shown],
            ys=[values for _, values in shown],
            colour=colours,
        ),
        f"{name}-preferred": columns(phase=[on_axis(evidence.phase_deg)] if is_significant else []),
    }


def _wrapped(values: Floats) -> tuple[Floats, Floats]:
    """Bins from -180 to 180 degrees, repeated to reach past both ends of the axis."""
    n = len(values)
    bins = np.arange(n // 4 - 1, n + n // 4 + 2)
    return (bins + 0.5) * 360 / n - 180, values[bins % n]


def _mean(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.any() else np.nan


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
    """Two slow cycles. Sidebands of MI / 2 each make the envelope 1 + MI cos(phase - preferred)."""
    if pair is None:
        return {"model-data": columns(phase_deg=[], slow=[], fast=[], envelope=[])}
    ratio = pair.fast_hz / pair.slow_hz
    n_points = min(_MOST_POINTS, max(100, round(2 * ratio * _POINTS_PER_FAST_CYCLE)))
    phase_deg = np.linspace(_FIRST_DEG, _LAST_DEG, n_points)
    from_preferred = np.radians(phase_deg - pair.phase_deg)
    envelope = (1 + pair.mi * np.cos(from_preferred)) * _FAST_HEIGHT / (1 + pair.mi)
    data = columns(
        phase_deg=phase_deg.round(1),
        slow=np.cos(np.radians(phase_deg)).round(3),
        fast=(envelope * np.cos(ratio * from_preferred)).round(3),
        envelope=np.abs(envelope).round(3),
    )
    return {"model-data": data}
