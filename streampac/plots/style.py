# SHIM streampac.plots.style -> streampac.plots.frames
from streampac.plots.frames import DARK

__all__ = ["DARK"]
