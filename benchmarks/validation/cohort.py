"""Verdicts on many people's whole recordings, beside Tort's MI."""

import functools
from typing import NamedTuple

import numpy as np

from benchmarks.cohort import analytic, blinking, part, shifted
from benchmarks.data import person
from benchmarks.pages import table
from benchmarks.validation import rivals
from benchmarks.validation.trials import gathered, percent
from streampac.arrays import Floats
from streampac.coupling.significance import phase_randomised

_HEADSET = "4-9x35-90"


class Case(NamedTuple):
    """Each row is one channel of one person."""

    rows: Floats
    fs_hz: float
    target: str


def cohort() -> str:
    rows = []
    for name, case in cases().items():
        verdicts = np.array([each.verdict for each in gathered(*case)])
        rejected = np.isin(verdicts, ("harmonic", "intermodulation", "invalid"))
        shares = np.mean(verdicts == "coupled"), rejected.mean(), rivals.tort_passes(*case)
        rows.append([name, len(verdicts), *map(percent, shares)])
    return table(["Case", "Channels", "`coupled`", "Rejected", "Tort"], rows)


@functools.cache
def cases() -> dict[str, Case]:
    """Those with coupling come first. Its depth is 0.3, an MI of 0.15 before noise dilutes it."""
    rng = np.random.default_rng(0)
    rest, headset = (person(name, "cohort") for name in ("rest", "headset"))
    (rest_hz, headset_hz), found, spared = (float(each["fs"]) for each in (rest, headset)), {}, {}
    for slow, split_hz in (((4, 8), 18), ((8, 12), 16)):
        target, above = "{}-{}x30-45".format(*slow), part(rest["data"], rest_hz, split_hz)
        below, above = rest["data"] - above, shifted(above, rng)
        gain = 0.3 * np.cos(np.angle(analytic(below, rest_hz, *slow)) - 1)
        for what, carrier in (("broadband", above), ("in the band", part(above, rest_hz, 30, 45))):
            coupled = Case(below + above + gain * carrier, rest_hz, target)
            found[f"Rest, {target}: coupling, {what}"] = coupled
        spared[f"Rest, {target}: shifted"] = Case(below + above, rest_hz, target)
    blinks, coupling = blinking(headset["data"], headset_hz, rng)
    above = part(headset["data"], headset_hz, 22)
    found["Headset: coupling between blinks"] = Case(blinks + coupling, headset_hz, _HEADSET)
    for what, rows in {
        "shifted": headset["data"] - above + shifted(above, rng),
        "random phases": np.array([next(phase_randomised(x, 1, i)) for i, x in enumerate(blinks)]),
        "blinks alone": blinks,
    }.items():
        spared[f"Headset: {what}"] = Case(rows, headset_hz, _HEADSET)
    spared["Rest, 9-12x96-200: filtered out"] = Case(rest["data"], rest_hz, "9-12x96-200")
    return found | spared
