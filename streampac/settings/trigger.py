"""The `[trigger]` table."""

from typing import Annotated, Literal

from pydantic import Field

from streampac.settings.table import Name, NonNegative, Positive, Table, Word


class TriggerSettings(Table):
    """Triggers are on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    phase: float | tuple[float, ...] | Literal["preferred", "random"] = "preferred"
    delay: NonNegative = 0.0
    min_interval: Positive = 1.0
    max_sd: Positive = 30.0
    when: Annotated[Literal["always", "coupled", "reward"], Word] = "always"
    max_count: Annotated[int, Field(ge=1)] | None = None
    serial: Name | None = None
    """A trigger box's port."""
