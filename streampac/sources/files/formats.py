"""Which reader opens a path, and which recording a folder or one of its files belongs to.

A reader is named as `module:function`, and is imported with its library only when it is needed.
"""

import os
import pkgutil
import re
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import islice, product
from pathlib import Path

from streampac.errors import StreampacError, listing
from streampac.sources.files.contract import Contents, Request
from streampac.sources.files.storage import files_in, first_bytes

_BY_ENDING = {
    "arrays:read_npy": (".npy",),
    "arrays:read_npz": (".npz",),
    "matlab:read_mat": (".mat", ".set"),
    "matlab:read_fdt": (".fdt",),
    "matlab:read_hdf5": (".h5", ".hdf5"),
    "edf:read_edf": (".edf", ".bdf"),
    "xdf:read_xdf": (".xdf", ".xdfz", ".xdf.gz"),
    "table.reader:read_table": (".csv", ".tsv", ".txt"),
    "table.reader:read_workbook": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
}
_EPHYS_BY_ENDING = {
    "neo_formats:Axon.open": (".abf",),
    "neo_formats:Micromed.open": (".trc",),
    "neo_formats:NeuroExplorer.open": (".nex", ".nex5"),
    "neo_formats:Plexon.open": (".plx", ".pl2"),
    "neo_formats:Spike2.open": (".smr", ".smrx"),
    "nwb:read_nwb": (".nwb",),
    "percept:read_percept": (".json",),
}
"""In `ephys`. Unlike the others, these are also found in a folder that the user names."""
_EPHYS_FOLDERS_BY_ENDING = {
    "channel_files:read_neuralynx": (".ncs", ".nev", ".nse", ".nst", ".ntt", ".nvt", ".nrd"),
    "channel_files:read_open_ephys": (".continuous", ".events", ".spikes", ".openephys"),
    "neo_formats:Tdt.open": (".tsq", ".tev", ".tbk", ".tdx", ".tin", ".tnt", ".sev"),
}
"""Any of these files stands for the recording that fills its folder."""
_OTHER_READER = "mne_formats:read_with_mne"
_MNE_FOLDERS = (".ds", ".mff", ".mefd")
_OPEN_EPHYS_BINARY = "interleaved:read_open_ephys"
OEBIN = "structure.oebin"

_DEEPEST = 4
_MOST_ENTRIES = 20_000
_SIDE_FILES = (".abf", ".nex", ".nex5", ".pl2", ".plx", ".trc")
"""Spike sorters and second amplifiers leave these beside another recording, which comes first."""
_INTAN_DATA = re.compile(
    r"(time|amplifier|auxiliary|supply|stim|(analog|digital)(in|out)|(amp|aux|vdd|board)-.*)\.dat"
)


@dataclass(frozen=True)
class _Location:
    """An acquisition system's recording."""

    reader: str
    folder: Path
    name: str = ""
    """What its files' names share, where a folder can hold several recordings."""


def read_contents(request: Request) -> Contents:
    """What the reader of the path's format finds."""
    path = Path(os.path.abspath(request.path))  # noqa: PTH100 (`resolve` follows git-annex's links.)
    is_for_mne = path.is_dir() and path.suffix.lower() in _MNE_FOLDERS
    location = None if is_for_mne else _in_folder(path) if path.is_dir() else _of_file(path)
    reader = _by_ending(path, _BY_ENDING) or _OTHER_READER
    if location:
        reader = f"ephys.{location.reader}"
        request = replace(request, folder=location.folder, name=location.name)
    contents: Contents = pkgutil.resolve_name(f"{__package__}.{reader}")(request)
    return replace(contents, name=location.name or location.folder.name) if location else contents


def _by_ending(path: Path, readers: dict[str, tuple[str, ...]]) -> str | None:
    return next((name for name, ends in readers.items() if path.name.lower().endswith(ends)), None)


def spikeglx_run(path: Path) -> str:
    """`rat_g0` of `rat_g0_t1.imec0.lf.bin`."""
    return re.sub(r"(_t(\d+|cat))?(\.(imec\d*|nidq|obx\d*))?(\.(ap|lf|obx))?$", "", path.stem)


def intan_run(path: Path) -> str:
    """`rat` of `rat_240131_120000.rhd`."""
    return re.sub(r"_\d{6}_\d{6}$", "", path.stem)


def _in_folder(folder: Path) -> _Location | None:
    """The recording nearest to the top of the folder. Several at that depth are an error."""
    for passed_over, depth in product((_SIDE_FILES, ()), range(_DEEPEST + 1)):
        files = sorted(islice(folder.glob("*/" * depth + "*.*"), _MOST_ENTRIES))
        found = {
            _widened(location, folder): file.relative_to(folder)
            for file in reversed(files)
            if file.suffix.lower() not in passed_over
            if _may_be_recording(file) and (location := _of_file(file))
        }
        if len(found) > 1:
            names = listing(sorted(map(str, found.values())))
            raise StreampacError(f"It holds several recordings. Name a file of one: {names}.")
        if found:
            return next(iter(found))
    return None


def _may_be_recording(file: Path) -> bool:
    is_other_json = file.suffix.lower() == ".json" and not file.name.startswith("Report_Json")
    return file.is_file() and not (file.name.startswith((".", "settings")) or is_other_json)


def _widened(location: _Location, folder: Path) -> _Location:
    """An Open Ephys recording, widened to all the nodes and experiments in the folder."""
    root = location.folder
    while (
        location.reader == _OPEN_EPHYS_BINARY
        and folder in root.parents
        and re.fullmatch(r"(recording|experiment|Record Node )\d+", root.name)
    ):
        root = root.parent
    return _Location(location.reader, root, location.name)


def _of_file(path: Path) -> _Location | None:
    if reader := _by_ending(path, _EPHYS_BY_ENDING):
        return _Location(reader, path.parent, path.name)
    for find in (_open_ephys, _intan, _axona, _spikeglx, _blackrock, _neuroscope):
        if location := find(path, path.suffix.lower()):
            return location
    reader = _by_ending(path, _EPHYS_FOLDERS_BY_ENDING)
    return _Location(reader, path.parent) if reader else None


def _open_ephys(path: Path, suffix: str) -> _Location | None:
    if path.name in (OEBIN, "sync_messages.txt") and path.with_name(OEBIN).is_file():
        return _Location(_OPEN_EPHYS_BINARY, path.parent)
    if path.name == "continuous.dat" or suffix == ".npy":
        for above in path.parents[1:3]:
            if above.name in ("continuous", "events") and above.with_name(OEBIN).is_file():
                return _Location(_OPEN_EPHYS_BINARY, above.parent)
    if path.name == "continuous.dat" and not path.with_suffix(".xml").exists():
        return _Location(_OPEN_EPHYS_BINARY, path.parent)
    is_settings = re.fullmatch(r"settings(_\d+)?\.xml", path.name)
    return _in_folder(path.parent) if is_settings else None


def _intan(path: Path, suffix: str) -> _Location | None:
    if suffix in (".rhd", ".rhs"):
        return _Location("intan:read_intan", path.parent, intan_run(path))
    if _INTAN_DATA.fullmatch(path.name) and files_in(path.parent, r"info\.rh[ds]"):
        return _Location("intan:read_intan", path.parent, "info")
    return None


def _spikeglx(path: Path, suffix: str) -> _Location | None:
    if suffix not in (".meta", ".bin", ".cbin"):
        return None
    run, folder = spikeglx_run(path), path.parent
    if run == path.stem and not path.with_suffix(".meta").is_file():
        return None
    is_probe_folder = re.fullmatch(rf"{re.escape(run)}_imec\d+", folder.name)
    return _Location("interleaved:read_spikeglx", folder.parent if is_probe_folder else folder, run)


def _blackrock(path: Path, suffix: str) -> _Location | None:
    if suffix == ".ns3" and not find_spec("neo") and find_spec("mne"):
        return None  # MNE reads this one too.
    is_events = suffix == ".nev" and first_bytes(path).startswith((b"NEURALEV", b"BREVENTS"))
    if is_events or re.fullmatch(r"\.ns[1-6]", suffix):
        return _Location("neo_formats:read_blackrock", path.parent, path.stem)
    return None


def _neuroscope(path: Path, suffix: str) -> _Location | None:
    stem = re.sub(r"\.(\w{3}\.evt|evt\.\w{3}|evt|xml|dat|lfp|eeg|nrs)$", "", path.name, flags=re.I)
    if stem == path.name or (suffix == ".eeg" and path.with_suffix(".vhdr").exists()):
        return None
    header = path.with_name(f"{stem}.xml")
    if suffix == ".lfp" or (header.is_file() and b"<acquisitionSystem" in first_bytes(header)):
        return _Location("interleaved:read_neuroscope", path.parent, stem)
    return None


def _axona(path: Path, suffix: str) -> _Location | None:
    """EEGLAB's data sets end in .set as well, but Axona's are text."""
    header = path.with_suffix(".set")
    is_theirs = re.fullmatch(r"\.(set|bin|pos|(eeg|egf)\d*|\d+)", suffix) and header.is_file()
    if is_theirs and first_bytes(header).startswith(b"trial_date"):
        return _Location("neo_formats:Axona.open", path.parent, path.stem)
    return None
