"""Real recordings, as they are and weakened with noise."""

from collections.abc import Callable
from itertools import groupby, product

import numpy as np
from scipy import signal

from benchmarks.cohort import part, shifted
from benchmarks.data import Lfp, person, rat_recordings, scalp_recording
from benchmarks.pages import table
from benchmarks.validation import figures, rivals
from benchmarks.validation.trials import (
    called,
    coupled_pairs,
    cut,
    mapped,
    percent,
    phase_error_deg,
    run,
    scrambled,
)
from streampac.arrays import Floats
from streampac.messages import Pair
from streampac.settings import TargetSettings

_FAST_HZ = range(30, 201, 2)
_NULL_WINDOWS = 600


def rats() -> str:
    rows, maps = [], {}
    for lfp in rat_recordings():
        windows = cut(lfp.samples, 5 * lfp.fs_hz)
        live, paper = (
            run(windows, lfp.fs_hz, lfp.target, profile=profile, fast="30:200:1")
            for profile in ("live", "paper")
        )
        mi = np.nanmedian(np.array([update.targets["t"].mi for update in live], dtype=float))
        shares = [called(live), called(live, "invalid")]
        shares += [mapped(updates, _inside(lfp.target)) for updates in (live, paper)]
        error = f"{phase_error_deg(live, lfp.phase_deg):.1f}° from {lfp.phase_deg}°"
        rows.append([f"`{lfp.name}`", lfp.target, f"{mi:.2f}", error, *map(percent, shares)])
        maps[lfp.name] = figures.comodulograms(windows[:12], lfp.fs_hz, _FAST_HZ)
    figures.save("recordings.png", maps, _FAST_HZ)
    header = [
        "Recording",
        "Target",
        "MI",
        "Phase error",
        "`coupled`",
        "`invalid`",
        "`live` map",
        "`paper` map",
    ]
    return table(header, rows)


def _inside(target: str) -> Callable[[Pair], bool]:
    bands = TargetSettings.model_validate(target)
    return lambda pair: (
        bands.slow.low_hz <= pair.slow_hz <= bands.slow.high_hz
        and bands.fast.low_hz <= pair.fast_hz <= bands.fast.high_hz
    )


def paper_figure() -> str:
    """As the authors' scripts do: the first 200 s at 500 Hz, before the harmonic test."""
    rows = []
    for lfp, threshold in product(rat_recordings()[:2], (1e-5, 1e-3)):
        samples = signal.resample_poly(lfp.samples[: 200 * lfp.fs_hz], 1, 2)
        grid = {"slow": "5,8,11", "fast": "30:200:10", "paper_threshold": threshold}
        (update,) = run(
            samples[None], 500, lfp.target, profile="paper", artefact_scale=1000, **grid
        )
        listed = [
            f"{slow_hz:g} x {', '.join(f'{pair.fast_hz:g}' for pair in pairs)}"
            for slow_hz, pairs in groupby(update.pairs, lambda pair: pair.slow_hz)
        ]
        kept = f"{len(coupled_pairs([update]))} of {len(update.pairs)}"
        rows.append([f"`{lfp.name}`", f"{threshold:g}", "; ".join(listed) or "none", kept])
    return table(["Recording", "`paper_threshold`", "Pairs listed, in Hz", "Not rejected"], rows)


def scalp() -> str:
    windows = np.concatenate([cut(channel, 5 * 250, 250) for channel in scalp_recording()])
    rows = []
    for target in ("4-9x35-90", "1-4x30-80", "1-3x35-90", "2-4x30-100"):
        updates = run(windows, 250, target, map=False)
        rows.append([target, percent(called(updates)), percent(called(updates, "invalid"))])
    return table(["Target", "`coupled`", "`invalid`"], rows)


def sensitivity() -> str:
    """Tort's MI has no p, so it gets the threshold that gives streampac's false alarms."""
    bursts = Lfp("bursts", person("bursts", "cohort")["data"].ravel(), 1000, "5-7x80-120", 118)
    rows, rates, rng = [], [], np.random.default_rng(0)
    for lfp, (window_s, noise) in product([*rat_recordings(), bursts], ((5, 0), (5, 1), (2, 0))):
        size, duration_s = window_s * lfp.fs_hz, len(lfp.samples) // lfp.fs_hz
        copies = [_weakened(lfp, noise, seed) for seed in range(600 // duration_s if noise else 1)]
        count, fast = _NULL_WINDOWS * window_s // duration_s, part(copies[0], lfp.fs_hz, 25)
        moved = (copies[0] - fast + shifted(fast, rng) for _ in range(count))
        signals = (
            np.concatenate([cut(copy, size, lfp.fs_hz) for copy in copies]),
            scrambled(copies[0], size, count),
            np.concatenate([cut(copy, size) for copy in moved]),
        )
        hits, *false_alarms = (called(run(x, lfp.fs_hz, lfp.target, map=False)) for x in signals)
        bands = TargetSettings.model_validate(lfp.target)
        tort, *nulls = (
            rivals.values(x, lfp.fs_hz, bands.slow, bands.fast, ["tort"]) for x in signals
        )
        own = [hits]
        for rate, null in zip(false_alarms, nulls, strict=True):
            own += [rate, float(np.mean(tort > np.nanquantile(null, 1 - rate)))]
        threshold = np.nanquantile(nulls[0], 1 - false_alarms[0])
        own.append(float(np.mean(nulls[1] > threshold)))
        rates.append(own)
        rows.append([f"`{lfp.name}`", f"{window_s} s", f"{noise:g}", *map(percent, own)])
    rows.append(["Mean", "", "", *(f"{rate:.1%}" for rate in np.mean(rates, axis=0))])
    header = ["Recording", "Window", "Noise", "Hits", "False, random phases", "Tort's hits"]
    return table([*header, "False, shifted", "Tort's hits", "Tort's false"], rows)


def _weakened(lfp: Lfp, noise: float, seed: int) -> Floats:
    """With pink noise of `noise` times the recording's amplitude in the target's fast band."""
    spectrum = np.fft.rfft(lfp.samples)
    hz = np.fft.rfftfreq(len(lfp.samples), 1 / lfp.fs_hz)
    white = np.random.default_rng(seed).standard_normal(len(lfp.samples))
    pink = np.fft.rfft(white) / np.sqrt(np.maximum(hz, 1))
    low_hz, high_hz = TargetSettings.model_validate(lfp.target).fast
    band = (hz >= low_hz) & (hz <= high_hz)
    gain = noise * np.linalg.norm(spectrum[band]) / np.linalg.norm(pink[band])
    return np.fft.irfft(spectrum + gain * pink, len(lfp.samples))
