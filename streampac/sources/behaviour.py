"""Moved to `channel_types`."""

from streampac.sources.channel_types import FEWEST_SAMPLES, MOST_CHANNELS, infer_types

__all__ = ["FEWEST_SAMPLES", "MOST_CHANNELS", "infer_types"]
