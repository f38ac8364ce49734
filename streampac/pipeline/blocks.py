# SHIM streampac.pipeline.blocks -> streampac.pipeline.windows
"""Moved."""

from streampac.pipeline.windows import blocks, spread

__all__ = ["blocks", "spread"]
