"""The `[feedback]` table."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from streampac.limits import MAX_INHIBIT_BANDS
from streampac.settings.table import (
    Capped,
    Name,
    NonNegative,
    Number,
    Positive,
    Table,
    Word,
    WrittenBand,
    reserved,
)

MUSCLE = "muscle"


class InhibitSettings(Table):
    """A band whose power rules a reward out while it is above a limit."""

    band: WrittenBand
    max_ratio: Positive = 2.0
    """Times its power in the baseline."""
    max_power: Positive | None = None
    """In squared signal units, in place of `max_ratio`."""

    @model_validator(mode="before")
    @classmethod
    def _from_band(cls, value: Any) -> Any:
        return {"band": value} if isinstance(value, str | list | tuple) else value

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if self.max_power and self.max_ratio != type(self).model_fields["max_ratio"].default:
            raise ValueError("give max_ratio or max_power, not both")
        return self


_InhibitName: TypeAlias = Annotated[Name, reserved(MUSCLE, "the built-in check")]


class FeedbackSettings(Table):
    """Feedback is on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    score: Annotated[Literal["window", "evidence"], Word] = "window"
    """Whose MI becomes z."""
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
    muscle: bool = True
    inhibit: Annotated[dict[_InhibitName, InhibitSettings], Field(max_length=MAX_INHIBIT_BANDS)] = (
        Field({})
    )
    max_age: Annotated[float, Field(gt=0), Capped] = 2.0
    """Live samples that are older on arrival are not analysed, so they earn no reward."""
    sham: Path | None = None
