# SHIM streampac.coupling.tracing -> streampac.coupling.harmonics
from streampac.coupling.harmonics import Traces

__all__ = ["Traces"]
