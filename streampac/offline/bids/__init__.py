"""A recorded run as BIDS. It is written to draft datasets, and moved in once all are whole."""

import importlib
import json
import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streampac.errors import StreampacError, unknown
from streampac.offline.bids.channels import (
    ELECTRODE_TYPES,
    MAINS_HZ,
    UNITS,
    Channel,
    describe_channels,
    find_mains_hz,
)
from streampac.offline.bids.dataset import Entities, check_free, edit_table, merge
from streampac.offline.bids.timeline import (
    DESCRIPTIONS,
    Row,
    Take,
    event_value,
    find_takes,
    place_events,
    start_times,
)
from streampac.stored.runs import Run

__all__ = ["Entities", "export_bids"]

log = logging.getLogger(__name__)

_SAMPLE_TYPE = np.dtype("<f4")
_FILL_SAMPLES = 1024
_COMMON = ["[Common Infos]", "Codepage=UTF-8", "DataFile=take.eeg"]


def export_bids(
    folder: Path, root: Path, entities: Entities, unit: str | None = None, mains: str | None = None
) -> None:
    """Write a run as one or more runs of BIDS, numbered on from that of `entities`.

    `unit` and `mains`, if given, replace what the run says.
    """
    if entities.datatype not in ELECTRODE_TYPES:
        raise unknown("--datatype", entities.datatype, ELECTRODE_TYPES)
    if unit is not None and unit not in UNITS:
        raise unknown("--unit", unit, UNITS)
    if mains is not None and mains not in MAINS_HZ:
        raise unknown("--mains", mains, MAINS_HZ)
    run = Run(folder)
    if not run.segments:
        raise StreampacError(f"The run {folder} holds no samples. It ended before any arrived.")
    _check_extra()
    takes = find_takes(run.segments)
    names = [replace(entities, run=entities.run + offset) for offset in range(len(takes))]
    infos = dict.fromkeys(take.info for take in takes)
    channels = {info: describe_channels(info, entities.datatype, unit) for info in infos}
    longest = max(run.segments, key=lambda segment: segment.n_samples)
    mains = mains or str(run.header.settings.get("mains", "auto"))
    mains_hz = find_mains_hz(mains, longest, channels[longest.info])
    try:
        check_free(root, names)
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".streampac-", dir=root) as scratch:
            drafts = [Path(scratch, name.number) for name in names]
            parts = zip(takes, place_events(run, takes), start_times(run, takes), strict=True)
            for (take, rows, start), name, draft in zip(parts, names, drafts, strict=True):
                _write(take, channels[take.info], rows, start, mains_hz, name, draft)
                _correct(draft / name.header, channels[take.info], take.info.manufacturer)
            for draft in drafts:
                merge(draft, root)
    except OSError as error:
        raise StreampacError(
            f"Cannot write {root}: {error.strerror or error}. Choose another place, or make room."
        ) from error
    if mains_hz is None:
        log.info("The run does not show the mains frequency. To state it, give --mains.")
    for take, name in zip(takes, names, strict=True):
        length_s = take.n_samples / take.info.fs_hz
        log.info("Wrote %s (%.1f s at %g Hz).", root / name.header, length_s, take.info.fs_hz)


def _check_extra() -> None:
    try:
        importlib.import_module("mne_bids")
    except ImportError as error:
        raise StreampacError(
            f"Writing BIDS needs mne-bids, which cannot be imported ({error}). "
            'Install the extra: pip install "streampac[bids]".'
        ) from error


def _write(
    take: Take,
    channels: Sequence[Channel],
    rows: Sequence[Row],
    start: datetime | None,
    mains_hz: int | None,
    name: Entities,
    draft: Path,
) -> None:
    """mne-bids copies a file that is not loaded, where it would convert any other in memory."""
    import mne
    import mne_bids

    with tempfile.TemporaryDirectory(dir=draft.parent) as scratch, mne.use_log_level("error"):
        header = _write_brainvision(Path(scratch), take, channels, rows)
        raw = mne.io.read_raw_brainvision(header, eog=(), misc=[])
        raw.set_channel_types({each.name: each.kind for each in channels}, on_unit_change="ignore")
        raw.set_meas_date(start)
        raw.info["bads"] = [each.name for each in channels if each.is_bad]
        raw.info["line_freq"] = mains_hz
        annotations = mne.Annotations(
            [row.sample / take.info.fs_hz for row in rows],
            [row.duration_s for row in rows],
            [row.text for row in rows],
            extras=[row.columns for row in rows],
        )
        raw.set_annotations(annotations)
        path = mne_bids.BIDSPath(
            name.subject,
            name.session,
            name.task,
            run=name.number,
            datatype=name.datatype,
            root=draft,
        )
        mne_bids.write_raw_bids(
            raw,
            path,
            event_id={row.text: event_value(row.text) for row in rows} or None,
            extra_columns_descriptions=DESCRIPTIONS,
            overwrite=True,
        )


def _correct(header: Path, channels: Sequence[Channel], manufacturer: str) -> None:
    """mne-bids takes the maker from the file's format, and invents filters and electrodes."""
    sidecar = header.with_suffix(".json")
    fields = json.loads(sidecar.read_bytes()) | {"Manufacturer": manufacturer or "n/a"}
    sidecar.write_bytes(json.dumps(fields, indent=4, ensure_ascii=False).encode() + b"\n")
    unfiltered = {"low_cutoff": "n/a", "high_cutoff": "n/a"}
    edit_table(
        header.with_name(f"{header.name.rpartition('_')[0]}_channels.tsv"),
        {each.name: {"units": each.unit, **unfiltered} for each in channels},
    )
    for table in header.parent.glob("*_electrodes.tsv"):
        edit_table(table, {each.name: {} for each in channels if each.is_electrode})


def _write_brainvision(
    folder: Path, take: Take, channels: Sequence[Channel], rows: Sequence[Row]
) -> Path:
    """Returns the header's path. pybv would need all the samples in memory at once."""
    fs_hz = take.info.fs_hz
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *_COMMON,
        "MarkerFile=take.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(channels)}",
        f"SamplingInterval={1e6 / fs_hz!r}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(
            f"Ch{number}={_escaped(each.name)},,1,{each.unit if each.is_in_volts else 'n/a'}"
            for number, each in enumerate(channels, 1)
        ),
        "[Comment]",
    ]
    markers = [
        "Brain Vision Data Exchange Marker File, Version 1.0",
        *_COMMON,
        "[Marker Infos]",
        *(
            f"Mk{number}=Comment,{_escaped(row.text)},{row.sample + 1},"
            f"{max(1, round(row.duration_s * fs_hz))},0"
            for number, row in enumerate(rows, 1)
        ),
    ]
    for name, lines in (("take.vhdr", header), ("take.vmrk", markers)):
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    with (folder / "take.eeg").open("wb") as file:
        _write_samples(file, take)
    return folder / "take.vhdr"


def _write_samples(file: BinaryIO, take: Take) -> None:
    missing = np.full((_FILL_SAMPLES, len(take.info.labels)), np.nan, _SAMPLE_TYPE)
    n_written = 0
    for stretch in take.stretches:
        for start in range(n_written, stretch.position, _FILL_SAMPLES):
            file.write(missing[: stretch.position - start].tobytes())
        samples = stretch.segment.read(stretch.start, stretch.stop).samples
        file.write(samples.T.astype(_SAMPLE_TYPE).tobytes())
        n_written = stretch.end


def _escaped(text: str) -> str:
    return text.replace(",", r"\1")
