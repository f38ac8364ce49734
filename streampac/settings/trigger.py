# SHIM streampac.settings.trigger -> streampac.settings.model
from streampac.settings.model import TriggerSettings

__all__ = ["TriggerSettings"]
