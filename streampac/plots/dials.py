# SHIM streampac.plots.dials -> streampac.plots.phase
from streampac.plots.phase import draw_polar, draw_rose, polar_figure, rose_figure

__all__ = ["draw_polar", "draw_rose", "polar_figure", "rose_figure"]
