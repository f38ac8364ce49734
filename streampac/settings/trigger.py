"""The `[trigger]` table."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from streampac.settings.table import Name, Table, Word

_MOST_PHASES = 360
_Degrees: TypeAlias = Annotated[float, Field(ge=-360, le=360)]
_Phases: TypeAlias = Annotated[tuple[_Degrees, ...], Field(min_length=1, max_length=_MOST_PHASES)]


def _explained(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        if not isinstance(value, bool):
            return validate(value)
    except ValidationError:
        pass
    raise ValueError(
        f'write degrees from -360 to 360, a list of 1 to {_MOST_PHASES} such, "preferred" or '
        '"random"'
    )


class TriggerSettings(Table):
    """Triggers are on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    phase: Annotated[
        _Degrees | _Phases | Annotated[Literal["preferred", "random"], Word],
        WrapValidator(_explained),
    ] = "preferred"
    delay: Annotated[float, Field(ge=0, le=4)] = 0.0
    lead: Annotated[float, Field(ge=0, le=1)] = 0.005
    """How long before its sending a trigger is decided. Its samples must arrive within this."""
    min_interval: Annotated[float, Field(ge=0.01, le=86_400)] = 1.0
    max_sd: Annotated[float, Field(ge=1, le=180)] = 30.0
    when: Annotated[Literal["always", "coupled", "evidence", "reward"], Word] = "always"
    """`coupled` goes by the newest window's verdict, and `evidence` by that over the horizon."""
    max_count: Annotated[int, Field(ge=1, le=1_000_000_000)] | None = None
    serial: Name | None = None
    """A trigger box's port."""
    baud: Annotated[int, Field(ge=9600, le=12_000_000)] = 115_200
    code: Annotated[int, Field(ge=1, le=255)] = 1
    """The byte that the box is sent."""
    marker: Name | None = None
    """The text with which the rig reports a stimulus. By default any of `[blank] markers`."""
