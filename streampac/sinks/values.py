# SHIM streampac.sinks.values -> streampac.sinks.base
from streampac.sinks.base import withdrawn

__all__ = ["withdrawn"]
