# SHIM streampac.coupling.pooling -> streampac.coupling.target_fit
from streampac.coupling.target_fit import restore

__all__ = ["restore"]
