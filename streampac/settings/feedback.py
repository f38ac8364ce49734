# SHIM streampac.settings.feedback -> streampac.settings.model
from streampac.settings.model import MUSCLE, InhibitSettings

__all__ = ["MUSCLE", "InhibitSettings"]
