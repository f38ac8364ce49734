"""A recorded run as BIDS. It is written to a draft dataset, and moved in once it is whole."""

import importlib
import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from streampac.errors import StreampacError, unknown
from streampac.offline.bids.brainvision import UNITS, write_brainvision
from streampac.offline.bids.dataset import Entities, check_free, merge
from streampac.offline.bids.events import DESCRIPTIONS, Row, place_events
from streampac.offline.bids.text import channel_names
from streampac.offline.bids.timeline import Take, find_takes
from streampac.stored.runs import Run

__all__ = ["Entities", "export_bids"]

log = logging.getLogger(__name__)

_CHANNEL_TYPES = {"eeg": "eeg", "ieeg": "seeg"}


def export_bids(folder: Path, root: Path, entities: Entities, unit: str | None = None) -> None:
    """Each take becomes a run of BIDS, numbered on from that of `entities`."""
    if entities.datatype not in _CHANNEL_TYPES:
        raise unknown("--datatype", entities.datatype, _CHANNEL_TYPES)
    if unit is not None and unit not in UNITS:
        raise unknown("--unit", unit, UNITS)
    run = Run(folder)
    if not run.segments:
        raise StreampacError(f"The run {folder} holds no samples. It ended before any arrived.")
    _check_extra()
    takes = find_takes(run.segments)
    names = [replace(entities, run=entities.run + offset) for offset in range(len(takes))]
    try:
        check_free(root, names)
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".streampac-", dir=root) as scratch:
            draft = Path(scratch, "dataset")
            for take, rows, name in zip(takes, place_events(run, takes), names, strict=True):
                _write(take, rows, name, unit or "uV", draft)
            merge(draft, root)
    except OSError as error:
        raise StreampacError(
            f"Cannot write {root}: {error.strerror or error}. Choose another place, or make room."
        ) from error
    if unit is None:
        log.info("A run does not know its unit, so uV was written. If that is wrong, give --unit.")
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


def _write(take: Take, rows: Sequence[Row], name: Entities, unit: str, draft: Path) -> None:
    """mne-bids copies a file that is not loaded, where it would convert any other in memory."""
    import mne
    import mne_bids

    labels = channel_names(take.info.labels)
    units = ["" if label in take.info.auxiliary else unit for label in take.info.labels]
    if not any(units):
        units = [unit] * len(units)
    with tempfile.TemporaryDirectory(dir=draft.parent) as scratch, mne.use_log_level("error"):
        header = write_brainvision(Path(scratch), take, labels, units, rows)
        raw = mne.io.read_raw_brainvision(header, eog=(), misc=[])
        kinds = [_CHANNEL_TYPES[name.datatype] if unit else "misc" for unit in units]
        raw.set_channel_types(dict(zip(labels, kinds, strict=True)), on_unit_change="ignore")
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
        mne_bids.write_raw_bids(raw, path, extra_columns_descriptions=DESCRIPTIONS, overwrite=True)
