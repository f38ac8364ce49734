"""Simulations as files, in formats that streampac and other tools read."""

from io import BufferedWriter
from pathlib import Path

import numpy as np

from streampac.errors import StreampacError, unknown
from streampac.simulate.generate import Simulation


def write_simulation(simulation: Simulation, path: str | Path) -> None:
    """Save a simulation. An existing file is never overwritten.

    Parameters
    ----------
    simulation
        What `simulate` or `demo_recording` gave.
    path
        It ends in .npz, .npy, .csv, .edf or .mat. All but .npy hold the rate and the labels.
    """
    path = Path(path)
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise unknown("format for simulations", path.suffix, _WRITERS)
    try:
        file = path.open("xb")
        try:
            with file:
                write(simulation, file)
        except BaseException:  # Leave a whole file or none.
            path.unlink()
            raise
    except FileExistsError:
        raise StreampacError(
            f"{path} exists, and simulate never overwrites. Remove it, or choose another --out."
        ) from None
    except OSError as error:
        raise StreampacError(
            f"Cannot write {path}: {error.strerror}. Choose another --out."
        ) from None


def _npy(simulation: Simulation, file: BufferedWriter) -> None:
    np.save(file, simulation.samples)


def _npz(simulation: Simulation, file: BufferedWriter) -> None:
    np.savez(file, samples=simulation.samples, fs=simulation.fs_hz, labels=simulation.labels)


def _mat(simulation: Simulation, file: BufferedWriter) -> None:
    from scipy.io import savemat

    labels = np.array(simulation.labels, dtype=object)
    savemat(file, {"samples": simulation.samples, "fs": simulation.fs_hz, "labels": labels})


def _csv(simulation: Simulation, file: BufferedWriter) -> None:
    times_s = np.arange(simulation.samples.shape[1]) / simulation.fs_hz
    np.savetxt(
        file,
        np.column_stack([times_s, simulation.samples.T]),
        fmt=["%.12g", *["%.6g"] * len(simulation.labels)],
        delimiter=",",
        header=",".join(["time_s", *simulation.labels]),
        comments="",
    )


def _edf(simulation: Simulation, file: BufferedWriter) -> None:
    from edfio import Edf, EdfSignal

    if simulation.fs_hz % 1 or simulation.samples.shape[1] % simulation.fs_hz:
        raise StreampacError(
            "EDF needs a whole number of seconds and of hertz. Round them, or write .npz."
        )
    signals = [
        EdfSignal(row, simulation.fs_hz, label=label)
        for label, row in zip(simulation.labels, simulation.samples, strict=True)
    ]
    Edf(signals).write(file)


_WRITERS = {".npy": _npy, ".npz": _npz, ".csv": _csv, ".edf": _edf, ".mat": _mat}
