"""Finding the file and the reader that MNE needs, and the true cause where it cannot read."""

import inspect
import logging
import re
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

from streampac.errors import StreampacError
from streampac.text import decode

log = logging.getLogger(__name__)

_BUILT_IN = (
    ".npy, .npz, .mat, .h5, .edf, .bdf, .xdf, .csv, .tsv, .txt, recorded runs, Percept's .json, "
    "NeuroScope, Open Ephys and, with the extra ephys, .xlsx, .nwb, Intan, SpikeGLX, Neuralynx, "
    "Blackrock, Spike2"
)
_HEADER_SUFFIXES = {
    ".eeg": (".vhdr",),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".lay", ".dap"),
}
EPOCHS_ENDINGS = ("-epo.fif", "_epo.fif", "-epo.fif.gz", "_epo.fif.gz")
_BRAINVISION_PARTS = {
    "DataFile": ("data_fname", (".eeg", ".dat")),
    "MarkerFile": ("marker_fname", (".vmrk",)),
}


def header_file(path: Path) -> Path:
    """The file to open, where the user named one that goes with it."""
    return _beside(path, _HEADER_SUFFIXES.get(path.suffix.lower(), ())) or path


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    others = (path.with_suffix(case(each)) for each in suffixes for case in (str.lower, str.upper))
    return next((other for other in others if other.exists()), None)


def open_with_mne(path: Path) -> Any:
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
    if path.name.lower().endswith(EPOCHS_ENDINGS):
        return mne.read_epochs
    if suffix == ".vhdr" and (renamed := _renamed_parts(path)):
        if "overrides" not in inspect.signature(mne.io.read_raw_brainvision).parameters:
            raise StreampacError("Its files were renamed. To follow that, run: pip install -U mne")
        return partial(mne.io.read_raw_brainvision, overrides=renamed)
    if suffix == ".eeg" and not _starts_with(path, (b"EEG-", b"QI-", b"DAE-")):
        raise StreampacError(
            f"It has no header, and there is no {path.stem}.vhdr beside it. "
            "Keep the recording's files together, or export it as EDF."
        )
    if suffix == ".cnt":
        return (
            mne.io.read_raw_ant if _starts_with(path, (b"RIFF", b"RF64")) else mne.io.read_raw_cnt
        )
    return mne.io.read_raw


def _starts_with(path: Path, starts: tuple[bytes, ...]) -> bool:
    with path.open("rb") as file:
        return file.read(16).startswith(starts)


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
