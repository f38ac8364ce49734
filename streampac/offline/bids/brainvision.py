"""A take as BrainVision files. pybv would need all the samples in memory at once."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streampac.offline.bids.events import Row
from streampac.offline.bids.timeline import Take

UNITS = {"uV": "µV", "mV": "mV", "V": "V"}

_SAMPLE_TYPE = np.dtype("<f4")
_FILL_SAMPLES = 1024
_COMMON = ["[Common Infos]", "Codepage=UTF-8", "DataFile=take.eeg"]


def write_brainvision(
    folder: Path, take: Take, labels: Sequence[str], units: Sequence[str], rows: Sequence[Row]
) -> Path:
    """Returns the header. A channel whose unit is empty has none."""
    fs_hz = take.info.fs_hz
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *_COMMON,
        "MarkerFile=take.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(labels)}",
        f"SamplingInterval={1e6 / fs_hz!r}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(
            f"Ch{number}={_escaped(label)},,1,{UNITS.get(unit, 'n/a')}"
            for number, (label, unit) in enumerate(zip(labels, units, strict=True), 1)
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
        for samples in stretch.pieces():
            file.write(samples.T.astype(_SAMPLE_TYPE).tobytes())
        n_written = stretch.end


def _escaped(text: str) -> str:
    return text.replace(",", r"\1")
