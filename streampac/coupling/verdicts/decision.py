# SHIM streampac.coupling.verdicts.decision -> streampac.coupling.decision
from streampac.coupling.decision import along, is_one_sided

__all__ = ["along", "is_one_sided"]
