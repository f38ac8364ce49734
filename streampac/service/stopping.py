# SHIM streampac.service.stopping -> streampac.service.process
from streampac.service.process import until_stopped

__all__ = ["until_stopped"]
