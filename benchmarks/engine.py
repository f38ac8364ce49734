"""Processor time: of a window and a recording beside tensorpac and pactools, and of holes."""

import logging
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pactools import Comodulogram
from scipy import signal
from tensorpac import Pac

from benchmarks import data
from benchmarks.pages import table
from benchmarks.processes import command, scratch
from streampac import Tracker, to_json
from streampac.arrays import Floats
from streampac.offline.driver import Progress
from streampac.offline.summary import Sweep
from streampac.settings import Settings, make_plan
from streampac.simulate import simulate
from streampac.sources.files import from_array

SLOW_HZ, FAST_HZ = np.arange(4, 13), np.arange(30, 101)
WINDOW_S, HOP_S = 5, 0.25
N_WINDOWS, TURN = 200, 20
"""The contenders take turns of this many windows. A slow peer ends its turn after `TURN_S`."""
TURN_S = 0.3
COMMAND_WINDOWS = 4000
COMMAND = "streampac `live`: through `analyze`, without its start"
RECORDING_S, N_SURROGATES = 60, 200
YARDSTICK = "tensorpac, wavelets, `idpac=(1, 0, 0)`, no significance"

Job = Callable[[Floats], object]


def measure() -> dict[str, str]:
    warnings.simplefilter("ignore")
    logging.getLogger("streampac").setLevel(logging.ERROR)
    return {"engine": _windows(), "holes": _holes(), "recording": _recording()}


def _windows() -> str:
    lfp = data.rat_recordings()[0]
    columns = [
        _race(signal.resample_poly(data.one_band(60), 1, 4), 250, "6-7x55-60"),
        _race(lfp.samples, lfp.fs_hz, lfp.target),
    ]
    header = ["One window, 9 x 71 pairs", "`one_band`, 250 Hz", "`lfpHG`, 1000 Hz"]
    rows = ([name, *(_cell(ms[name], ms[YARDSTICK]) for ms in columns)] for name in columns[0])
    return table(header, rows)


def _holes() -> str:
    clean = simulate("one-band", duration_s=25, fs_hz=1000, n_channels=64).samples
    lossy = np.where(np.arange(clean.shape[1]) % 1000 // 20 == 20, np.nan, clean)
    labels, rows = list(map(str, range(len(clean)))), []
    for name, with_map in ("With maps", True), ("Targets only", False):
        settings: dict[str, Any] = {"targets": {"t": "6-7x55-60"}, "map": with_map}
        trackers = [Tracker(1000, labels, **settings) for _ in range(2)]
        times_s = [
            [
                _cpu_s(partial(tracker.feed, samples[:, start : start + 1000]))
                for tracker, samples in zip(trackers, (clean, lossy), strict=True)
            ]
            for start in range(0, clean.shape[1], 1000)
        ]
        clean_s, lossy_s = np.mean(times_s[WINDOW_S:], axis=0)
        lossy_cell = f"{lossy_s:.2f} cores ({lossy_s / clean_s:.1f} times)"
        rows.append((name, f"{clean_s:.2f} cores", lossy_cell))
    return table(["64 channels at 1 kHz", "Clean", "All lose 20 ms a second"], rows)


def _recording() -> str:
    """The evidence map of all of a recording, against a comodulogram with surrogates."""
    lfp = data.rat_recordings()[0]
    samples = lfp.samples[: RECORDING_S * lfp.fs_hz]

    def evidence_map() -> None:
        sweep = Sweep(
            from_array(samples, Settings(fs=lfp.fs_hz), None, ()),
            make_plan(Settings(targets={"t": lfp.target}), lfp.fs_hz, samples.size),
            with_maps=True,
        )
        for _ in sweep.hops(Progress("", is_quiet=True), None):
            pass
        sweep.maps()

    def with_surrogates() -> None:
        tensorpac = _tensorpac(idpac=(1, 2, 0))
        tensorpac.filterfit(
            lfp.fs_hz, samples[None], n_perm=N_SURROGATES, n_jobs=1, random_state=0, verbose=False
        )

    evidence_map()  # Loads the kernels.
    ours_s = float(np.median([_cpu_s(evidence_map) for _ in range(5)]))
    theirs_s = _cpu_s(with_surrogates)
    rows = [
        (
            "streampac: the evidence map, with significance and rejection",
            f"{ours_s:.2g} s ({theirs_s / ours_s:.0f} times faster)",
        ),
        (f"tensorpac, wavelets, `idpac=(1, 2, 0)`, {N_SURROGATES} surrogates", f"{theirs_s:.0f} s"),
    ]
    return table([f"{RECORDING_S} s of `{lfp.name}`, 9 x 71 pairs", "Processor time"], rows)


def _cpu_s(job: Callable[[], object]) -> float:
    began_s = time.process_time()
    job()
    return time.process_time() - began_s


def _tensorpac(idpac: tuple[int, int, int]) -> Any:
    slow_hz, fast_hz = SLOW_HZ[:, None] + [-1, 1], FAST_HZ[:, None] + [-0.5, 0.5]
    return Pac(idpac, slow_hz, fast_hz, "wavelet", verbose=False)


def _cell(ms: float, yardstick_ms: float) -> str:
    ratio, word = (
        (yardstick_ms / ms, "faster") if ms < yardstick_ms else (ms / yardstick_ms, "slower")
    )
    figure = f"{ms:.3g} ms" if ms < 100 else f"{ms:.0f} ms"
    return figure if ms == yardstick_ms else f"{figure} ({ratio:.1f} times {word})"


def _race(samples: Floats, fs_hz: int, target: str) -> dict[str, float]:
    """Each contender's mean processor time for a window, in ms."""
    size = WINDOW_S * fs_hz
    starts = (np.arange(N_WINDOWS + 1) * HOP_S * fs_hz + 0.5).astype(int)
    first, *windows = (samples[start : start + size] for start in starts)
    tensorpac = _tensorpac(idpac=(1, 0, 0))
    pactools = Comodulogram(fs_hz, SLOW_HZ, 2.0, FAST_HZ, method="tort", progress_bar=False)
    jobs: dict[str, Job] = {
        "streampac `live`: a whole update": _updates(fs_hz, target),
        "streampac `live`: targets only": _updates(fs_hz, target, map=False),
        "streampac `paper`: a whole update": _updates(fs_hz, target, profile="paper"),
        YARDSTICK: lambda x: tensorpac.filterfit(fs_hz, x[None], n_jobs=1, verbose=False),
        "pactools, Tort, no significance": pactools.fit,
    }
    times_s: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values():
        job(first)
    for turn in range(0, N_WINDOWS, TURN):
        for name, job in jobs.items():
            turn_end_s = time.process_time() + TURN_S
            for window in windows[turn : turn + TURN]:
                times_s[name].append(_cpu_s(partial(job, window)))
                if time.process_time() > turn_end_s and not name.startswith("streampac"):
                    break
    whole, *others = ((name, 1000 * float(np.mean(each))) for name, each in times_s.items())
    return dict([whole, (COMMAND, _command_ms(samples, fs_hz, target)), *others])


def _command_ms(samples: Floats, fs_hz: int, target: str) -> float:
    """For each line that `analyze` prints: the time for a long file, less that for one window."""

    def cpu_s(n_windows: int) -> float:
        length = round((WINDOW_S + (n_windows - 1) * HOP_S) * fs_hz)
        np.save(folder / "signal.npy", np.resize(samples, length))
        before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with command(
            "analyze", folder / "signal.npy", "--fs", fs_hz, f"--target=t={target}"
        ) as run:
            if run.wait():
                raise RuntimeError(f"streampac analyze failed with status {run.returncode}.")
        return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s)

    with scratch() as folder:
        return 1000 * (cpu_s(COMMAND_WINDOWS + 1) - cpu_s(1)) / COMMAND_WINDOWS


def _updates(fs_hz: int, target: str, **settings: Any) -> Job:
    """From a hop's new samples to the JSON: buffer, gaps, quality, target, map and rejection."""
    tracker = Tracker(fs_hz, targets={"t": target}, **settings)
    n_windows = n_fed = 0

    def job(window: Floats) -> str:
        nonlocal n_windows, n_fed
        end = len(window) + int(n_windows * HOP_S * fs_hz + 0.5)
        (update,) = tracker.feed(window[n_fed - end :])
        n_windows, n_fed = n_windows + 1, end
        return to_json(update)

    return job
