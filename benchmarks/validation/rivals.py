"""The comparison measures, on raw windows. No quality check stands in their way."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from tensorpac import Pac

from benchmarks.validation.trials import MEASURES
from streampac.arrays import Floats
from streampac.coupling import classic
from streampac.settings import Band, TargetSettings


def values(
    windows: Floats, fs_hz: float, slow: Band, fast: Band, names: Iterable[str] = MEASURES
) -> Floats:
    """Shape (windows, measures)."""
    found = (classic.measures(names, each, each, fs_hz, slow, fast) for each in windows)
    return np.array([list(each.values()) for each in found], dtype=float)


def hit_rates(windows: Floats, null: Floats, fs_hz: float, target: str) -> Floats:
    """For each measure, the share of windows above what 5% of the null windows reach."""
    bands = TargetSettings.model_validate(target)
    found, by_chance = (values(rows, fs_hz, bands.slow, bands.fast) for rows in (windows, null))
    return np.asarray(np.mean(found > np.nanquantile(by_chance, 0.95, axis=0), axis=0))


def tort_passes(rows: Floats, fs_hz: float, target: str) -> float:
    """The share of rows whose MI by Tort has a p of 0.05 or less, against 39 shifts in time."""
    bands, passed = TargetSettings.model_validate(target), 0
    for row in rows:
        waves = classic.phase_and_amplitude(row, row, fs_hz, bands.slow, bands.fast)
        phase, amplitude = (wave[::3] for wave in waves)
        shifts = np.arange(40) * len(phase) // 40
        own, *others = (classic.tort(phase, np.roll(amplitude, shift)) for shift in shifts)
        passed += sum(other >= own for other in others) <= 1
    return passed / len(rows)


def tort_map(
    samples: Floats, fs_hz: float, slow_hz: Sequence[float], fast_hz: Sequence[float]
) -> Floats:
    """By tensorpac, of shape (slow, fast). A fast band is just wide enough for the sidebands."""
    slow, fast = np.array(slow_hz)[:, None], np.array(fast_hz)[:, None]
    half_hz, sides = min(1.0, 0.5 * slow_hz[0]), np.array([-1, 1])
    with warnings.catch_warnings(action="ignore"):
        pac = Pac((2, 0, 0), slow + half_hz * sides, fast + slow_hz[-1] * sides, verbose=False)
        return np.asarray(pac.filterfit(fs_hz, samples[None], n_jobs=1, verbose=False)[..., 0].T)
