"""Which recording a folder or a file belongs to."""

import importlib.util
import os
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from streampac.errors import StreampacError, listing

OEBIN = "structure.oebin"

_DEEPEST = 4
_MOST_ENTRIES = 20_000
_SNIFFED_BYTES = 65536
_OWN_FILE = {".smr": "spike2", ".smrx": "spike2", ".nwb": "nwb", ".json": "percept"}
_INTAN_DATA = re.compile(
    r"(time|amplifier|auxiliary|supply|stim|(analog|digital)(in|out)|(amp|aux|vdd|board)-.*)\.dat"
)


@dataclass(frozen=True)
class Location:
    format: str
    """The module that reads it."""
    folder: Path
    name: str = ""
    """What its files' names share, where a folder can hold several recordings."""


def locate(path: Path) -> Location | None:
    """None if it is of none of these formats."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (`resolve` would follow git-annex's links.)
    return _in_folder(path) if path.is_dir() else _of_file(path)


def files_in(folder: Path, pattern: str) -> list[Path]:
    """Those whose whole name matches, in any letter case, with CH2 before CH10."""
    found = (p for p in folder.iterdir() if re.fullmatch(pattern, p.name, re.IGNORECASE))
    return sorted((p for p in found if p.is_file() and p.name[0] != "."), key=natural_order)


def natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def spikeglx_run(path: Path) -> str:
    """`rat_g0` of `rat_g0_t1.imec0.lf.bin`."""
    return re.sub(r"(_t(\d+|cat))?(\.(imec\d*|nidq|obx\d*))?(\.(ap|lf|obx))?$", "", path.stem)


def intan_run(path: Path) -> str:
    """`rat` of `rat_240131_120000.rhd`."""
    return re.sub(r"_\d{6}_\d{6}$", "", path.stem)


def _in_folder(folder: Path) -> Location | None:
    """The one recording that lies least deep in it."""
    for depth in range(_DEEPEST + 1):
        files = sorted(islice(folder.glob("*/" * depth + "*.*"), _MOST_ENTRIES))
        found = {
            _within(location, folder): file.relative_to(folder)
            for file in reversed(files)
            if _speaks_for_folder(file) and (location := _of_file(file))
        }
        if len(found) > 1:
            names = listing(sorted(map(str, found.values())))
            raise StreampacError(f"It holds several recordings. Name a file of one: {names}.")
        if found:
            return next(iter(found))
    return None


def _speaks_for_folder(file: Path) -> bool:
    is_other_json = file.suffix.lower() == ".json" and not file.name.startswith("Report_Json")
    return file.is_file() and not (file.name.startswith((".", "settings")) or is_other_json)


def _within(location: Location, folder: Path) -> Location:
    """All of an Open Ephys session's nodes, experiments and recordings that the folder holds."""
    root = location.folder
    while (
        location.format == "open_ephys_binary"
        and folder in root.parents
        and re.fullmatch(r"(recording|experiment|Record Node )\d+", root.name)
    ):
        root = root.parent
    return Location(location.format, root, location.name)


def _of_file(path: Path) -> Location | None:
    suffix = path.suffix.lower()
    if suffix in _OWN_FILE:
        return Location(_OWN_FILE[suffix], path.parent, path.name)
    finders = (_open_ephys, _intan, _spikeglx, _blackrock, _neuralynx, _neuroscope)
    return next(filter(None, (find(path, suffix) for find in finders)), None)


def _open_ephys(path: Path, suffix: str) -> Location | None:
    if suffix in (".continuous", ".events", ".spikes", ".openephys"):
        return Location("open_ephys", path.parent)
    if path.name in (OEBIN, "sync_messages.txt") and path.with_name(OEBIN).is_file():
        return Location("open_ephys_binary", path.parent)
    if path.name == "continuous.dat" or suffix == ".npy":
        for above in path.parents[1:3]:
            if above.name in ("continuous", "events") and above.with_name(OEBIN).is_file():
                return Location("open_ephys_binary", above.parent)
    if path.name == "continuous.dat" and not path.with_suffix(".xml").exists():
        return Location("open_ephys_binary", path.parent)
    is_settings = re.fullmatch(r"settings(_\d+)?\.xml", path.name)
    return _in_folder(path.parent) if is_settings else None


def _intan(path: Path, suffix: str) -> Location | None:
    if suffix in (".rhd", ".rhs"):
        return Location("intan", path.parent, intan_run(path))
    if _INTAN_DATA.fullmatch(path.name) and files_in(path.parent, r"info\.rh[ds]"):
        return Location("intan", path.parent, "info")
    return None


def _spikeglx(path: Path, suffix: str) -> Location | None:
    if suffix not in (".meta", ".bin", ".cbin"):
        return None
    run = spikeglx_run(path)
    if run == path.stem and not path.with_suffix(".meta").is_file():
        return None
    is_probe_folder = re.fullmatch(rf"{re.escape(run)}_imec\d+", path.parent.name)
    return Location("spikeglx", path.parents[1] if is_probe_folder else path.parent, run)


def _blackrock(path: Path, suffix: str) -> Location | None:
    if suffix == ".ns3" and not _is_installed("neo") and _is_installed("mne"):
        return None  # MNE reads this one too.
    is_events = suffix == ".nev" and _start(path).startswith((b"NEURALEV", b"BREVENTS"))
    if is_events or re.fullmatch(r"\.ns[1-6]", suffix):
        return Location("blackrock", path.parent, path.stem)
    return None


def _neuralynx(path: Path, suffix: str) -> Location | None:
    is_theirs = suffix in (".ncs", ".nev", ".nse", ".nst", ".ntt", ".nvt", ".nrd")
    return Location("neuralynx", path.parent) if is_theirs else None


def _neuroscope(path: Path, suffix: str) -> Location | None:
    stem = re.sub(r"\.(\w{3}\.evt|evt\.\w{3}|evt|xml|dat|lfp|eeg|nrs)$", "", path.name, flags=re.I)
    if stem == path.name or (suffix == ".eeg" and path.with_suffix(".vhdr").exists()):
        return None
    header = path.with_name(f"{stem}.xml")
    if suffix == ".lfp" or (header.is_file() and b"<acquisitionSystem" in _start(header)):
        return Location("neuroscope", path.parent, stem)
    return None


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_SNIFFED_BYTES)


def _is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None
