"""BrainVision, FIF, and whatever else MNE reads, typed by a BIDS channel table if there is one."""

import csv
import json
import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role
from streampac.sources.files.contract import Channel, Contents, Piece, Request, marked_cuts, trials
from streampac.sources.files.storage import first_bytes
from streampac.stream import Marker
from streampac.text import decode, open_text

log = logging.getLogger(__name__)

_BRAIN_TYPES = {"EEG", "SEEG", "ECOG", "DBS", "MAG", "GRAD", "CSD"}
_UNITS = {107: "V", 112: "T", 201: "T/m"}
"""By their codes in FIF. MNE gives its samples in these, whatever the file holds."""
_NOT_RECORDED = "BAD_ACQ_SKIP"
_BUILT_IN = (
    ".npy, .npz, .mat, .h5, .edf, .bdf, .xdf, .csv, .tsv, .txt, recorded runs, Percept's .json, "
    "NeuroScope, Open Ephys and, with the extra ephys, .xlsx, .nwb, Axon, Axona, Blackrock, Intan, "
    "Micromed, Neuralynx, NeuroExplorer, Plexon, Spike2, SpikeGLX, TDT"
)
_HEADER_SUFFIXES = {
    ".eeg": (".vhdr",),
    ".vmrk": (".vhdr",),
    ".dat": (".vhdr", ".lay", ".dap"),
}
_EPOCHS_ENDINGS = ("-epo.fif", "_epo.fif", "-epo.fif.gz", "_epo.fif.gz")
_BRAINVISION_PARTS = {
    "DataFile": ("data_fname", (".eeg", ".dat")),
    "MarkerFile": ("marker_fname", (".vmrk",)),
}


def read_with_mne(request: Request) -> Contents:
    # The user may have named a file that goes with the header.
    headers = _HEADER_SUFFIXES.get(request.path.suffix.lower(), ())
    path = _beside(request.path, headers) or request.path
    opened = _open(path)
    if path.name.lower().endswith(_EPOCHS_ENDINGS):
        return read_epochs(opened)
    return replace(read_raw(opened, _bids_channels(path)), manufacturer=_bids_manufacturer(path))


def read_raw(raw: Any, sidecar: Mapping[str, Mapping[str, str]]) -> Contents:
    """MNE's `Raw`. `sidecar` has the rows of a BIDS channel table, by name."""
    fs_hz = raw.info["sfreq"]
    markers, missing = [], []
    for each in raw.annotations:
        t_s, lasts_s = float(each["onset"] - raw.first_time), float(each["duration"])
        text, first = str(each["description"]), round(t_s * fs_hz)
        # BrainVision gives an instant the length of one sample.
        markers.append(Marker(t_s, text, lasts_s if lasts_s * fs_hz > 1.5 else 0))
        # MNE too leaves out what was not recorded, and what the user marked bad.
        if text.upper() == _NOT_RECORDED or (lasts_s and text.upper().startswith("BAD")):
            missing.append((first, first + max(1, round(lasts_s * fs_hz))))

    def read(start: int, stop: int) -> Floats:
        samples: Floats = raw.get_data(start=start, stop=stop, verbose="error")
        for first, last in missing:
            if first < stop and last > start:
                samples[:, max(first - start, 0) : last - start] = np.nan
        return samples

    pieces, cuts = [Piece(int(raw.n_times), read)], marked_cuts(markers, fs_hz)
    return Contents(_channels(raw, sidecar), fs_hz, pieces, markers, cuts=cuts)


def read_epochs(epochs: Any) -> Contents:
    """MNE's `Epochs`, each with its event's name as a marker at its time 0."""
    fs_hz, length = epochs.info["sfreq"], len(epochs.times)
    names = {code: name for name, code in epochs.event_id.items()}
    zero = int(np.argmin(np.abs(epochs.times)))

    def read(trial: int, start: int, stop: int) -> Floats:
        return np.asarray(epochs.get_data(item=trial, verbose="error")[0, :, start:stop], float)

    pieces = [Piece(length, partial(read, trial)) for trial in range(len(epochs.events))]
    markers = [
        Marker((trial * length + zero) / fs_hz, str(names.get(code, code)))
        for trial, code in enumerate(epochs.events[:, 2])
    ]
    return replace(trials(_channels(epochs, {}), fs_hz, pieces), markers=markers)


def _channels(data: Any, sidecar: Mapping[str, Mapping[str, str]]) -> list[Channel]:
    channels = []
    for about, kind in zip(data.info["chs"], data.get_channel_types(), strict=True):
        label = about["ch_name"]
        row = sidecar.get(label, {})
        kind = (row.get("type") or kind).upper()
        is_brain = kind in _BRAIN_TYPES or (kind.startswith("MEG") and "REF" not in kind)
        if not is_brain and role(kind) not in ("trigger", "extra"):
            kind = "MISC"
        unit = "" if role(kind) == "trigger" else _UNITS.get(about["unit"], "")
        is_bad = label in data.info["bads"] or row.get("status") == "bad"
        channels.append(Channel(label, kind, unit, is_bad))
    return channels


def _bids_channels(path: Path) -> dict[str, dict[str, str]]:
    table = path.with_name(f"{path.name.rpartition('_')[0]}_channels.tsv")
    if not table.is_file():
        return {}
    with open_text(table) as file:
        return {row.get("name", ""): row for row in csv.DictReader(file, delimiter="\t")}


def _bids_manufacturer(path: Path) -> str:
    try:
        named = json.loads(path.with_suffix(".json").read_bytes())["Manufacturer"]
    except (OSError, ValueError, LookupError, TypeError):
        return ""
    return named if isinstance(named, str) and named != "n/a" else ""


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    others = (path.with_suffix(case(each)) for each in suffixes for case in (str.lower, str.upper))
    return next((other for other in others if other.exists()), None)


def _open(path: Path) -> Any:
    if path.is_dir() and not path.suffix:
        raise StreampacError("It is a folder, but not a recorded run. Name a file in it.")
    try:
        import mne
    except ImportError:
        raise StreampacError(
            "Reading it needs the MNE extra, for BrainVision, FIF and more: "
            f'pip install "streampac[mne]". Without it, the formats are {_BUILT_IN}.'
        ) from None
    try:
        return _reader(mne, path)(path, preload=False, verbose="error")
    except FileNotFoundError as error:
        raise StreampacError(
            f"A file that goes with it is missing ({error.filename or error}). "
            "Keep the recording's files together, under their original names."
        ) from error
    except ImportError as error:
        raise StreampacError(f"MNE needs another package to read it: {error}") from error
    except RuntimeError as error:
        if re.search(r"module \S+ is needed|pip install", str(error)):
            needed = " ".join(str(error).split())
            raise StreampacError(f"MNE needs another package to read it: {needed}") from error
        if "any of the possible readers" not in str(error):
            raise
        raise StreampacError(
            f"It is none of the {path.suffix} formats that MNE reads. If it is bare samples, "
            "save them as .npy; otherwise export it as EDF."
        ) from error
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise StreampacError(
            f"Its type is unknown. The formats are {_BUILT_IN}, and those that MNE reads. "
            "Convert it, or correct its extension."
        ) from error


def _reader(mne: Any, path: Path) -> Any:
    """MNE tries each format that has the extension in turn, and then keeps the cause to itself."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith(_EPOCHS_ENDINGS):
        return mne.read_epochs
    if suffix == ".vhdr" and (renamed := _renamed_parts(path)):
        return partial(mne.io.read_raw_brainvision, overrides=renamed)
    if suffix == ".eeg" and not first_bytes(path).startswith((b"EEG-", b"QI-", b"DAE-")):
        raise StreampacError(
            f"It has no header, and there is no {path.stem}.vhdr beside it. "
            "Keep the recording's files together, or export it as EDF."
        )
    if suffix == ".cnt":
        is_ant = first_bytes(path).startswith((b"RIFF", b"RF64"))
        return mne.io.read_raw_ant if is_ant else partial(_read_neuroscan, mne)
    return mne.io.read_raw


def _read_neuroscan(mne: Any, path: Path, **options: Any) -> Any:
    """Some headers do not show whether a sample has 16 or 32 bits, so the signal must.

    With the wrong size, successive values come from other channels or skip samples. Either makes
    the signal rougher.
    """
    try:
        return mne.io.read_raw_cnt(path, **options)
    except RuntimeError as error:
        if "data_format" not in str(error):
            raise

    def roughness(raw: Any) -> float:
        samples = raw.get_data(stop=min(raw.n_times, 2000), verbose="error")
        return float(np.nanmedian(np.diff(samples).std(axis=1) / samples.std(axis=1)))

    raws = {n: mne.io.read_raw_cnt(path, data_format=f"int{n}", **options) for n in (16, 32)}
    n_bits = min(raws, key=lambda n: roughness(raws[n]))
    log.warning(
        "%s does not say how many bits a sample has. It is read with %d, which gives the smoother "
        "signal: check that it lasts %.1f s.",
        *(path.name, n_bits, raws[n_bits].n_times / raws[n_bits].info["sfreq"]),
    )
    return raws[n_bits]


def _renamed_parts(header: Path) -> dict[str, str]:
    """The files with a BrainVision header's own stem, in place of missing ones that it names."""
    text = decode(header.read_bytes())
    renamed = {}
    for key, (override, suffixes) in _BRAINVISION_PARTS.items():
        stated = re.search(rf"^{key}\s*=\s*(\S.*?)\s*$", text, re.MULTILINE)
        name = PureWindowsPath(stated[1]).name if stated else ""
        own = _beside(header, suffixes)
        if not name or not own or own.stem.casefold() == Path(name).stem.casefold():
            continue
        if header.with_name(name).exists():
            log.warning("%s names %s, so that is read, and not %s.", header.name, name, own.name)
        else:
            log.warning("%s names %s, which is missing; reading %s.", header.name, name, own.name)
            renamed[override] = own.name
    return renamed
