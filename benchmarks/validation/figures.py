"""Comodulograms side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from benchmarks.pages import DOCS
from benchmarks.validation import rivals
from benchmarks.validation.trials import MEASURES, coupled_pairs, run
from streampac.arrays import Floats
from streampac.settings import Band

SLOW_HZ = range(4, 13)
_RIVALS_STEP = 2
"""Their fast bands are far wider than the grid's step, so every second one is enough."""


def comodulograms(windows: Floats, fs_hz: float, fast_hz: range) -> dict[str, Floats]:
    """Each method's mean over the windows, of shape (fast, slow). Rejected pairs count as 0."""
    maps = {}
    for profile in ("live", "paper"):
        maps[profile] = mi = np.zeros((len(fast_hz), len(SLOW_HZ)))
        for pair in coupled_pairs(run(windows, fs_hz, "7x63", profile=profile, fast=fast_hz)):
            place = fast_hz.index(int(pair.fast_hz)), SLOW_HZ.index(int(pair.slow_hz))
            mi[place] += pair.mi / len(windows)
    means = [
        [rivals.values(windows, fs_hz, Band(s, s), Band(f, f)).mean(axis=0) for s in SLOW_HZ]
        for f in fast_hz[::_RIVALS_STEP]
    ]
    smooth = np.repeat(means, _RIVALS_STEP, axis=0)[: len(fast_hz)]
    return maps | dict(zip(MEASURES.values(), np.moveaxis(smooth, 2, 0), strict=True))


def save(name: str, rows: Mapping[str, Mapping[str, Floats]], fast_hz: Sequence[int]) -> None:
    """The two profiles share one scale throughout. Each other panel is scaled to its maximum."""
    figure = Figure(figsize=(10, 0.6 + 1.7 * len(rows)), layout="constrained")
    grid = np.array(figure.subplots(len(rows), 2 + len(MEASURES), sharex=True, sharey=True))
    for axes, (signal, maps) in zip(grid, rows.items(), strict=True):
        axes[0].set_ylabel(f"{signal}\nfast (Hz)")
        for column, (method, values) in enumerate(maps.items()):
            top = 0.6 if column < 2 else None
            axes[column].pcolormesh(SLOW_HZ, fast_hz, values, vmin=0, vmax=top, cmap="viridis")
            grid[0, column].set_title(method)
            grid[-1, column].set(xlabel="slow (Hz)", xticks=SLOW_HZ[::2])
    figure.savefig(DOCS / "images" / name, dpi=80, metadata={"Software": None})
