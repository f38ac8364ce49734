"""Quality under `rules = 1`, for the runs of release 0.1: any fault spoils its whole window."""

import math

import numpy as np

from streampac.arrays import Floats
from streampac.kernels import kernel
from streampac.messages import Quality
from streampac.pipeline.montage.derivations import Derivation
from streampac.pipeline.montage.referencing import derive
from streampac.pipeline.quality.artefacts import MOVEMENT, ArtefactDetector
from streampac.pipeline.quality.faults import (
    FLAT_SURPRISE,
    SHORTEST_FLAT_S,
    SURELY_FLAT_S,
    rail_value,
)
from streampac.pipeline.quality.holes import CLIPPED, FLAT, GAP, OK, QUALITIES
from streampac.pipeline.windows.window import Window

_LIMITS = (8.0, 4.0, 4.0)
_SEGMENTS_PER_ARTEFACT = 20
"""A window longer than this dilutes an artefact, so it takes more or larger ones to spoil it."""


def screen(
    window: Window,
    derivations: list[Derivation],
    averaged: tuple[int, ...],
    fs_hz: float,
    detector: ArtefactDetector,
) -> tuple[Floats, list[Quality]]:
    """The channels after the montage, and the quality of each."""
    raw = window.samples
    faults = [GAP if window.spans_gap else _fault(samples, fs_hz) for samples in raw]
    signal = derive(raw, derivations, [row for row in averaged if faults[row] == OK])
    qualities: list[Quality] = []
    for derivation, samples in zip(derivations, signal, strict=True):
        if fault := next((faults[row] for row in derivation.rows if faults[row]), OK):
            qualities.append(QUALITIES[fault])
        elif (samples == samples[0]).all():
            qualities.append("flat")
        else:
            (ratios,) = detector.ratios(samples[None])
            qualities.append("artefact" if _has_artefact(ratios) else "ok")
    return signal, qualities


def warm_up(fs_hz: float) -> None:
    _fault(np.zeros(4), fs_hz)


def _has_artefact(ratios: Floats) -> bool:
    surge, deflection, muscle = ratios[0], ratios[1, 1:-1], ratios[2]
    return any(map(_stands_out, (surge, deflection, muscle), _LIMITS)) or (
        _stands_out(deflection, MOVEMENT) and _stands_out(muscle, MOVEMENT)
    )


def _stands_out(power_ratios: Floats, amplitude_ratio: float) -> bool:
    limit = amplitude_ratio**2
    excess = power_ratios[power_ratios > limit].sum()
    return bool(excess > limit * max(1.0, power_ratios.size / _SEGMENTS_PER_ARTEFACT))


@kernel
def _fault(samples: Floats, fs_hz: float) -> int:
    n_finite = 0
    for i in range(samples.size):
        n_finite += abs(samples[i]) < math.inf
    if n_finite < samples.size:
        return GAP
    n_triples = 0
    for i in range(samples.size - 2):
        n_triples += (samples[i] == samples[i + 1]) & (samples[i] == samples[i + 2])
    if n_triples == 0:
        return OK
    flat_value = _flat_value(samples, fs_hz)
    # Zeros are how drivers fill in for lost data, even where zero is the lowest value.
    if n_triples == samples.size - 2 or flat_value == 0:
        return FLAT
    if not (math.isnan(rail_value(samples, 1.0)) and math.isnan(rail_value(samples, -1.0))):
        return CLIPPED
    return OK if math.isnan(flat_value) else FLAT


@kernel
def _flat_value(samples: Floats, fs_hz: float) -> float:
    """The value of the longest run, if it is too long to come from quantisation; otherwise NaN."""
    shortest = max(3, math.ceil(SHORTEST_FLAT_S * fs_hz))
    longest, value = 0, math.nan
    probe = 0
    while probe < samples.size:  # Every run that is long enough holds a probe.
        start, stop = probe, probe + 1
        while start > 0 and samples[start - 1] == samples[probe]:
            start -= 1
        while stop < samples.size and samples[stop] == samples[probe]:
            stop += 1
        if stop - start > longest:
            longest, value = stop - start, samples[probe]
        probe = stop + shortest - 1
    if longest < shortest:
        return math.nan
    repeat_share = (samples[1:] == samples[:-1]).sum() / samples.size
    unlikely = (longest - 1) * -math.log(repeat_share) > FLAT_SURPRISE
    return value if unlikely or longest >= SURELY_FLAT_S * fs_hz else math.nan
