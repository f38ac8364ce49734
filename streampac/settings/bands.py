# SHIM streampac.settings.bands -> streampac.settings.fields
from streampac.settings.fields import parse_axis

__all__ = ["parse_axis"]
