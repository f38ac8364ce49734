# SHIM streampac.coupling.verdicts -> streampac.coupling
from streampac.coupling import decision, waveform

__all__ = ["decision", "waveform"]
