"""Until windows/timing.py is gone."""

from streampac.pipeline.quality.robust_stats import median

__all__ = ["median"]
