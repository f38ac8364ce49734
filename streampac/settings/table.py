"""What every table of settings is built from."""

from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from streampac.settings.bands import Band, parse_band


def split(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _word(value: Any) -> Any:
    return str(value).strip().lower() if isinstance(value, str | int) else value


Word = BeforeValidator(_word)
Name: TypeAlias = Annotated[str, Field(min_length=1)]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
WrittenBand: TypeAlias = Annotated[Band, BeforeValidator(parse_band)]


class Table(BaseModel):
    """Frozen, and strict about unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )
