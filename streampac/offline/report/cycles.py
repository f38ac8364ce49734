"""A target's average slow cycle: the fast band's amplitude, and the signal itself."""

from collections.abc import Sequence

import numpy as np
from bokeh.models import Plot
from bokeh.plotting import figure

from streampac.arrays import Floats
from streampac.messages import Evidence
from streampac.offline.report.axes import condition_colour, on_axis, set_phase_axis, titled
from streampac.pipeline.evidence.cycles import Cycle
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, source, span
from streampac.plots.frame import Frame

NONE = Cycle(np.full(4, np.nan), np.full(4, np.nan))
_PHASE_LABEL = "Slow phase (°): 0 peak, ±180 trough"
_LEAST_SWING = 0.05
"""Of the histogram's axis each way, so that noise alone is not blown up."""


def histogram_figure() -> Plot:
    plot = _by_phase("histogram", "Fast amplitude over its mean")
    data = source("histogram-bars", "phase", "width", "top")
    bars = plot.vbar("phase", "width", "top", source=data, color=colours.MUTED, alpha=0.55)
    _add_lines(plot, "histogram")
    add_hover(plot, bars, {"Amplitude": "@top{0.000} of its mean"}, limit=1)
    return titled(plot, "Phase-amplitude histogram")


def waveform_figure() -> Plot:
    plot = _by_phase("waveform", "Mean signal, in the source's units")
    sine = source("waveform-sine", "phase", "value")
    plot.line(
        "phase", "value", source=sine, color=colours.MUTED, line_dash="dotted", line_width=1.5
    )
    _add_lines(plot, "waveform")
    return titled(plot, "Phase-averaged waveform")


def draw_histogram(cycles: Sequence[Cycle], evidence: Evidence) -> Frame:
    """The whole recording comes first, as bars, and then each condition as a line."""
    relative = [cycle.amplitude / _mean(cycle.amplitude) for cycle in cycles]
    phase_deg, tops = _wrapped(relative[0])
    swing = 1.25 * _largest(np.subtract(relative, 1), _LEAST_SWING)
    width_deg = 0.9 * 360 / len(relative[0])
    return {
        "histogram-y": span(max(0, 1 - swing), 1 + swing),
        "histogram-bars": columns(phase=phase_deg, width=[width_deg] * len(tops), top=tops),
        **_lines("histogram", relative, evidence, first=1),
    }


def draw_waveform(cycles: Sequence[Cycle], evidence: Evidence) -> Frame:
    """With the sinusoid that fits the whole recording's best."""
    waves = [cycle.waveform for cycle in cycles]
    fundamental = np.fft.rfft(np.nan_to_num(waves[0]))[:2] * [0, 1]
    phase_deg, sine = _wrapped(np.fft.irfft(fundamental, len(waves[0])))
    top = 1.15 * _largest(np.array([*waves, sine[: len(waves[0])]]), 0) or 1
    return {
        "waveform-y": span(-top, top),
        "waveform-sine": columns(phase=phase_deg, value=sine),
        **_lines("waveform", waves, evidence, first=0),
    }


def _by_phase(name: str, label: str) -> figure:
    plot = blank_figure(name, _PHASE_LABEL, label, min_border_right=20)
    set_phase_axis(plot.xaxis, plot.x_range, margin_deg=0)
    return plot


def _add_lines(plot: figure, name: str) -> None:
    lines = source(f"{name}-lines", "xs", "ys", "colour")
    plot.multi_line("xs", "ys", source=lines, color="colour", line_width=2)
    preferred = source(f"{name}-preferred", "phase")
    plot.vspan(
        "phase", source=preferred, line_color=colours.FAST, line_dash="dashed", line_width=1.5
    )


def _lines(name: str, curves: Sequence[Floats], evidence: Evidence, first: int) -> Frame:
    shown = [_wrapped(curve) for curve in curves[first:]]
    is_significant = evidence.verdict not in ("none", "invalid")
    return {
        f"{name}-lines": columns(
            xs=[phase_deg for phase_deg, _ in shown],
            ys=[values for _, values in shown],
            colour=[condition_colour(number) for number in range(first, len(curves))],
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
