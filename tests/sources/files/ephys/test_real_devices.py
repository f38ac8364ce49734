"""Files that real devices wrote, and copies of them with pauses and events put in."""

import shutil
import struct

import neo.rawio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streampac.sources.files import open_recording
from tests.support.recordings import jumps, read

AXON, MICROMED = "axon/File_axon_3.abf", "micromed/File_micromed_1.TRC"
NEX, PLEXON = "neuroexplorer/File_neuroexplorer_2.nex", "plexon/File_plexon_3.plx"
TDT = "tdt/dataset_1_single_block/ECTest-220207-135355_ECTest_B1.tsq"
FILES = {
    AXON: (20000, 1, 103_220, 4),
    "axona/axona_raw.bin": (48000, 16, 576, 0),
    "blackrock/segment/PauseCorrect": (1000, 12, 8000, 1),
    "edf/test_edf_overlapping_annotations.edf": (128, 64, 15_872, 0),
    "intan": (30000, 64, 24_320, 0),
    MICROMED: (256, 60, 1000, 0),
    "neuralynx/BML_unfilledsplit": (29411, 1, 1332, 1),
    "neuralynx/Cheetah_v4.0.2": (pytest.approx(1e6 / 35), 1, 5120, 0),
    NEX: (2000, 1, 70_031, 3),
    "neuroscan/scan41_short.cnt": (400, 125, 3070, 0),
    "neuroscope": (1250, 80, 10, 0),
    "openephys/OpenEphys_SampleData_1": (40000, 2, 423_936, 0),
    "openephysbinary/neural_and_non_neural_data_mixed": (30000, 4, 30_000, 0),
    PLEXON: (1000, 1, 600_806, 0),
    "spike2/File_spike2_1.smr": (200.8032129, 1, 45_688, 0),
    "spikeglx/NP2_with_sync": (30000, 384, 1000, 0),
}


@pytest.fixture
def devices(shared):
    return shared / "data/devices"


def parsed(kind, path, **options):
    reader = getattr(neo.rawio, f"{kind}RawIO")(str(path), **options)
    reader.parse_header()
    return reader


@pytest.mark.parametrize("name", FILES)
def test_rate_signals_samples_and_gaps(devices, name):
    got = read(devices / name)
    n_gaps = len(jumps(got.times_s, got.fs_hz))
    assert (got.fs_hz, len(got.signals), len(got.times_s), n_gaps) == FILES[name]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("../formats/intan/sampledata.rhd", "Intan"),
        ("../formats/open_ephys", "OpenEphys"),
        ("axona/axona_raw.set", "Axona"),
        ("spikeglx/NP2_with_sync", "SpikeGLX"),
    ],
)
def test_samples_are_those_that_neo_reads(devices, name, kind):
    theirs = parsed(kind, devices / name)
    raw = theirs.get_analogsignal_chunk(stream_index=0)
    expected = theirs.rescale_signal_raw_to_float(raw, "float64", stream_index=0).T
    assert_allclose(read(devices / name).samples[: len(expected)], expected, atol=1e-9)


def test_neuroexplorer_intervals_have_durations(devices):
    with open_recording(devices / NEX) as recording:
        frames = [marker for marker in recording.markers if marker.text == "Frame"]
        first_end = next(marker for marker in recording.markers if marker.text == "FrameEnd")
    assert len(frames) == 105
    assert frames[0].t + frames[0].duration_s == pytest.approx(first_end.t, abs=1e-4)


def test_plexon_keeps_its_short_last_block_and_a_pause(devices, tmp_path):
    data = bytearray((devices / PLEXON).read_bytes())
    blocks = parsed("Plexon", devices / PLEXON, progress_bar=False)._data_blocks[5][0]
    stored = [np.frombuffer(data, "<i2", b["size"] // 2, b["pos"]).copy() for b in blocks]
    for block in blocks[10:]:
        struct.pack_into("<I", data, block["pos"] - 12, block["timestamp"] + 3 * 30000)
    (tmp_path / "a.plx").write_bytes(data)
    got = read(tmp_path / "a.plx")
    assert_allclose(got.samples[0], np.concatenate(stored) * (5000 / 2048))
    assert jumps(got.times_s, 1000) == {1200: 3.001}


def test_plexon_events_give_their_channel_or_code(devices, tmp_path):
    data = bytearray((devices / PLEXON).read_bytes())
    n_spike_channels, n_event_channels = struct.unpack_from("<2i", data, 140)
    struct.pack_into("<i", data, 144, n_event_channels + 2)
    for name, channel, code, second in [(b"Lever", 1, 0, 2), (b"Strobed", 257, 12, 3)]:
        place = 7504 + 1020 * n_spike_channels
        data[place:place] = struct.pack("<32si260x", name, channel)
        data += struct.pack("<2HI4h", 4, 0, 30000 * second, channel, code, 0, 0)
    (tmp_path / "a.plx").write_bytes(data)
    assert read(tmp_path / "a.plx").markers == [(2, "Lever"), (3, "12")]


def test_micromed_triggers_stay_with_their_samples_after_a_pause(devices, tmp_path):
    data = bytearray((devices / MICROMED).read_bytes())
    (segments,) = struct.unpack_from("<I", data, data.index(b"TRONCA") + 8)
    struct.pack_into("<6I", data, segments, 256, 0, 256 + 400 + 2560, 400, 0, 0)
    (tmp_path / "a.trc").write_bytes(data)
    before, after = read(devices / MICROMED), read(tmp_path / "a.trc")
    assert jumps(after.times_s, 256) == {400: 10.004}
    assert after.markers == [(round(t + 10 * (t > 400 / 256), 6), x) for t, x in before.markers]


def test_an_axon_tag_gives_its_comment_once(devices, tmp_path):
    data = bytearray((devices / AXON).read_bytes())
    data += bytes(-len(data) % 512)
    struct.pack_into("<2i", data, 44, len(data) // 512, 1)
    (tick_us,) = struct.unpack_from("<f", data, 130)
    data += struct.pack("<i56s2h", round(90.5e6 / tick_us), b"drug on".ljust(56), 1, 0)
    (tmp_path / "a.abf").write_bytes(data)
    markers = read(tmp_path / "a.abf").markers
    assert [each for each in markers if not each[1].isdigit()][:3] == [
        *((0, "trial 1"), (90, "trial 2"), (90.5, "drug on"))
    ]


@pytest.mark.filterwarnings("ignore:Could not identify sev files")
def test_what_a_cut_tdt_file_lacks_is_missing_and_not_zero(devices, caplog):
    got = read(devices / TDT, select="ANIN")
    theirs = parsed("Tdt", devices / TDT).get_analogsignal_chunk(stream_index=0).T
    assert (got.fs_hz, got.labels[0]) == (24414.0625, "ANIN 1")
    assert np.isfinite(got.samples[:, :2048]).all()
    assert np.isnan(got.samples[:, -2048:]).all()
    assert_allclose(np.nan_to_num(got.samples), theirs)
    assert "missing for most of the recording" in caplog.text


def test_tdt_events_give_their_store_and_value(devices, tmp_path):
    for path in (devices / TDT).parent.glob("*.[tT]*"):
        shutil.copyfile(path, tmp_path / path.name)
    index = tmp_path / (devices / TDT).name
    rows = np.fromfile(index, neo.rawio.tdtrawio.tsq_dtype)
    events = np.zeros(3, rows.dtype)
    events["evtype"], events["evname"] = neo.rawio.tdtrawio.EVTYPE_STRON, b"Tone"
    events["timestamp"] = rows["timestamp"][1] + np.arange(1, 4)
    events["offset"] = np.array([8.0, 4.0, 8.0]).view("<i8")
    np.concatenate([rows[:-1], events, rows[-1:]]).tofile(index)
    stores = index.with_suffix(".Tbk").read_bytes()
    wave = b"[STOREHDRITEM]" + stores.split(b"[STOREHDRITEM]")[1]
    tone = wave.replace(b"Wav1", b"Tone").replace(b"VALUE=33025;", b"VALUE=257;")
    index.with_suffix(".Tbk").write_bytes(stores.replace(wave, tone + wave))
    markers = read(tmp_path, select="Wav1").markers
    assert [(round(t, 3), text) for t, text in markers] == [
        *((1, "Tone 8"), (2, "Tone 4"), (3, "Tone 8"))
    ]
