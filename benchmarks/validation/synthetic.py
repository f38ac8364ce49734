"""Simulated signals: the paper's experiments, its spurious signals, and noise."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.pages import table
from benchmarks.validation import figures, rivals
from benchmarks.validation.trials import (
    FS_HZ,
    MEASURES,
    called,
    coupled_pairs,
    draw,
    mapped,
    percent,
    phase_error_deg,
    run,
    scrambled,
    unrelated,
)
from streampac.simulate import simulate

N_WINDOWS = 200
N_PAPER_WINDOWS = 50
"""In noise the paper's scan lets most pairs through, which makes it slow."""
EXPERIMENTS = ("sigmoid", "one-band", "two-bands")
SPURIOUS = ("non-sinusoidal", "sawtooth", "sharp-edge", "spike-train")


def experiments() -> str:
    kinds = (*EXPERIMENTS, *SPURIOUS)
    fast_hz = range(30, 101)
    maps = {kind: figures.comodulograms(draw(kind, 5, 10), FS_HZ, fast_hz) for kind in kinds}
    figures.save("synthetic.png", maps, fast_hz)
    header = [
        "Signal",
        "Target",
        "True MI",
        "MI",
        "Phase error",
        "`coupled`",
        "`live` map",
        "`paper` map",
    ]
    return table(header, (row for kind in EXPERIMENTS for row in _experiment(kind)))


def _experiment(kind: str) -> Iterator[list[str]]:
    signal = simulate(kind, duration_s=10 * N_WINDOWS, fs_hz=FS_HZ)
    windows = signal.samples.reshape(N_WINDOWS, -1)
    bands = [truth.fast_hz for truth in signal.couplings]
    slow_bandwidth = 0.5 if kind == "sigmoid" else 2
    sharpness = []
    for profile in ("live", "paper"):
        updates = run(windows, FS_HZ, "7x63", profile=profile, slow_bandwidth=slow_bandwidth)
        fast_hz = [pair.fast_hz for pair in coupled_pairs(updates)]
        inside = np.mean([any(a - 1 <= hz <= b + 1 for a, b in bands) for hz in fast_hz])
        sharpness.append(f"{percent(mapped(updates))}, {percent(float(inside))}")
    for truth in signal.couplings:
        target = f"{truth.slow_hz}x{truth.fast_hz}"
        updates = run(windows, FS_HZ, target, map=False)
        mi = np.nanmedian(np.array([update.targets["t"].mi for update in updates], dtype=float))
        error = f"{phase_error_deg(updates, truth.phase_deg):.1f}°"
        yield [
            f"`{kind}`",
            target,
            f"{truth.mi:.2f}",
            f"{mi:.2f}",
            error,
            percent(called(updates)),
            *sharpness,
        ]


def spurious() -> str:
    rows, target = [], "4-9x35-90"
    for kind in (*SPURIOUS, "noise"):
        windows = draw(kind, N_WINDOWS, 5)
        live, paper = (run(windows, FS_HZ, target, profile=name) for name in ("live", "paper"))
        null = scrambled(windows.ravel(), windows.shape[1], 3)
        shares = [called(live), mapped(live), mapped(paper)]
        shares += rivals.hit_rates(windows, null, FS_HZ, target).tolist()
        rows.append([f"`{kind}`", *map(percent, shares)])
    return table(["Signal", "Target", "`live` map", "`paper` map", *MEASURES.values()], rows)


def hits() -> str:
    """The uncoupled twin has the same two rhythms, at a constant gain."""
    rows, target = [], "6-7x55-60"
    for snr, window_s in product((3, 1), (10, 5, 2)):
        coupled = draw("one-band", N_WINDOWS, window_s, snr=snr, seed=1)
        uncoupled = draw(
            "linear", N_WINDOWS, window_s, snr=snr, seed=2, slow_hz="6-7", fast_hz="55-60", mi=0
        )
        live, paper = (
            [run(rows[:count], FS_HZ, target, profile=profile) for rows in (coupled, uncoupled)]
            for profile, count in [("live", N_WINDOWS), ("paper", N_PAPER_WINDOWS)]
        )
        shares = map(called, live), map(mapped, live), map(mapped, paper)
        cells = [" / ".join(map(percent, both)) for both in shares]
        rows.append([str(snr), f"{window_s} s", *cells])
    return table(["SNR", "Window", "Target", "`live` map", "`paper` map"], rows)


def limits() -> str:
    rows = []
    for window_s in (2, 5, 10, 60):
        windows = unrelated(N_WINDOWS // 2, window_s)
        rows.append([f"{window_s} s", percent(called(run(windows, FS_HZ, "6-7x55-60", map=False)))])
    return table(["Window", "Called `coupled`"], rows)
