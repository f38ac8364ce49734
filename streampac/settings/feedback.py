"""The `[feedback]` table."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from streampac.settings.table import Capped, Name, NonNegative, Number, Positive, Table, Word


class FeedbackSettings(Table):
    """Feedback is on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    baseline: Positive = 60.0
    load_baseline: Path | None = None
    save_baseline: Path | None = None
    direction: Annotated[Literal["up", "down"], Word] = "up"
    threshold: Annotated[float, Capped] = 2.5
    """In baseline deviations, in the direction of training."""
    reward_rate: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Adapt the threshold so that this share of recent windows passes it."""
    adapt_over: Positive = 60.0
    hysteresis: Annotated[float, Field(ge=0), Capped] = 0.25
    dwell: NonNegative = 0.5
    refractory: Annotated[float, Field(ge=0), Capped] = 0.0
    phase_range: tuple[Number, Number] | None = None
    """Degrees, from the first forwards to the second."""
    max_age: Annotated[float, Field(gt=0), Capped] = 2.0
    """Live samples that are older on arrival are not analysed, so they earn no reward."""
    sham: Path | None = None
