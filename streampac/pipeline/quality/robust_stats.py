# SHIM streampac.pipeline.quality.robust_stats -> streampac.pipeline.robust_stats
"""Moved."""

from streampac.pipeline.robust_stats import median

__all__ = ["median"]
