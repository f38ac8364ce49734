"""`streampac analyze` run as a user runs it, and what the scorecards read from its results."""

import csv
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import io

from benchmarks.signals import FS
from tests.support.processes import STREAMPAC


def shared_data(name):
    """The path of other people's recordings. Without them, the group of checks is skipped."""
    path = Path(__file__).resolve().parents[3] / "shared" / "data" / name
    return path if path.exists() else pytest.skip(f"needs ../shared/data/{name}")


def rat_recordings():
    return io.loadmat(shared_data("recordings/LFP_HG_HFO.mat"))


def streampac(*arguments):
    """What the command prints."""
    done = subprocess.run([*STREAMPAC, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def by_channel(printed):
    """A list of updates for each channel."""
    channels = {}
    for update in map(json.loads, printed.splitlines()):
        channels.setdefault(update["channel"], []).append(update)
    return list(channels.values())


def analyze(data, settings, fs=FS, trigger=None):
    """Each channel's updates, without maps. `settings` is TOML; `trigger` is a line of codes."""
    with tempfile.TemporaryDirectory() as folder:
        return by_channel(streampac(*_command(Path(folder), data, settings, fs, trigger)))


def summary(data, settings, fs=FS, trigger=None):
    """The rows of `--summary`."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "x.csv"
        streampac(*_command(Path(folder), data, settings, fs, trigger), "--summary", table)
        return list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))


def _command(folder, data, settings, fs, trigger):
    extra = {} if trigger is None else {"trigger": trigger}
    np.savez(folder / "x.npz", data=np.asarray(data), fs=float(fs), **extra)
    (folder / "x.toml").write_text("map = false\n" + settings)
    return "analyze", folder / "x.npz", "--config", folder / "x.toml"


def share(updates, target, value="coupled", field="verdict"):
    """The share of the updates in which the target's field has this value."""
    return float(np.mean([u["targets"][target][field] == value for u in updates]))


def values(updates, target, field):
    return np.array([u["targets"][target][field] for u in updates], dtype=float)


def apart(a_deg, b_deg):
    """The angle between two phases, in degrees."""
    return np.abs((np.asarray(a_deg, float) - b_deg + 180) % 360 - 180)
