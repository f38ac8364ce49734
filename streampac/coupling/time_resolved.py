# SHIM streampac.coupling.time_resolved -> streampac.coupling.target_fit
from streampac.coupling.target_fit import (
    ABOVE,
    BELOW,
    EMPTY,
    HARMONIC,
    LOWER,
    OVERLAP,
    POWER,
    SLOW,
    UPPER,
)

__all__ = ["ABOVE", "BELOW", "EMPTY", "HARMONIC", "LOWER", "OVERLAP", "POWER", "SLOW", "UPPER"]
