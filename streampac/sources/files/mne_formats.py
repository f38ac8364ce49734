"""BrainVision, FIF, and whatever else MNE reads, typed by a BIDS channel table if any."""

import csv
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.blocks import end_to_end, with_gaps, with_splices_opened
from streampac.sources.files.clock import steady_clock
from streampac.sources.files.mne_opening import EPOCHS_ENDINGS, header_file, open_with_mne
from streampac.sources.files.request import Contents, Request
from streampac.stream import Marker
from streampac.text import open_text

_BRAIN_TYPES = {"eeg", "seeg", "ecog", "dbs", "mag", "grad", "csd"}
_TRIGGER_TYPES = {"stim", "trig"}
_NOT_RECORDED = "BAD_ACQ_SKIP"


def read_with_mne(request: Request) -> Contents:
    path = header_file(request.path)
    if path.suffix.lower() == ".set":
        from streampac.sources.files.mat import read_mat

        return read_mat(replace(request, path=path))
    raw = open_with_mne(path)
    if path.name.lower().endswith(EPOCHS_ENDINGS):
        return read_epochs(request, raw)
    return read_raw(request, raw, _bids_channels(path))


def read_raw(request: Request, raw: Any, sidecar: Mapping[str, Mapping[str, str]]) -> Contents:
    """`sidecar` has the rows of a BIDS channel table, by name."""
    request.check_channel_count(len(raw.ch_names))
    stated_hz = raw.info["sfreq"]
    clock = steady_clock(stated_hz, request.fs_hz)
    events = [
        (a["onset"] - raw.first_time, a["duration"], a["description"]) for a in raw.annotations
    ]
    missing = _missing_spans(events, stated_hz)
    declared = zip(raw.ch_names, raw.get_channel_types(), strict=True)

    def read(start: int, stop: int) -> Floats:
        samples: Floats = raw.get_data(start=start, stop=stop, verbose="error")
        for first, last in missing:
            if first < stop and last > start:
                samples[:, max(first - start, 0) : last - start] = np.nan
        return samples

    contents = Contents(
        raw.ch_names,
        int(raw.n_times),
        read,
        clock,
        types=[_kind(sidecar.get(name, {}).get("type") or kind) for name, kind in declared],
        bad={*raw.info["bads"], *(n for n, row in sidecar.items() if row.get("status") == "bad")},
        annotations=[
            # BrainVision gives an instant the length of one sample.
            clock.placed(Marker(t_s, str(text), lasts_s if lasts_s * stated_hz > 1.5 else 0))
            for t_s, lasts_s, text in events
        ],
    )
    return with_splices_opened(contents)


def read_epochs(request: Request, epochs: Any) -> Contents:
    request.check_channel_count(len(epochs.ch_names))
    clock = steady_clock(epochs.info["sfreq"], request.fs_hz)
    n_trials, length = len(epochs.events), len(epochs.times)
    names = {code: name for name, code in epochs.event_id.items()}
    zero = int(np.argmin(np.abs(epochs.times)))

    def read(trial: int, start: int, stop: int) -> Floats:
        return np.asarray(epochs.get_data(item=trial, verbose="error")[0, :, start:stop], float)

    contents = Contents(
        epochs.ch_names,
        n_trials * length,
        end_to_end([partial(read, trial) for trial in range(n_trials)], [length] * n_trials),
        clock,
        types=[_kind(kind) for kind in epochs.get_channel_types()],
        bad=epochs.info["bads"],
        annotations=[
            Marker(clock.time_s(trial * length + zero), str(names.get(code, code)))
            for trial, code in enumerate(epochs.events[:, 2])
        ],
    )
    return with_gaps(contents, range(0, contents.n_samples, length), "trial")


def _missing_spans(events: list[tuple[float, float, str]], fs_hz: float) -> list[tuple[int, int]]:
    """Samples that were not recorded, or that the user marked bad, as MNE leaves those out too."""
    spans = []
    for onset_s, duration_s, text in events:
        first = round(onset_s * fs_hz)
        if text.upper() == _NOT_RECORDED or (duration_s and text.upper().startswith("BAD")):
            spans.append((first, first + max(1, round(duration_s * fs_hz))))
    return spans


def _bids_channels(path: Path) -> dict[str, dict[str, str]]:
    table = path.with_name(f"{path.name.rpartition('_')[0]}_channels.tsv")
    if not table.is_file():
        return {}
    with open_text(table) as file:
        return {row.get("name", ""): row for row in csv.DictReader(file, delimiter="\t")}


def _kind(declared: str) -> str:
    """MNE and BIDS have many types that are not the brain's; here they are all one."""
    declared = declared.lower()
    if declared in _BRAIN_TYPES or (declared.startswith("meg") and "ref" not in declared):
        return "signal"
    return "trigger" if declared in _TRIGGER_TYPES else "misc"
