"""A rat's recording with faults of each kind and amount, and its uncoupled copies with the same."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from benchmarks.data import rat_recordings
from benchmarks.pages import table
from benchmarks.validation.trials import called, cut, percent, phase_error_deg, run
from streampac import Update
from streampac.arrays import Bools, Floats
from streampac.coupling.significance import phase_randomised

FS_HZ = 1000
_DURATION_S = 230
"""`lfpHG` clips soon after."""
_N_COPIES = 8

Fault = Callable[[Floats], Floats]
"""Of a signal with a deviation of 1."""


def faults() -> str:
    lfp = rat_recordings()[0]
    real = lfp.samples[: _DURATION_S * FS_HZ] / lfp.samples.std()
    copies = list(phase_randomised(real, _N_COPIES, seed=0))
    rows, clean_mi = [], 0.0
    for name, fault in _FAULTS.items():
        found = run(cut(fault(real), 5 * FS_HZ, FS_HZ), FS_HZ, lfp.target, map=False)
        windows = np.concatenate([cut(fault(copy), 5 * FS_HZ) for copy in copies])
        nulls, valid = _valid(run(windows, FS_HZ, lfp.target, map=False)), _valid(found)
        mi = float(np.median([update.targets["t"].mi or 0 for update in valid]))
        clean_mi = clean_mi or mi
        usable = float(np.mean([update.usable for update in valid]))
        shares = len(valid) / len(found), usable, called(valid), called(nulls)
        error = f"{phase_error_deg(valid, lfp.phase_deg):.1f}°"
        rows.append([name, *map(percent, shares), f"{mi / clean_mi:.2f}", error])
    header = ["Fault", "Valid", "Usable", "Hits", "False alarms", "MI over clean", "Phase error"]
    return table(header, rows)


def _valid(updates: list[Update]) -> list[Update]:
    return [update for update in updates if update.quality == "ok"]


def _at_random(per_s: float) -> Callable[[Floats], Bools]:
    return lambda samples: np.random.default_rng(1).random(samples.size) < per_s / FS_HZ


def _at_troughs(every: int) -> Callable[[Floats], Bools]:
    """Of theta, where the real recording's gamma is strongest."""

    def onsets(samples: Floats) -> Bools:
        theta = signal.sosfiltfilt(
            signal.butter(2, [6, 10], "band", fs=FS_HZ, output="sos"), samples
        )
        cycles = np.maximum.accumulate(np.unwrap(np.angle(signal.hilbert(-theta)))) / (2 * np.pi)
        return np.asarray(np.diff(cycles // every, prepend=0) > 0)

    return onsets


def _replaced(onsets: Callable[[Floats], Bools], length_ms: int, value: float = np.nan) -> Fault:
    return lambda x: np.where(np.convolve(onsets(x), np.ones(length_ms), "same") > 0, value, x)


def _added(onsets: Callable[[Floats], Bools], shape: Floats) -> Fault:
    return lambda x: x + np.convolve(onsets(x), shape, "same")


_PULSE = 30 * 0.7 ** np.arange(30)
_BLINK = 8 * np.hanning(350)
_MUSCLE = 3 * np.hanning(400) * np.random.default_rng(2).standard_normal(400)
_FAULTS: dict[str, Fault] = {
    "None": lambda x: x,
    "12 ms lost, every 3 s": _replaced(_at_random(1 / 3), 12),
    "12 ms lost, 5 times a second": _replaced(_at_random(5), 12),
    "300 ms lost, every 2 s": _replaced(_at_random(1 / 2), 300),
    "30 ms lost at every 8th trough": _replaced(_at_troughs(8), 30),
    "30 ms lost at every 2nd trough": _replaced(_at_troughs(2), 30),
    "50 ms of zeros, once a second": _replaced(_at_random(1), 50, 0.0),
    "Blinks, 15 a minute": _added(_at_random(1 / 4), _BLINK),
    "Blinks, 30 a minute": _added(_at_random(1 / 2), _BLINK),
    "Blinks that clip, 15 a minute": lambda x: np.minimum(
        _added(_at_random(1 / 4), 3 * _BLINK)(x), 8
    ),
    "Unmarked pulses, 1 a second": _added(_at_random(1), _PULSE),
    "Unmarked pulses at every 4th trough": _added(_at_troughs(4), _PULSE),
    "Pops, every 3 s": _added(_at_random(1 / 3), 10 * 0.97 ** np.arange(300)),
    "Muscle bursts, 15 a minute": _added(_at_random(1 / 4), _MUSCLE),
}
