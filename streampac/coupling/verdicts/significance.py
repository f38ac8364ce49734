# SHIM streampac.coupling.verdicts.significance -> streampac.coupling.significance
from streampac.coupling.significance import rounded_p

__all__ = ["rounded_p"]
