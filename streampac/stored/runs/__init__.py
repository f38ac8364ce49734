"""The recorded-run format: a folder of raw samples and JSON that NumPy alone can read."""

from streampac.stored.runs.layout import CommandTaken
from streampac.stored.runs.reader import Run, Segment, is_run
from streampac.stored.runs.sham import load_sham

__all__ = ["CommandTaken", "Run", "Segment", "is_run", "load_sham"]
