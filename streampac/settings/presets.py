# SHIM streampac.settings.presets -> streampac.settings.model
from streampac.settings.model import PRESETS

__all__ = ["PRESETS"]
