"""For each format that any program can write, a function that saves (channels, n) at 250 Hz."""

import edfio
import mne
import numpy as np
import scipy.io

from tests.support.recordings import write_mat73, write_xdf, xdf_stream

WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, x: np.savez(path, data=x),
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"data": x}),
    "v73.mat": lambda path, x: write_mat73(path, {"data": x}),
    "a.edf": lambda path, x: edfio.Edf([edfio.EdfSignal(row, 250) for row in x]).write(path),
    "a.bdf": lambda path, x: edfio.Bdf([edfio.BdfSignal(row, 250) for row in x]).write(path),
    "a.xdf": lambda path, x: write_xdf(path, xdf_stream("s", x, np.arange(x.shape[1]) / 250)),
    "a.csv": lambda path, x: np.savetxt(path, x.T, "%.3f", ","),
    "a_raw.fif": lambda path, x: mne.io.RawArray(
        x, mne.create_info(len(x), 250, "eeg"), verbose="error"
    ).save(path, overwrite=True, verbose="error"),
}
