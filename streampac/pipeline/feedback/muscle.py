"""Where muscle can be told from a target: it is broad, so it also shows beside the fast band."""

import math

from streampac.settings import Band, TargetSettings

_LOWEST_HZ = 20.0
"""Below this the brain's rhythms outweigh muscle."""
_HIGHEST_SHARE = 0.48
"""Of the sampling rate."""
_WIDEST_HZ = 100.0
_NARROWEST_HZ = 4.0
_ENOUGH_HZ = 12.0
"""With less, the level is so rough that only strong tension stands out."""
_SKIRT = 0.15
"""Rhythms outgrow the bands drawn round them, by about this share of the width."""
_LEAKS = {1.0: 0.01, 0.5: 0.15, 0.2: 0.25}
"""By the share of the sidebands' reach that is kept clear: how much of a rise in the fast band
shows beside it. A sideband has up to a quarter of its carrier's power."""


def muscle_bands(target: TargetSettings, fs_hz: float) -> tuple[tuple[Band, ...], float]:
    """Up to one band each side of the fast band, and how much of that one leaks into them.

    They lie clear of the sidebands, unless the rate leaves too little room.
    """
    slow, fast = target.slow, target.fast
    reach_hz = slow.high_hz + max(2.0, _SKIRT * (fast.high_hz - fast.low_hz))
    for share, leak in _LEAKS.items():  # noqa: B007
        below = fast.low_hz - share * reach_hz
        above = max(_LOWEST_HZ, fast.high_hz + share * reach_hz)
        edges = [
            (max(_LOWEST_HZ, slow.high_hz + 2, below - _WIDEST_HZ), below),
            (above, min(above + _WIDEST_HZ, _HIGHEST_SHARE * fs_hz)),
        ]
        whole = (Band(math.ceil(low), math.floor(high)) for low, high in edges)
        sides = tuple(side for side in whole if side.high_hz - side.low_hz >= _NARROWEST_HZ)
        if sum(side.high_hz - side.low_hz for side in sides) >= _ENOUGH_HZ:
            break
    return sides, leak
