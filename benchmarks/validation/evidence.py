"""Evidence over a horizon: whether its intervals cover, and what passes for coupling by waiting."""

from collections.abc import Callable
from itertools import product

import numpy as np

from benchmarks.pages import table
from benchmarks.validation.trials import FS_HZ, draw, gathered, percent, unrelated
from streampac.arrays import Floats
from streampac.messages import Evidence

_TARGET = "6-7x62-82"
_BANDS = {"slow_hz": "6-7", "fast_hz": "62-82"}
_PHASE_DEG = 60
_N_HORIZONS = 150


def coverage() -> str:
    """Noise dilutes an MI, so the true one is that of all the horizons together."""
    rows = []
    for mi, horizon_s in product((0.05, 0.25), (15, 60)):
        signal = draw(
            "linear", _N_HORIZONS, horizon_s, mi=mi, phase_deg=_PHASE_DEG, seed=5, **_BANDS
        )
        found = gathered(signal, FS_HZ, _TARGET)
        size, low, high, deg, half = (
            np.array([getattr(each, name) for each in found], dtype=float)
            for name in ("mi", "mi_low", "mi_high", "phase_deg", "phase_ci_deg")
        )
        (truth,) = gathered(signal.reshape(1, -1), FS_HZ, _TARGET)
        off_deg = np.abs((deg - _PHASE_DEG + 180) % 360 - 180)
        true_mi = truth.mi or 0.0
        covers = np.mean((low <= true_mi) & (true_mi <= high)), np.mean(off_deg <= half)
        widths = (
            f"{np.median(size):.3f} ± {np.median(high - low) / 2:.3f}",
            f"±{np.median(half):.0f}°",
        )
        rows.append(
            [
                f"{mi:g}",
                f"{horizon_s} s",
                _coupled(found),
                *widths,
                *(percent(float(share)) for share in covers),
            ]
        )
    header = ["Simulated MI", "Horizon", "`coupled`", "MI", "Phase", "MI covered", "Phase covered"]
    return table(header, rows)


def impostors() -> str:
    horizons_s = (15, 60, 300)
    signals: dict[str, tuple[Callable[[int, int], Floats], str]] = {
        "Two rhythms, uncoupled": (lambda n, s: draw("linear", n, s, mi=0, **_BANDS), _TARGET),
        "An unrelated rhythm": (unrelated, "6-7x55-60"),
        "`sawtooth`": (lambda n, s: draw("sawtooth", n, s), "4-9x35-90"),
        "`sharp-edge`, SNR 1": (lambda n, s: draw("sharp-edge", n, s, snr=1), "4-9x35-90"),
        "`spike-train`, SNR 0.5": (lambda n, s: draw("spike-train", n, s, snr=0.5), "4-9x35-90"),
    }
    rows = (
        [
            name,
            *(_coupled(gathered(make(min(100, 9000 // s), s), FS_HZ, target)) for s in horizons_s),
        ]
        for name, (make, target) in signals.items()
    )
    return table(["Signal", *(f"{horizon_s} s" for horizon_s in horizons_s)], rows)


def _coupled(found: list[Evidence]) -> str:
    return percent(float(np.mean([each.verdict == "coupled" for each in found])))
