"""Small files in electrophysiology formats, written from the makers' descriptions.

Samples are whole counts, with shape (channels, n).
"""

import datetime
import json
import struct

import numpy as np


def counts(n_channels, n_samples, seed=0):
    return np.random.default_rng(seed).integers(-3000, 3000, (n_channels, n_samples))


def write_continuous(path, label, samples, stamps, fs_hz=30000):
    """Open Ephys's older format, with a stamp for each 1024 samples."""
    fields = {"channel": f"'{label}'", "sampleRate": fs_hz, "bitVolts": 0.195}
    header = "".join(f"header.{key} = {value};\n" for key, value in fields.items())
    records = (
        struct.pack("<qHH", stamp, 1024, 0) + row.astype(">i2").tobytes() + bytes([*range(9), 255])
        for stamp, row in zip(stamps, samples.reshape(-1, 1024), strict=True)
    )
    path.write_bytes(header.encode().ljust(1024) + b"".join(records))


def write_oebin(folder, streams, ttl=(), messages=()):
    """`streams` are name: (rate, labels, samples, sample numbers). Events are on the first."""
    continuous = []
    for name, (fs_hz, labels, samples, numbers) in streams.items():
        (inner := folder / "continuous" / name).mkdir(parents=True)
        samples.T.astype("<i2").tofile(inner / "continuous.dat")
        np.save(inner / "sample_numbers.npy", numbers)
        np.save(inner / "timestamps.npy", numbers / fs_hz)
        channels = [{"channel_name": c, "bit_volts": 0.195, "units": "uV"} for c in labels]
        continuous.append({"folder_name": f"{name}/", "sample_rate": fs_hz, "channels": channels})
    first, fs_hz = continuous[0]["folder_name"], continuous[0]["sample_rate"]
    events = []
    for name, file, rows in [(f"{first}TTL/", "states", ttl), ("MessageCenter/", "text", messages)]:
        (inner := folder / "events" / name).mkdir(parents=True)
        numbers = np.array([row[0] for row in rows], "i8")
        np.save(inner / "sample_numbers.npy", numbers)
        np.save(inner / "timestamps.npy", numbers / fs_hz)
        np.save(inner / f"{file}.npy", np.array([row[1] for row in rows]))
        events.append({"folder_name": name, "sample_rate": fs_hz, "channel_name": name})
    structure = {"continuous": continuous, "events": events}
    (folder / "structure.oebin").write_text(json.dumps(structure))


def _qstring(text):
    return struct.pack("<I", 2 * len(text)) + text.encode("utf-16-le")


def rhd_header(n_channels, fs_hz=20000):
    """Version 3.0, with amplifiers A-000, ..., one auxiliary input and digital input 2."""
    header = struct.pack("<Ihhfh6fh2f", 0xC6912702, 3, 0, fs_hz, *[0] * 10)
    header += _qstring("") * 3 + struct.pack("<hh", 0, 0) + _qstring("n/a") + struct.pack("<h", 1)
    channels = [(f"A-{i:03}", i, 0) for i in range(n_channels)]
    channels += [("A-AUX1", 0, 1), ("DIGITAL-IN-02", 2, 4)]
    header += _qstring("Port A") + _qstring("A") + struct.pack("<3h", 1, len(channels), n_channels)
    for name, order, kind in channels:
        header += _qstring(name) * 2 + struct.pack("<10h2f", order, order, kind, 1, *[0] * 8)
    return header


def write_rhd(path, samples, numbers, digital):
    with path.open("wb") as file:
        file.write(rhd_header(len(samples)))
        for start in range(0, len(numbers), 128):
            block = slice(start, start + 128)
            file.write(numbers[block].astype("<i4").tobytes())
            file.write((samples[:, block] + 32768).astype("<u2").tobytes())
            file.write(np.arange(start // 4, start // 4 + 32, dtype="<u2").tobytes())
            file.write(digital[block].astype("<u2").tobytes())


def write_rhs(path, samples):
    """Version 3.0 at 30 kHz. Each block has the amplifiers' samples, then their stimulation."""
    header = struct.pack("<Ihhfh8fh2f2h3f", 0xD69127AC, 3, 0, 30000, *[0] * 14, 1e-6, 0, 0)
    header += _qstring("") * 3 + struct.pack("<hh", 0, 0) + _qstring("n/a") + struct.pack("<h", 1)
    header += _qstring("Port A") + _qstring("A") + struct.pack("<3h", 1, *[len(samples)] * 2)
    for i in range(len(samples)):
        header += _qstring(f"A-{i:03}") * 2 + struct.pack("<11h2f", i, i, 0, 1, *[0] * 9)
    for start in range(0, samples.shape[1], 128):
        block = (samples[:, start : start + 128] + 32768).astype("<u2").tobytes()
        header += np.arange(start, start + 128, dtype="<i4").tobytes() + block + bytes(len(block))
    path.write_bytes(header)


def write_spikeglx(path, samples, first_sample=0, probe="PRB_1_4_0480_1"):
    """The name ends in .ap.bin, .lf.bin or .nidq.bin. The last channel is a digital word."""
    kind, n = path.suffixes[-2][1:], len(samples) - 1
    meta = {
        "fileName": f"D:/my data/{path.name}",
        "firstSample": first_sample,
        "nSavedChans": n + 1,
    }
    if kind == "nidq":
        names = [*(f"XA{i}" for i in range(n)), "XD0"]
        meta |= {"typeThis": "nidq", "niSampRate": 10000, "snsMnMaXaDw": f"0,0,{n},1"}
        meta |= {"niMNGain": 200, "niMAGain": 1, "niAiRangeMax": 5}
    else:
        names = [*(f"{kind.upper()}{i}" for i in range(n)), "SY0"]
        meta |= {"typeThis": "imec", "imSampRate": 2500 if kind == "lf" else 30000}
        meta |= {"imAiRangeMax": 0.6, "imDatPrb_pn": probe}
        meta["snsApLfSy"] = f"0,{n},1" if kind == "lf" else f"{n},0,1"
        meta["~imroTbl"] = "(0,384)" + "".join(f"({i} 0 0 500 250 1)" for i in range(n))
    meta["~snsChanMap"] = "(384,384,1)" + "".join(f"({c};{i}:{i})" for i, c in enumerate(names))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".meta").write_text("".join(f"{k}={v}\n" for k, v in meta.items()))
    samples.T.astype("<i2").tofile(path)


def _neuralynx_header(*lines):
    return "\r\n".join(["######## Neuralynx Data File Header", *lines]).encode().ljust(2**14, b"\0")


def write_ncs(path, label, records, fs_hz=2000):
    """`records` are (microseconds, up to 512 samples). A count is 0.5 uV, inverted."""
    header = _neuralynx_header(
        '-ApplicationName Cheetah "6.3.2"',
        f"-AcqEntName {label}",
        "-ADChannel 0",
        f"-SamplingFrequency {fs_hz}",
        "-ADBitVolts 0.0000005",
        "-InputRange 1000",
        "-InputInverted True",
    )
    body = (
        struct.pack("<QIII", stamp, 0, fs_hz, len(row))
        + row.astype("<i2").tobytes().ljust(1024, b"\7")
        for stamp, row in records
    )
    path.write_bytes(header + b"".join(body))


def write_neuralynx_events(path, events):
    rows = (
        struct.pack("<3hQ5h32x128s", 0, 0, 2, stamp, 11, ttl, 0, 0, 0, text.encode())
        for stamp, ttl, text in events
    )
    path.write_bytes(_neuralynx_header() + b"".join(rows))


def nsx_header(labels, period, version=(2, 3)):
    """A count is 0.25 uV."""
    size = 314 + 66 * len(labels)
    header = struct.pack("<8s2BI272xII", b"NEURALCD", *version, size, period, 30000)
    header += struct.pack("<8HI", 2024, 1, 1, 1, 0, 0, 0, 0, len(labels))
    for number, label in enumerate(labels, 1):
        ranges = (-32764, 32764, -8191, 8191)
        header += struct.pack(
            "<2sH16s2B4h16s20x", b"CC", number, label.encode(), 1, 1, *ranges, b"uV"
        )
    return header


def write_nsx(path, labels, period, packets):
    """`packets` are (ticks of 30 kHz, samples)."""
    body = (struct.pack("<BII", 1, t, x.shape[1]) + x.T.astype("<i2").tobytes() for t, x in packets)
    path.write_bytes(nsx_header(labels, period) + b"".join(body))


def write_blackrock_events(path, digital):
    header = struct.pack("<8s2BH4I", b"NEURALEV", 2, 3, 1, 336 + 32, 104, 30000, 30000)
    header += struct.pack("<8H288xI", 2024, 1, 1, 1, 0, 0, 0, 0, 1)
    header += struct.pack("<8sH2B2H2h2BH8x", b"NEUEVWAV", 1, 1, 1, 250, 0, 0, 0, 0, 2, 48)
    packets = (struct.pack("<IHBxH94x", tick, 0, 1, value) for tick, value in digital)
    path.write_bytes(header + b"".join(packets))


def write_gemini(path, samples, ticks_ns, digital):
    """Version 3.0 at 1 kHz, with a PTP time for each sample, and its .nev."""
    header = bytearray(nsx_header([f"elec{i}" for i in range(len(samples))], 30, (3, 0)))
    header[:8], header[290:294] = b"BRSMPGRP", struct.pack("<I", 10**9)
    rows = zip(ticks_ns, samples.T.astype("<i2"), strict=True)
    path.write_bytes(header + b"".join(struct.pack("<BQI", 1, t, 1) + x.tobytes() for t, x in rows))
    write_blackrock_events(path.with_suffix(".nev"), [])
    header = bytearray(path.with_suffix(".nev").read_bytes())
    header[:10], header[16:24] = b"BREVENTS\3\0", struct.pack("<II", 108, 10**9)
    packets = (struct.pack("<QHBxH94x", tick, 0, 1, value) for tick, value in digital)
    path.with_suffix(".nev").write_bytes(header + b"".join(packets))


def write_smr(path, waves, keys=()):
    """`waves` are title: (ticks of 10 us to a sample, scale, [(first tick, samples), ...])."""
    channels = [
        (
            title,
            1,
            step,
            scale,
            [(t, t + step * (len(x) - 1), len(x), x.astype("<i2").tobytes()) for t, x in blocks],
        )
        for title, (step, scale, blocks) in waves.items()
    ]
    if keys:
        data = b"".join(struct.pack("<i4s", tick, key.encode()) for tick, key in keys)
        channels.append(("Keyboard", 5, 0, 0, [(keys[0][0], keys[-1][0], len(keys), data)]))
    header = struct.pack(
        "<h10s8x3hi5hid", 6, b"(C) CED 87", 10, 1, 0, 0, len(channels), 140, 0, 0, 0, 0, 1e-6
    )
    header, body, start = header.ljust(512, b"\0"), bytearray(), 512 + 140 * len(channels)
    for number, (title, kind, step, scale, blocks) in enumerate(channels, 1):
        name = bytes([len(title)]) + title.encode()
        header += struct.pack(
            "<6xi4xh86xih10sfBx", start + len(body), len(blocks), step, 0, name, 0, kind
        )
        header += struct.pack("<2f6sh", scale, 0, b"\2uV", 1)
        for first, last, n, data in blocks:
            following = start + len(body) + 20 + len(data)
            body += struct.pack("<4i2h", -1, following, first, last, number, n) + data
    path.write_bytes(header + body)


def write_neuroscope_header(path, n_channels, skip=()):
    channels = "".join(f'<channel skip="{int(i in skip)}">{i}</channel>' for i in range(n_channels))
    path.write_text(
        f"<parameters><acquisitionSystem><nBits>16</nBits><nChannels>{n_channels}</nChannels>"
        "<samplingRate>30000</samplingRate><voltageRange>20</voltageRange>"
        "<amplification>1000</amplification></acquisitionSystem>"
        "<fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate></fieldPotentials>"
        f"<anatomicalDescription><channelGroups><group>{channels}</group></channelGroups>"
        "</anatomicalDescription></parameters>"
    )


def write_nwb(path, fs_hz, **series):
    import pynwb

    session = pynwb.NWBFile("d", "i", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    for name, samples in series.items():
        data = pynwb.TimeSeries(name=name, data=samples.T, unit="uV", rate=float(fs_hz))
        session.add_acquisition(data)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(session)
