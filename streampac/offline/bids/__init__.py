"""`streampac export`: a recorded run as BIDS.

Each part of the run is written to a draft dataset. The drafts move into the real one once all are
whole, and overwrite nothing there. `timeline` places samples and events; `channels` names the rows.
"""

import json
import logging
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from streampac.errors import StreampacError, unknown
from streampac.offline.bids import timeline
from streampac.offline.bids.channels import (
    ELECTRODE_TYPES,
    MAINS_HZ,
    UNITS,
    Channel,
    describe_channels,
    find_mains_hz,
)
from streampac.offline.bids.timeline import Take
from streampac.stored.runs import Run
from streampac.text import decode

log = logging.getLogger(__name__)

_BIDSPath: TypeAlias = Any
"""The class of mne-bids, which is an optional dependency."""
_DESCRIPTION = "dataset_description.json"
_SAMPLE_TYPE = np.dtype("<f4")
_FILL_SAMPLES = 1024
_COMMON = ["[Common Infos]", "Codepage=UTF-8", "DataFile=take.eeg"]


def export_bids(
    folder: Path,
    root: Path,
    labels: Mapping[str, str | None],
    first_run: int,
    datatype: str,
    unit: str | None,
    mains: str | None,
) -> None:
    """Write a recorded run as one or more runs of BIDS, numbered on from `first_run`.

    `labels` are the subject, session and task. `unit` and `mains` replace what the run says.
    """
    _check_flags(labels, datatype, unit, mains)
    run = Run(folder)
    if not run.segments:
        raise StreampacError(f"The run {folder} holds no samples. It ended before any arrived.")
    try:
        from mne_bids import BIDSPath
    except ImportError as error:
        raise StreampacError(
            f"Writing BIDS needs mne-bids, which cannot be imported ({error}). "
            'Install the extra: pip install "streampac[bids]".'
        ) from error
    takes = timeline.find_takes(run)
    header = {"datatype": datatype, "suffix": datatype, "extension": ".vhdr"}
    names = [BIDSPath(**labels, **header, run=f"{first_run + n:02d}") for n in range(len(takes))]
    infos = dict.fromkeys(take.info for take in takes)
    channels = {info: describe_channels(info, datatype, unit) for info in infos}
    longest = max(run.segments, key=lambda segment: segment.n_samples)
    mains = mains or str(run.header.settings.get("mains", "auto"))
    mains_hz = find_mains_hz(mains, longest, channels[longest.info])
    try:
        _check_free(root, names)
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".streampac-", dir=root) as scratch:
            drafts = [name.copy().update(root=Path(scratch, name.run)) for name in names]
            for take, draft in zip(takes, drafts, strict=True):
                _write(take, channels[take.info], mains_hz, draft)
                _correct(draft.fpath, channels[take.info], take.info.manufacturer)
            for draft in drafts:
                _merge(draft.root, root)
    except OSError as error:
        raise StreampacError(
            f"Cannot write {root}: {error.strerror or error}. Choose another place, or make room."
        ) from error
    if mains_hz is None:
        log.info("The run does not show the mains frequency. To state it, give --mains.")
    for take, name in zip(takes, names, strict=True):
        length_s = take.n_samples / take.info.fs_hz
        log.info("Wrote %s (%.1f s at %g Hz).", root / name.fpath, length_s, take.info.fs_hz)


def _check_flags(
    labels: Mapping[str, str | None], datatype: str, unit: str | None, mains: str | None
) -> None:
    for option, label in labels.items():
        if label is not None and not re.fullmatch(r"[A-Za-z0-9]{1,60}", label):
            raise StreampacError(
                f"--{option} is {label!r}, and BIDS allows only letters and digits. "
                "Give up to 60 of those, such as 01 or rest."
            )
    if datatype not in ELECTRODE_TYPES:
        raise unknown("--datatype", datatype, ELECTRODE_TYPES)
    if unit is not None and unit not in UNITS:
        raise unknown("--unit", unit, UNITS)
    if mains is not None and mains not in MAINS_HZ:
        raise unknown("--mains", mains, MAINS_HZ)


def _check_free(root: Path, names: Sequence[_BIDSPath]) -> None:
    """Refuse a folder that holds other things, and runs that the dataset already has."""
    shown = (path for path in root.glob("*") if not path.name.startswith("."))
    if not (root / _DESCRIPTION).is_file() and any(shown):
        raise StreampacError(
            f"{root} holds files but no {_DESCRIPTION}, so it is not a BIDS dataset. "
            "Give a dataset, or a new or empty folder."
        )
    stem = root / names[0].directory / re.sub(r"(?<=_run-).*", "", names[0].basename)
    numbered = (re.match(rf"{stem.name}(\d+)_", path.name) for path in stem.parent.glob("*"))
    taken = {int(match[1]) for match in numbered if match}
    if clashes := [name for name in names if int(name.run) in taken]:
        raise StreampacError(
            f"{stem}{clashes[0].run} exists, and is not overwritten. "
            f"Give --run {max(taken) + 1}, or another --subject, --session or --task."
        )


def _write(take: Take, channels: Sequence[Channel], mains_hz: int | None, draft: _BIDSPath) -> None:
    """The samples go by way of a BrainVision file, which mne-bids copies without loading it."""
    import mne
    import mne_bids

    rows = take.events
    with tempfile.TemporaryDirectory(dir=draft.root.parent) as scratch, mne.use_log_level("error"):
        header = _write_brainvision(Path(scratch), take, channels)
        raw = mne.io.read_raw_brainvision(header, eog=(), misc=[])
        raw.set_channel_types({each.name: each.kind for each in channels}, on_unit_change="ignore")
        raw.set_meas_date(take.start)
        raw.info["bads"] = [each.name for each in channels if each.is_bad]
        raw.info["line_freq"] = mains_hz
        annotations = mne.Annotations(
            [row.sample / take.info.fs_hz for row in rows],
            [row.duration_s for row in rows],
            [row.text for row in rows],
            extras=[row.columns for row in rows],
        )
        raw.set_annotations(annotations)
        mne_bids.write_raw_bids(
            raw,
            draft.copy(),
            event_id={row.text: timeline.event_value(row.text) for row in rows} or None,
            extra_columns_descriptions=timeline.DESCRIPTIONS,
            overwrite=True,
        )


def _correct(header: Path, channels: Sequence[Channel], manufacturer: str) -> None:
    """mne-bids takes the maker from the file's format, and invents filters and electrodes."""
    sidecar = header.with_suffix(".json")
    fields = json.loads(sidecar.read_bytes()) | {"Manufacturer": manufacturer or "n/a"}
    sidecar.write_bytes(json.dumps(fields, indent=4, ensure_ascii=False).encode() + b"\n")
    unfiltered = {"low_cutoff": "n/a", "high_cutoff": "n/a"}
    _edit_table(
        header.with_name(f"{header.name.rpartition('_')[0]}_channels.tsv"),
        {each.name: {"units": each.unit, **unfiltered} for each in channels},
    )
    for table in header.parent.glob("*_electrodes.tsv"):
        _edit_table(table, {each.name: {} for each in channels if each.is_electrode})


def _write_brainvision(folder: Path, take: Take, channels: Sequence[Channel]) -> Path:
    """Return the header's path. pybv would need all the samples in memory at once."""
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
            for number, row in enumerate(take.events, 1)
        ),
    ]
    for name, lines in (("take.vhdr", header), ("take.vmrk", markers)):
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    missing = np.full((_FILL_SAMPLES, len(channels)), np.nan, _SAMPLE_TYPE)
    with (folder / "take.eeg").open("wb") as file:
        n_written = 0
        for stretch in take.stretches:
            for start in range(n_written, stretch.position, _FILL_SAMPLES):
                file.write(missing[: stretch.position - start].tobytes())
            samples = stretch.segment.read(stretch.start, stretch.stop).samples
            file.write(samples.T.astype(_SAMPLE_TYPE).tobytes())
            n_written = stretch.end
    return folder / "take.vhdr"


def _escaped(text: str) -> str:
    return text.replace(",", r"\1")


def _merge(draft: Path, root: Path) -> None:
    """New files move in. Tables of participants, scans and electrodes gain rows."""
    unwanted = {"README"} if any(root.glob("README*")) else set()
    if (root / "participants.tsv").exists():
        unwanted.add("participants.json")  # It describes columns that their table may not have.
    for source in sorted(filter(Path.is_file, draft.rglob("*"))):
        target = root / source.relative_to(draft)
        if source.suffix == ".lock" or source.name in unwanted:
            continue
        if not (target.exists() or target.is_symlink()):
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
        elif source.name.endswith(("participants.tsv", "_scans.tsv", "_electrodes.tsv")):
            _append_rows(source, target)


def _append_rows(source: Path, target: Path) -> None:
    """Append the rows whose first cell is new, in the columns that the target has."""
    held = target.read_bytes()
    (columns, rows), (header, old_rows) = _read_table(source), _read_table(target)
    known = {row.get(columns[0]) for row in old_rows}
    new = [row for row in rows if row[columns[0]] not in known]
    lines = [] if header else [columns]
    lines += [[row.get(name, "n/a") for name in header or columns] for row in new]
    ending = "\r\n" if b"\r\n" in held else "\n"
    opening = ending if held and lines and not held.endswith(b"\n") else ""
    if lines:
        with target.open("ab") as file:
            file.write((opening + "".join("\t".join(line) + ending for line in lines)).encode())


def _edit_table(path: Path, changes: Mapping[str, Mapping[str, str]]) -> None:
    """Keep the rows whose first cell is in `changes`, with the cells that it gives by column."""
    header, rows = _read_table(path)
    kept = [{**row, **changes[row[header[0]]]} for row in rows if row[header[0]] in changes]
    lines = [header, *([row[column] for column in header] for row in kept)]
    path.write_bytes("".join("\t".join(line) + "\n" for line in lines).encode())


def _read_table(path: Path) -> tuple[list[str], list[dict[str, str]]]:
    """Its header, and its rows by column. BIDS has no quoting."""
    lines = decode(path.read_bytes()).lstrip("\ufeff").splitlines()
    header, *rows = [line.split("\t") for line in lines if line] or [[]]
    return header, [dict(zip(header, row, strict=False)) for row in rows]
