"""How long a step in coupling takes to show, by window length."""

from collections.abc import Iterator

import numpy as np

from benchmarks.pages import table
from streampac import Tracker
from streampac.arrays import Bools, Floats
from streampac.simulate import simulate

FS_HZ, MI, N_STEPS = 250, 0.45, 100


def measure() -> dict[str, str]:
    header = [
        "Window",
        "On: `coupled`",
        "On: half the MI",
        "On: 90% of the MI",
        "Off: not `coupled`",
    ]
    return {"response": table(header, map(_row, (2, 3, 5, 10)))}


def _row(window_s: int) -> list[str]:
    """Medians over steps on and off, each held for two windows."""
    hold = 2 * window_s * FS_HZ
    rest, coupled = (
        simulate(
            "linear",
            duration_s=6 * window_s,
            fs_hz=FS_HZ,
            n_channels=N_STEPS,
            slow_hz="6-7",
            fast_hz="62-67",
            mi=mi,
        ).samples
        for mi in (0, MI)
    )
    rest[:, hold : 2 * hold] = coupled[:, hold : 2 * hold]
    tracker = Tracker(FS_HZ, N_STEPS, window=window_s, targets={"t": "6-7x62-67"}, map=False)
    updates = tracker.feed(rest)
    times_s = np.array([u.t for u in updates[::N_STEPS]]) - 2 * window_s
    mi = np.reshape([u.targets["t"].mi or 0 for u in updates], (-1, N_STEPS))
    on = np.reshape([u.targets["t"].verdict == "coupled" for u in updates], (-1, N_STEPS))
    full = np.median(mi[(times_s >= window_s) & (times_s < 2 * window_s)])
    delays_s = [
        *(_delays_s(times_s, shown) for shown in (on, mi >= full / 2, mi >= 0.9 * full)),
        _delays_s(times_s - 2 * window_s, ~on),
    ]
    return [f"{window_s} s", *(f"{np.median(list(each)):.2f} s" for each in delays_s)]


def _delays_s(times_s: Floats, shown: Bools) -> Iterator[float]:
    for column in shown.T:
        yield float(times_s[column & (times_s >= 0)].min(initial=np.inf))
