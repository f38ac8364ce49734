"""Reading a file whole, and writing the formats that no installed library writes."""

import struct
from types import SimpleNamespace

import h5py
import numpy as np
import scipy.io

from streampac.sources.files import open_recording


def read(path, **options):
    """Everything that a file gives, through the same calls that the commands make."""
    with open_recording(path, **options) as recording:
        chunks = list(recording.chunks(997))
        info = recording.info
        assert sum(len(chunk.times_s) for chunk in chunks) == recording.n_samples
        return SimpleNamespace(
            name=info.name,
            fs_hz=info.fs_hz,
            labels=list(info.labels),
            signals=[label for label in info.labels if label not in info.auxiliary],
            samples=np.hstack([chunk.samples for chunk in chunks]),
            times_s=np.hstack([chunk.times_s for chunk in chunks]),
            markers=[(round(marker.t, 6), marker.text) for marker in recording.markers],
        )


def noise(*shape):
    return np.random.default_rng(0).normal(0, 30, shape).round(3)


def jumps(times_s, fs_hz, periods=1.5):
    """Each step that is longer than this many periods: the sample after it, and its length."""
    steps = np.diff(times_s)
    return {int(i) + 1: round(steps[i], 3) for i in np.flatnonzero(abs(steps) > periods / fs_hz)}


def write_mat5(path, variables):
    """Dictionaries become structs, and lists cells."""

    def cells(value):
        if isinstance(value, dict):
            return {key: cells(inner) for key, inner in value.items()}
        return np.fromiter(value, object) if isinstance(value, list) else value

    scipy.io.savemat(path, cells(variables), appendmat=False)


def unicorn(n_samples):
    """Eight electrodes, six motion sensors, the battery, a counter and a flag."""
    rest = [np.full(n_samples, 93.3), 7000 + np.arange(n_samples), np.ones(n_samples)]
    return np.vstack([2e5 + noise(8, n_samples), noise(6, n_samples) / 100, *rest])


def write_mat73(path, variables):
    """As MATLAB does: a text header, reversed axes, 16-bit characters, cells by reference."""

    def add(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, inner in value.items():
                add(node, key, inner)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[add(store, str(len(store)), item).ref] for item in value]
            node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
            node.attrs["MATLAB_class"] = np.bytes_("char")
            node.attrs["MATLAB_int_decode"] = 2
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def xdf_stream(name, samples, stamps_s, *, fs_hz=250, kind="EEG", labels=(), dtype="float32"):
    """`samples` has shape (channels, n), or is a list of texts with a `dtype` of "string"."""
    rows = [[text] for text in samples] if dtype == "string" else np.transpose(samples)
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{fs_hz}</nominal_srate>"
        f"<channel_count>{1 if dtype == 'string' else len(samples)}</channel_count>"
        f"<channel_format>{dtype}</channel_format><desc><channels>{channels}</channels></desc></info>"
    )

    def packed(row):
        if dtype == "string":
            return b"\x04" + struct.pack("<I", len(row[0].encode())) + row[0].encode()
        return row.astype(dtype.replace("double", "float")).tobytes()

    return header, [
        b"\x08" + struct.pack("<d", stamp) + packed(row)
        for stamp, row in zip(stamps_s, rows, strict=True)
    ]


def write_xdf(path, *streams):
    """The streams get the ids 1, 2, ..."""

    def chunk(tag, body):
        return b"\x04" + struct.pack("<IH", len(body) + 2, tag) + body

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, (header, samples) in enumerate(streams, 1):
        stream_id = struct.pack("<I", number)
        parts.append(chunk(2, stream_id + header.encode()))
        for start in range(0, len(samples), 100):
            batch = samples[start : start + 100]
            count = b"\x04" + struct.pack("<I", len(batch))
            parts.append(chunk(3, stream_id + count + b"".join(batch)))
    path.write_bytes(b"".join(parts))
    return path
