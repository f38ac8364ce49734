import numpy as np
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read, write_xdf, xdf_stream

X = noise(2, 1000).round()
STAMPS_S = 500 + np.arange(1000) / 250
EEG = xdf_stream("Amp", X, STAMPS_S, labels=["Fz", "Cz"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.xdf"


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "int64", "float32", "double64"])
def test_every_number_format_without_labels(path, dtype):
    got = read(write_xdf(path, xdf_stream("Amp", X, STAMPS_S, dtype=dtype)))
    assert (got.name, got.fs_hz, got.labels) == ("Amp", 250, ["ch1", "ch2"])
    np.testing.assert_array_equal(got.samples, X)


def test_the_signal_is_found_among_markers_and_sensors(path):
    write_xdf(
        path,
        xdf_stream("Cues", ["go", "stop"], [501, 503], fs_hz=0, dtype="string"),
        xdf_stream("Codes", [[7]], [502], fs_hz=0, kind="Markers", dtype="int32"),
        xdf_stream("Head", X, STAMPS_S, kind="Accelerometer"),
        EEG,
    )
    got = read(path)
    assert (got.labels, got.markers) == (["Fz", "Cz"], [(1, "go"), (2, "7"), (3, "stop")])
    assert read(path, select="Head").name == "Head"


def test_one_stream_twice_is_chosen_by_id(path):
    write_xdf(path, EEG, xdf_stream("Amp", -X, STAMPS_S))
    for select in (None, "Amp"):
        with pytest.raises(StreampacError, match=r"--select: Amp \(id 1.*Amp \(id 2"):
            read(path, select=select)
    np.testing.assert_array_equal(read(path, select="2").samples, -X)
    assert read(path, channels=["Cz"]).labels == ["Fz", "Cz"]
    with pytest.raises(StreampacError, match=r"no stream 'amp2'.*id 1"):
        read(path, select="amp2")


def test_an_empty_twin_is_passed_over(path):
    write_xdf(path, xdf_stream("Amp", X[:, :0], []), EEG)
    assert read(path, select="Amp").samples.shape == X.shape


@pytest.mark.parametrize("jump_s", [0.1, 3 * 86_400, -3 * 86_400])
def test_lost_samples_and_clock_jumps_stay_in_the_times(path, jump_s):
    write_xdf(path, xdf_stream("Amp", X, STAMPS_S + jump_s * (np.arange(1000) >= 400)))
    assert jumps(read(path).times_s, 250) == {400: round(jump_s + 0.004, 3)}


def test_a_wrongly_declared_rate_shows_in_the_times_and_can_be_overridden(path):
    write_xdf(path, xdf_stream("Amp", X, np.arange(1000) / 200, fs_hz=256))
    for override_hz, fs_hz in [(None, 256), (200, 200)]:
        got = read(path, fs_hz=override_hz)
        assert (got.fs_hz, got.times_s[200]) == (fs_hz, 1)


@pytest.mark.parametrize(
    ("stream", "reason"),
    [
        (xdf_stream("S", ["a"] * 9, range(9), fs_hz=10_000, dtype="string"), "holds text"),
        (xdf_stream("S", [range(9)], range(9), fs_hz=10_000), "sparse"),
        (xdf_stream("S", X, STAMPS_S, fs_hz=0), "irregular"),
        (xdf_stream("S", X[:, :0], []), "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("select", [None, "S"])
def test_streams_that_cannot_be_analysed_say_why(path, stream, reason, select):
    with pytest.raises(StreampacError, match=reason):
        read(write_xdf(path, stream), select=select)


@pytest.mark.parametrize("lost_bytes", [3, 300, 1711, 1713, 1715])
def test_a_file_cut_short_gives_its_whole_chunks(path, caplog, lost_bytes):
    path.write_bytes(write_xdf(path, EEG).read_bytes()[:-lost_bytes])
    np.testing.assert_array_equal(read(path).samples, X[:, :900])
    assert caplog.messages == ["a.xdf is cut short; reading the chunks that are whole."]


def test_a_counter_shows_a_loss_that_the_stamps_hide(path):
    numbers = np.arange(1000) + 3 * (np.arange(1000) >= 400)
    stream = xdf_stream("Amp", [X[0], numbers % 128], STAMPS_S, labels=["Fz", "Counter"])
    got = read(write_xdf(path, stream, xdf_stream("Cues", ["go"], [502], fs_hz=0, dtype="string")))
    assert jumps(got.times_s, 250) == {400: 0.016}
    assert got.markers == [(pytest.approx(got.times_s[500]), "go")]
