"""What every table of settings is built from."""

from collections.abc import Callable
from typing import Annotated, Any, Self, TypeAlias, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
)

from streampac.limits import MAX_NUMBER
from streampac.settings.bands import Band, parse_band


def split(value: Any) -> Any:
    if isinstance(value, str | int):
        return [part.strip() for part in str(value).split(",")]
    return value


def _word(value: Any) -> Any:
    return str(value).strip().lower() if isinstance(value, str | int) else value


def span_within(limit_s: float) -> AfterValidator:
    """For a stretch of time around a marker."""

    def check(span: tuple[float, float]) -> tuple[float, float]:
        if span[0] >= span[1]:
            raise ValueError("a span is [from, to] in seconds, so write the earlier time first")
        if max(map(abs, span)) > limit_s:
            raise ValueError(f"a span is in seconds, and stays within {limit_s:g} s of its marker")
        return span

    return AfterValidator(check)


def reserved(word: str, meaning: str) -> AfterValidator:
    """For names that users give."""

    def check(name: str) -> str:
        if name.strip().lower() == word:
            raise ValueError(f"that name stands for {meaning}, so choose another")
        return name

    return AfterValidator(check)


Word = BeforeValidator(_word)
Capped = AfterValidator(lambda number: max(-MAX_NUMBER, min(number, MAX_NUMBER)))
"""For where a huge number is a way to say "never": the limit says that just as well."""
Name: TypeAlias = Annotated[str, Field(min_length=1)]
Number: TypeAlias = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
Positive: TypeAlias = Annotated[float, Field(gt=0, le=MAX_NUMBER)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, le=MAX_NUMBER)]
WrittenBand: TypeAlias = Annotated[Band, BeforeValidator(parse_band)]


class Table(BaseModel):
    """Frozen, and strict about unknown keys.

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
        """With whatever was chosen in `given` on top, key by key within tables too."""
        changes = {key: getattr(given, key) for key in given.model_fields_set}
        for key in changes.keys() & self.tables():
            changes[key] = getattr(self, key).overridden(changes[key])
        return self.model_copy(update=changes)


def _table(annotation: Any) -> type[Table] | None:
    return annotation if isinstance(annotation, type) and issubclass(annotation, Table) else None
