"""What a panel draws: a description of part of the page, which web/link.js carries out."""

from typing import Any, TypeAlias

import msgspec

PHASE_CONVENTION = "0° peak, 90° falling, ±180° trough"
NO_VALUE = "\u2014"
TIMES = "\u00d7"

Frame: TypeAlias = dict[str, Any]
"""`#id` leads to a `Text`, or to a list of them for the element's children. The name of a Bokeh
model leads to a dict of its properties. Users' text only ever travels as text."""


class Text(msgspec.Struct, frozen=True, omit_defaults=True):
    """The content of an element."""

    text: str = ""
    tone: str = ""
    """For the style sheet, as `data-tone`."""
    level: float = 0.0
    """For the style sheet, as `--level`."""


def signed(value: float, digits: int = 0) -> str:
    """With a true minus sign, and never a negative zero."""
    return f"{value:z.{digits}f}".replace("-", "\u2212")


def seconds(duration_s: float) -> str:
    """Short enough to read at a glance."""
    if duration_s < 10:
        return f"{duration_s:z.1f} s"
    return f"{duration_s:.0f} s" if duration_s < 120 else f"{duration_s / 60:.0f} min"
