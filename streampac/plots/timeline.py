# SHIM streampac.plots.timeline -> streampac.plots.series
from streampac.plots.series import draw_mi, mi_figure, top_mi

__all__ = ["draw_mi", "mi_figure", "top_mi"]
