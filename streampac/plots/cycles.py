# SHIM streampac.plots.cycles -> streampac.plots.phase
from streampac.plots.phase import draw_model, model_figure

__all__ = ["draw_model", "model_figure"]
