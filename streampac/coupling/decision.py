"""Where a verdict is made. The first of these questions that is answered with yes decides it.

1. Does the fast band hold no signal? `invalid`, by `is_empty`.
2. Could chance give such a fit? `none`, by the p of one window (`significance`) or of many.
3. Is the fast activity the shape of the slow wave? `harmonic`, by `is_harmonic`.
4. Is the fast band only the sideband of a carrier beside it? `intermodulation`, by `is_one_sided`.

What remains is `coupled`. A window with too little usable signal never gets here: `pipeline.hops`
calls it `invalid`, as `targets` does an empty band.
"""

import math
from typing import Any

import numpy as np

from streampac.arrays import Bools, Real
from streampac.kernels import kernel_part, magnitude
from streampac.messages import Verdict

_EMPTY_DB = 72
"""How much weaker one Hz of a band may be than all the power at lower frequencies. The fastest
real bands are up to 60 dB weaker, and what is left of one that was filtered out 82 or more."""
EMPTY_REASON = (
    f"The fast band holds no signal: each Hz of it lies over {_EMPTY_DB} dB under what is below "
    "it, which leaves only rounding and leakage. It was probably filtered out in recording."
)
_BALANCE = math.tan(math.pi / 8)
"""A carrier's two sidebands are in the ratio 1 to 1, and a sideband's in the ratio 0 to 1. This
is tan 22.5 degrees, midway between the slopes of 45 and 0 degrees that those ratios have."""


def decide(significant: bool, harmonic: bool, one_sided: bool, reject: bool = True) -> Verdict:
    """The verdict on a band that is not empty. Without `reject`, only significance counts."""
    if not significant:
        return "none"
    if reject and harmonic:
        return "harmonic"
    return "intermodulation" if reject and one_sided else "coupled"


@kernel_part
def is_empty(band_power: Real, width_hz: Real, power_below: Real) -> Bools:
    """Whether a fast band holds no signal, given the power from the slow band up to it."""
    empty: Bools = np.less(band_power, 10 ** (-_EMPTY_DB / 10) * width_hz * power_below)
    return empty


@kernel_part
def is_harmonic(mostly: Bools | bool, share: Real, p: Real, alpha: float) -> Any:
    """Whether significant coupling is due to the waveform.

    It is if the waveform explains most of it (`mostly`), or if the rest is not significant.
    `mostly` and `share` are from `waveform.explains`. The waveform's share is subtracted, and what
    is left is tested. The logarithm of p goes with the square of the coupling.
    """
    return (p <= alpha) & (mostly | (p ** ((1 - share) ** 2) > alpha))


@kernel_part
def is_one_sided(
    upper: Real, lower: Real, own: Real, above: Real, below: Real, error: Real
) -> Bools:
    """The test of sidebands: whether a band is the sideband of a carrier, and no carrier itself.

    `upper` and `lower` are the sums, over the band, of each carrier times its upper or its lower
    sideband. They are equal if the band alone is modulated. If its neighbours are modulated with
    it, each is proportional to the power of carrier and sideband, so a steep spectrum makes them
    uneven. The weaker sum must be too weak for both of these models.

    The sums are projected on the direction of their total, and noise may have taken `error` from
    either. `own` is the carriers' power; `above` and `below` are that one slow frequency away.
    """
    tilt = (own + below) / (own + above)  # Lower over upper, if the neighbours are modulated.
    lacks_upper = upper * np.maximum(tilt, 1.0) + error < _BALANCE * lower
    lacks_lower = lower * np.maximum(1 / tilt, 1.0) + error < _BALANCE * upper
    one_sided: Bools = lacks_upper | lacks_lower
    return one_sided


@kernel_part
def along(value: complex, direction: complex) -> float:
    """The part of a phasor that points in a direction."""
    return (value.real * direction.real + value.imag * direction.imag) / magnitude(direction)
