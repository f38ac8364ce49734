"""Other people's recordings, from ../shared, and one of the scorecards' signals."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io

from benchmarks.signals import Bench
from streampac.arrays import Floats

SHARED = Path(__file__).resolve().parents[2] / "shared"


@dataclass(frozen=True)
class Lfp:
    """A rat's hippocampus, with the coupling that a Hilbert analysis of all of it shows."""

    name: str
    samples: Floats
    fs_hz: int
    target: str
    phase_deg: float


def rat_recordings() -> list[Lfp]:
    variables = io.loadmat(_find("data/recordings/LFP_HG_HFO.mat"))
    return [
        Lfp("lfpHG", variables["lfpHG"][0], 1000, "7-9x60-100", 178),
        Lfp("lfpHFO", variables["lfpHFO"][0], 1000, "7-9x120-160", -159),
        Lfp("rat_ec3", np.load(_find("data/recordings/rat_ec3.npy")), 1250, "7-9x60-120", 30),
    ]


def scalp_recording() -> Floats:
    """OpenBCI's eight channels of EEG at 250 Hz, with blinks and jaw clenches."""
    path = _find("data/formats/openbci/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt")
    return np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)).T


def person(name: str, folder: str = "people") -> dict[str, Floats]:
    """A human recording's `data`, `fs` and, where it has one, `trigger`."""
    return {
        key: value.astype(float)
        for key, value in np.load(_find(f"data/{folder}/{name}.npz")).items()
    }


def one_band(duration_s: int) -> Floats:
    """The scorecard's 6-7 x 55-60 Hz signal, at 1000 Hz."""
    return Bench(0, duration_s).one_band().samples


def _find(name: str) -> Path:
    if not (SHARED / name).exists():
        sys.exit(f"This needs ../shared/{name}, which is not part of the project.")
    return SHARED / name
