"""What a panel draws: a description of part of the page, which web/link.js carries out."""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, TypeVarTuple

import msgspec

PHASE_CONVENTION = "0° peak, 90° falling, ±180° trough"
NO_VALUE = "\u2014"
TIMES = "\u00d7"

_REMEMBERED = 8
_Arguments = TypeVarTuple("_Arguments")
_Drawn = TypeVar("_Drawn")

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


def remembered(draw: Callable[[*_Arguments], _Drawn]) -> Callable[[*_Arguments], _Drawn]:
    """Gives the very same result for equal arguments, which the link then need not encode.

    Unlike a cache it hashes nothing, so a large message that has not changed costs no time.
    """
    recent: deque[tuple[tuple[*_Arguments], _Drawn]] = deque(maxlen=_REMEMBERED)

    def drawn(*arguments: *_Arguments) -> _Drawn:
        for known, result in recent:
            if known == arguments:
                return result
        recent.appendleft((arguments, draw(*arguments)))
        return recent[0][1]

    return drawn


def signed(value: float, digits: int = 0) -> str:
    """With a true minus sign, and never a negative zero."""
    return f"{value:z.{digits}f}".replace("-", "\u2212")


def seconds(duration_s: float) -> str:
    """Short enough to read at a glance."""
    if duration_s < 10:
        return f"{duration_s:z.1f} s"
    return f"{duration_s:.0f} s" if duration_s < 120 else f"{duration_s / 60:.0f} min"
