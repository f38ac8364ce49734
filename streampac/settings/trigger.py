"""The `[trigger]` table."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from streampac.settings.table import Name, NonNegative, Table, Word

_MOST_PHASES = 360
_LONGEST_CODE = 32
_Degrees: TypeAlias = Annotated[float, Field(ge=-360, le=360)]
_Auto: TypeAlias = Annotated[Literal["auto"], Word]
_Phases: TypeAlias = Annotated[tuple[_Degrees, ...], Field(min_length=1, max_length=_MOST_PHASES)]


def _explained(remedy: str) -> WrapValidator:
    """One sentence in place of an error for each branch of a union."""

    def validator(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            if not isinstance(value, bool):
                return validate(value)
        except ValidationError:
            pass
        raise ValueError(remedy)

    return WrapValidator(validator)


_Byte: TypeAlias = Annotated[int, Field(ge=0, le=255)]
_Code: TypeAlias = Annotated[
    _Byte | Annotated[tuple[_Byte, ...], Field(min_length=1, max_length=_LONGEST_CODE)],
    _explained(f"write a byte from 0 to 255, or a list of 1 to {_LONGEST_CODE} such"),
]


def code_bytes(code: int | tuple[int, ...]) -> bytes:
    """What a trigger box is sent for `code` or `end_code`."""
    return bytes([code] if isinstance(code, int) else code)


class TriggerSettings(Table):
    """Triggers are on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    phase: Annotated[
        _Degrees | _Phases | Annotated[Literal["preferred", "random"], Word],
        _explained(
            f'write degrees from -360 to 360, a list of 1 to {_MOST_PHASES} such, "preferred" or '
            '"random"'
        ),
    ] = "preferred"
    delay: Annotated[
        Annotated[float, Field(ge=0, le=4)] | _Auto, _explained('write 0 to 4 seconds, or "auto"')
    ] = 0.0
    """From sending a trigger to its stimulus. `auto` learns it from the echo."""
    echo: Name | None = None
    """A channel of the source in which each stimulus shows."""
    lead: Annotated[
        Annotated[float, Field(ge=0, le=1)] | _Auto, _explained('write 0 to 1 second, or "auto"')
    ] = "auto"
    """How long before its sending a trigger is decided. Its samples must arrive within this."""
    min_interval: Annotated[float, Field(ge=0.01, le=86_400)] = 1.0
    max_sd: Annotated[float, Field(ge=1, le=180)] = 30.0
    when: Annotated[Literal["always", "coupled", "evidence", "reward", "asleep"], Word] = "always"
    """`coupled` goes by the newest window's verdict, and `evidence` by that over the horizon."""
    min_amplitude: NonNegative | None = None
    """Of the slow wave, from zero to its peak, in the signal's units."""
    max_count: Annotated[int, Field(ge=1, le=1_000_000_000)] | None = None
    serial: Name | None = None
    """A trigger box's port."""
    baud: Annotated[int, Field(ge=9600, le=12_000_000)] = 115_200
    code: _Code = 1
    """The byte or bytes that begin a pulse."""
    end_code: _Code = 0
    """Those that end it. They are also sent whenever the port is opened."""
    boot_time: Annotated[float, Field(ge=0, le=10)] = 2.0
    """How long the box may be deaf after its port is opened."""
    marker: Name | None = None
    """The text with which the rig reports a stimulus. By default any of `[blank] markers`."""

    @model_validator(mode="after")
    def _has_echo(self) -> Self:
        if self.delay == "auto" and not self.echo:
            raise ValueError('delay = "auto" needs echo, the channel in which each stimulus shows')
        return self

    @model_validator(mode="after")
    def _pulse_ends(self) -> Self:
        if code_bytes(self.code) == code_bytes(self.end_code):
            raise ValueError("code and end_code must differ, or a pulse has no edge")
        if len(code_bytes(self.code)) > 1 and self.end_code == 0:
            raise ValueError("a code of several bytes needs a list as end_code, to end the pulse")
        return self
