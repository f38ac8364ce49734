"""Moved to `timestamps`."""

from streampac.sources.files.timestamps import measure_rate

__all__ = ["measure_rate"]
