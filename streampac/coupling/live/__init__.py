# SHIM streampac.coupling.live -> streampac.coupling.live_map
