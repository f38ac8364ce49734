# SHIM streampac.plots.signals -> streampac.plots.series
from streampac.plots.series import draw_spectrum, draw_trace, spectrum_figure, trace_figure

__all__ = ["draw_spectrum", "draw_trace", "spectrum_figure", "trace_figure"]
