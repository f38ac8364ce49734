"""What settings are built from: frozen tables, checked numbers, and notations for frequencies.

A band is written `6-7`, an axis `4:12:1` or `56,63,70`, and a target `6-7x55-60`.
"""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self, TypeAlias, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from streampac.limits import MAX_GRID_AXIS, MAX_NUMBER

_DASH = re.compile("[-\u2013\u2212]")
_TIMES = re.compile("[xX\u00d7]")


class Band(NamedTuple):
    """Frequencies from `low_hz` to `high_hz` inclusive; the two may be equal."""

    low_hz: float
    high_hz: float

    @property
    def centre_hz(self) -> float:
        return (self.low_hz + self.high_hz) / 2

    def __str__(self) -> str:
        return "-".join(f"{hz:g}" for hz in dict.fromkeys(self))


def parse_band(value: Any) -> Band:
    """Read a band from `"6-7"`, `7` or `[6, 7]`."""
    parts = value if isinstance(value, list | tuple) else _DASH.split(str(value))
    edges = _frequencies(parts)
    if len(edges) not in (1, 2) or edges[0] > edges[-1]:
        raise ValueError("write a band in Hz from low to high, such as 6-7, or one frequency")
    return Band(edges[0], edges[-1])


def parse_axis(value: Any) -> tuple[float, ...]:
    """One axis of the grid, ascending, from `"4:12:1"`, `"56,63,70"` or a list."""
    if isinstance(value, str) and ":" in value:
        axis = _range(value)
    else:
        is_scalar = isinstance(value, str) or not hasattr(value, "__iter__")
        axis = _frequencies(str(value).split(",") if is_scalar else value)
    if not axis:
        raise ValueError("write positive frequencies in Hz, as START:STOP:STEP or as 56,63,70")
    _check_length(len(axis))
    return tuple(sorted(set(axis)))


def parse_target(text: str) -> dict[str, str]:
    """The fields of `SLOWxFAST`, or of `SLOWxFAST@PHASE_CHANNEL`."""
    bands, at, phase_channel = text.partition("@")
    parts = _TIMES.split(bands)
    if len(parts) != 2:
        raise ValueError("write a target as SLOWxFAST in Hz, such as 6-7x55-60 or 7x63")
    fields = {"slow": parts[0], "fast": parts[1]}
    return fields | {"phase_channel": phase_channel.strip()} if at else fields


def _frequencies(parts: Any) -> list[float]:
    """The parts as numbers; none at all unless each is a positive frequency."""
    try:
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError):
        return []
    return numbers if all(0 < hz < math.inf for hz in numbers) else []


def _range(text: str) -> list[float]:
    numbers = _frequencies(text.split(":"))
    if len(numbers) not in (2, 3) or numbers[0] > numbers[1]:
        return []
    start, stop, step = (*numbers, 1.0)[:3]
    steps = (stop - start) / step + 1e-9
    _check_length(steps)
    return [round(start + index * step, 9) for index in range(int(steps) + 1)]


def _check_length(length: float) -> None:
    if length > MAX_GRID_AXIS:
        raise ValueError(f"the limit is {MAX_GRID_AXIS} frequencies an axis; use a larger step")


def _split(value: Any) -> Any:
    if isinstance(value, str | int):
        return [part.strip() for part in str(value).split(",")]
    return value


def _word(value: Any) -> Any:
    return str(value).strip().lower() if isinstance(value, str | int) else value


def span_within(limit_s: float) -> AfterValidator:
    """Check a stretch of time around a marker."""

    def check(span: tuple[float, float]) -> tuple[float, float]:
        if span[0] >= span[1]:
            raise ValueError("a span is [from, to] in seconds, so write the earlier time first")
        if max(map(abs, span)) > limit_s:
            raise ValueError(f"a span is in seconds, and stays within {limit_s:g} s of its marker")
        return span

    return AfterValidator(check)


def reserved(word: str, meaning: str) -> AfterValidator:
    """Keep users from giving an entry a name that already has a meaning."""

    def check(name: str) -> str:
        if name.strip().lower() == word:
            raise ValueError(f"that name stands for {meaning}, so choose another")
        return name

    return AfterValidator(check)


Word = BeforeValidator(_word)
"""Accepts a fixed word in any case."""
CommaSeparated = BeforeValidator(_split)
Capped = AfterValidator(lambda number: max(-MAX_NUMBER, min(number, MAX_NUMBER)))
"""For settings where a huge number means "never". It is cut to the limit, not refused."""
Name: TypeAlias = Annotated[str, Field(min_length=1)]
Number: TypeAlias = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
Positive: TypeAlias = Annotated[float, Field(gt=0, le=MAX_NUMBER)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, le=MAX_NUMBER)]
WrittenBand: TypeAlias = Annotated[Band, BeforeValidator(parse_band)]


class Table(BaseModel):
    """A table of settings, which is frozen and refuses unknown keys.

    A key holds a value, a table (`[feedback]`), or entries that the user names (`[targets]`).
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _no_bool_for_number(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        """pydantic would take `surrogates = true` for 1, and `baseline = true` for 1 s."""
        value = validate(given)
        parts = given if isinstance(given, list | tuple) else [given]
        if not isinstance(value, bool) and any(isinstance(part, bool) for part in parts):
            raise ValueError("it should be a number")
        return value

    @classmethod
    def tables(cls) -> dict[str, type["Table"]]:
        """The keys that hold a table."""
        kinds = {key: _table(field.annotation) for key, field in cls.model_fields.items()}
        return {key: kind for key, kind in kinds.items() if kind}

    @classmethod
    def named(cls) -> dict[str, type["Table"] | None]:
        """The keys that hold named entries, with the table that each entry is, if it is one."""
        return {
            key: _table(get_args(field.annotation)[1])
            for key, field in cls.model_fields.items()
            if get_origin(field.annotation) is dict
        }

    def overridden(self, given: Self) -> Self:
        """A copy with whatever was chosen in `given` on top, key by key within tables too."""
        changes = {key: getattr(given, key) for key in given.model_fields_set}
        for key in changes.keys() & self.tables():
            changes[key] = getattr(self, key).overridden(changes[key])
        return self.model_copy(update=changes)


def _table(annotation: Any) -> type[Table] | None:
    return annotation if isinstance(annotation, type) and issubclass(annotation, Table) else None
