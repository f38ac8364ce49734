"""What `streampac calibrate` does with its source and its output."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from streampac.errors import StreampacError
from streampac.experiment import make_pipeline
from streampac.offline.calibration.proposal import description, proposed_toml
from streampac.offline.calibration.scales import FEWEST_WINDOWS, check_length, scales, search_plan
from streampac.offline.calibration.search import FALSE_FINDING_RATE, Outcome, search, strength
from streampac.offline.driver import warnings_once
from streampac.offline.inputs import open_for
from streampac.pipeline.montage import make_montage
from streampac.settings import Settings
from streampac.sources.files import Recording
from streampac.stream import Chunk

_STREAM_BASELINE_S = 60.0


def calibrate(file: Path | None, settings: Settings, out: Path) -> None:
    """Search a file or, without one, the stream that the settings name. Print what was found."""
    _check_free(out)
    with _from_file(file, settings) if file else _from_stream(settings) as recording:
        outcomes = _search(recording, settings)
    print(description(outcomes))
    if not outcomes[0].findings:
        return
    text = proposed_toml(outcomes[0], recording.info.name)
    try:
        with out.open("x", encoding="utf-8") as written:
            written.write(text)
    except OSError as error:
        print(text)
        raise StreampacError(
            f"Cannot write {out}: {error.strerror}. Copy the settings from above."
        ) from None
    print(f"Wrote {out}. Use it with: streampac monitor --config {out}")


def _search(recording: Recording, settings: Settings) -> list[Outcome]:
    """One outcome for each scale, that with the strongest finding first."""
    fs_hz = recording.info.fs_hz
    wanted = scales(settings, recording.n_samples / fs_hz)
    check_length(recording.n_samples / fs_hz, wanted[0])
    n_maps = len(wanted) * len(make_montage(settings, recording.info).channels)
    plans = [(s, p) for s in wanted if (p := search_plan(s, fs_hz, FALSE_FINDING_RATE / n_maps))]
    if not plans:
        raise StreampacError(
            f"There is nothing to search: at {fs_hz:g} Hz no fast band lies above twice a slow one "
            "and below the Nyquist frequency. Change --slow or --fast, or record at a higher rate."
        )
    # This says which channels are left out.
    make_pipeline(plans[0][1].settings, recording.info, recording.n_samples)
    with ThreadPoolExecutor(os.cpu_count()) as pool, warnings_once():
        outcomes = [search(recording, scale, plan, pool) for scale, plan in plans]
    if not any(outcome.searched for outcome in outcomes):
        raise StreampacError(
            f"No channel has {FEWEST_WINDOWS} valid windows: the baseline is flat, clipped, or "
            "full of gaps or artefacts. `streampac analyze` or the dashboard shows which."
        )
    return sorted(outcomes, key=lambda outcome: -max(map(strength, outcome.findings), default=-1))


@contextmanager
def _from_file(path: Path, settings: Settings) -> Iterator[Recording]:
    with open_for(path, settings) as recording:
        wanted = round(settings.duration * recording.info.fs_hz) if settings.duration else None
        yield replace(recording, n_samples=min(recording.n_samples, wanted or recording.n_samples))


@contextmanager
def _from_stream(settings: Settings) -> Iterator[Recording]:
    from streampac.sources.lsl import collect

    if not (settings.stream or settings.source_id or settings.host):
        raise StreampacError("Calibrate needs a baseline. Give a FILE, or --stream NAME.")
    first, *_ = scales(settings, 0)
    # Samples may be lost, and the last chunk may fall short.
    least_s = 0 if first.window == "all" else (FEWEST_WINDOWS + 1) * first.window
    duration_s = settings.duration or max(_STREAM_BASELINE_S, least_s)
    check_length(duration_s, first)
    info, chunks = collect(settings, duration_s)
    samples = np.hstack([chunk.samples for chunk in chunks])
    times_s = np.hstack([chunk.times_s for chunk in chunks])
    yield Recording(
        replace(info, fs_hz=settings.fs or info.fs_hz),
        times_s.size,
        lambda start, stop: Chunk(samples[:, start:stop], times_s[start:stop]),
    )


def _check_free(out: Path) -> None:
    """Checked first, so that nobody sits through a baseline for nothing."""
    if os.path.lexists(out):
        raise StreampacError(f"{out} exists, and calibrate never overwrites. Choose another --out.")
    if not os.access(out.parent, os.W_OK):
        raise StreampacError(
            f"Cannot write {out}: its folder is missing or read-only. Choose another --out."
        )
