"""Where channels with 10-20 or 10-10 labels lie on a head that is seen from above."""

import functools
import math
import re
from typing import TypeAlias

Place: TypeAlias = tuple[float, float]
"""To the right and towards the nose. Cz is at 0, and nasion and inion are 1 away."""

_STEP = 0.2
"""A tenth of the way from nasion to inion."""
_ROWS = {"af": 3, "f": 2, "fc": 1, "c": 0, "cp": -1, "p": -2, "po": -3}
_TEMPORAL_ROWS = {"fc": "ft", "c": "t", "cp": "tp"}
_OLD_NAMES = {"t1": "ft9", "t2": "ft10", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_EARS = {"a1": (-1.1, 0.0), "a2": (1.1, 0.0), "m1": (-1.02, -0.45), "m2": (1.02, -0.45)}
_NUMBERED = re.compile(r"(?:a|m|fp|af|f|fc|ft|c|t|cp|tp|p|po|o)\d+")


def _on_ring(row: int, steps_out: int, side: int) -> Place:
    """The ring of Fp1, T7 and O1 is four steps from Cz. Along it, rows are 18° apart."""
    angle = math.radians(18 * row)
    return side * steps_out * _STEP * math.cos(angle), steps_out * _STEP * math.sin(angle)


def _sites() -> dict[str, Place]:
    """Odd numbers are on the left. A row bends from the midline to its place on the ring."""
    midline = {"n": 5, "fp": 4, **_ROWS, "o": -4, "i": -5}
    sites = {f"{name}z": (0.0, row * _STEP) for name, row in midline.items()}
    for side, first in ((-1, 1), (1, 2)):
        sites[f"fp{first}"], sites[f"o{first}"] = _on_ring(4, 4, side), _on_ring(-4, 4, side)
        sites[f"i{first}"] = sites[f"o{first + 8}"] = _on_ring(-4, 5, side)
        for name, row in _ROWS.items():
            outer, (x, y) = _TEMPORAL_ROWS.get(name, name), _on_ring(row, 4, side)
            sites[f"{outer}{first + 6}"] = x, y
            sites[f"{outer}{first + 8}"] = _on_ring(row, 5, side)
            for column, share in enumerate((0.25, 0.5, 0.75)):
                bent = row * _STEP + (y - row * _STEP) * share**2
                sites[f"{name}{first + 2 * column}"] = share * x, bent
    return sites | {old: sites[new] for old, new in _OLD_NAMES.items()} | _EARS


_SITES = _sites()


@functools.lru_cache(maxsize=16)
def places(labels: tuple[str, ...]) -> dict[str, Place]:
    """Of the labels that name an electrode; nothing unless two or more do.

    A bipolar channel lies between its two electrodes, unless the second is a reference: an ear,
    or one that all channels share.
    """
    words = {label: re.findall(r"[a-z0-9]+", label.lower().replace("eeg", " ")) for label in labels}
    # C7 or A12 shows that the letters stand for a probe's shafts or an amplifier's banks.
    if any(_NUMBERED.fullmatch(w) and w not in _SITES for each in words.values() for w in each):
        return {}
    named = {label: [word for word in each if word in _SITES] for label, each in words.items()}
    named = {label: sites for label, sites in named.items() if sites}
    is_referential = len({sites[-1] for sites in named.values()}) == 1
    found: dict[Place, str] = {}
    for label, (first, *others) in named.items():
        second = others[0] if others and others[0] not in _EARS and not is_referential else first
        (x1, y1), (x2, y2) = _SITES[first], _SITES[second]
        found.setdefault(((x1 + x2) / 2, (y1 + y2) / 2), label)
    return {label: place for place, label in found.items()} if len(found) > 1 else {}


def short_name(label: str) -> str:
    """The electrodes in a label, as it spells them: `Fp1` for `EEG Fp1-REF`."""
    words = re.findall(r"[A-Za-z0-9]+", re.sub("(?i)eeg", " ", label))
    return "-".join(word for word in words if word.lower() in _SITES)
