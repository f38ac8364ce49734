"""Running many independent windows, and counting what came of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from streampac import Tracker, Update
from streampac.arrays import Floats
from streampac.coupling.significance import phase_randomised
from streampac.messages import Evidence, Pair
from streampac.settings.load import make_settings
from streampac.simulate import simulate

FS_HZ = 500
_CHANNELS = 50
MEASURES = {"tort": "Tort", "canolty": "Canolty", "ozkurt": "Özkurt", "penny": "Penny"}


def draw(kind: str, count: int, window_s: float, **options: Any) -> Floats:
    """Consecutive windows of one long simulation, as rows."""
    samples = simulate(kind, duration_s=count * window_s, fs_hz=FS_HZ, **options).samples
    return samples.reshape(count, -1)


def unrelated(count: int, window_s: float) -> Floats:
    """The slow rhythm of one simulation, with the modulated fast rhythm of another."""
    slow, fast = (np.fft.rfft(draw("one-band", count, window_s, seed=s).ravel()) for s in (3, 4))
    hz = np.linspace(0, FS_HZ / 2, len(slow))
    return np.fft.irfft(np.where(hz < 25, slow, fast)).reshape(count, -1)


def cut(samples: Floats, size: int, step: int | None = None) -> Floats:
    return np.lib.stride_tricks.sliding_window_view(samples, size)[:: step or size]


def scrambled(samples: Floats, size: int, count: int) -> Floats:
    """Windows from `count` copies of a recording with the same spectrum and random phases."""
    return np.concatenate([cut(copy, size) for copy in phase_randomised(samples, count, seed=0)])


def run(windows: Floats, fs_hz: float, target: str, **settings: Any) -> list[Update]:
    """Each row through the whole pipeline, quality checks included. The target is called `t`."""
    window_s = windows.shape[1] / fs_hz
    settings |= {"window": window_s, "hop": window_s, "targets": {"t": target}}
    # As channels, which is quicker. The last block is filled up with windows from the start.
    size = min(len(windows), _CHANNELS)
    blocks = np.arange(-(-len(windows) // size) * size).reshape(-1, size) % len(windows)
    tracker = Tracker(fs_hz, size, **settings)
    return [update for rows in blocks for update in tracker.feed(windows[rows])][: len(windows)]


def gathered(rows: Floats, fs_hz: float, target: str, **settings: Any) -> list[Evidence]:
    """Each row's evidence at its end, from windows that overlap by half."""
    hop_s = float(make_settings(**settings).window) / 2
    settings |= {"hop": hop_s, "horizon": "all", "map": False, "targets": {"t": target}}
    updates = Tracker(fs_hz, len(rows), **settings).feed(rows)[-len(rows) :]
    return [evidence for update in updates if (evidence := update.targets["t"].evidence)]


def called(updates: Sequence[Update], verdict: str = "coupled") -> float:
    return float(np.mean([update.targets["t"].verdict == verdict for update in updates]))


def coupled_pairs(updates: Iterable[Update]) -> list[Pair]:
    return [pair for update in updates for pair in update.pairs if pair.verdict == "coupled"]


def mapped(updates: Sequence[Update], counts: Callable[[Pair], bool] = lambda _: True) -> float:
    """The share of windows with a coupled pair that counts: by default, anywhere on the grid."""
    return float(np.mean([any(map(counts, coupled_pairs([update]))) for update in updates]))


def phase_error_deg(updates: Sequence[Update], truth_deg: float) -> float:
    """The median, over valid windows."""
    phases = np.array([update.targets["t"].phase_deg for update in updates], dtype=float)
    return float(np.nanmedian(np.abs((phases - truth_deg + 180) % 360 - 180)))


def percent(share: float | np.floating[Any]) -> str:
    return f"{100 * share:.0f}%"
