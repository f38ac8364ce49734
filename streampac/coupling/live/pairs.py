# SHIM streampac.coupling.live.pairs -> streampac.coupling.live_map
from streampac.coupling.live_map import LiveMap

__all__ = ["LiveMap"]
