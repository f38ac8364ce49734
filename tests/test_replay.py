import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streampac import liblsl
from streampac.replay import pieces, replay_file
from streampac.settings import Settings
from streampac.sources.files import Recording
from streampac.stream import Chunk, Marker, StreamInfo
from tests.support.lab import unique_name

FS_HZ = 100


def recording(times_s, markers=()):
    counter = np.arange(times_s.size, dtype=float)[np.newaxis]

    def read(start, stop):
        return Chunk(counter[:, start:stop], times_s[start:stop])

    return Recording(StreamInfo("test", FS_HZ, ("ch1",)), times_s.size, read, markers)


def with_step(step_s):
    return 500 + np.arange(200) / FS_HZ + step_s * (np.arange(200) >= 103)


def times(timeline):
    return np.hstack([piece.chunk.times_s for piece in timeline])


def test_gaps_are_kept_and_no_piece_waits_through_one():
    timeline = list(pieces(recording(with_step(2.0)), 0.05))
    np.testing.assert_allclose(times(timeline), with_step(2.0) - 500, atol=1e-9)
    assert max(np.ptp(piece.chunk.times_s) for piece in timeline) < 0.05
    assert np.hstack([piece.chunk.samples[0] for piece in timeline]).tolist() == list(range(200))


@pytest.mark.parametrize("jump_s", [3 * 86400, -400])
def test_a_clock_jump_becomes_a_short_gap(jump_s):
    steps_s = np.diff(times(pieces(recording(with_step(jump_s)), 0.05)))
    assert 0.1 < steps_s[102] < 0.2
    np.testing.assert_allclose(np.delete(steps_s, 102), 1 / FS_HZ)


@pytest.mark.parametrize(("seamless", "seam_s"), [(False, 0.14), (True, 0.01)])
def test_a_loops_seam_is_a_gap_unless_the_signal_joins_up(seamless, seam_s):
    timeline = pieces(recording(with_step(0)), 0.05, loop=True, seamless=seamless)
    assert np.diff(times(itertools.islice(timeline, 60)))[199] == pytest.approx(seam_s)


def test_markers_stay_with_their_samples_across_jumps_and_laps():
    file = recording(with_step(86400), [Marker(500.255, "before"), Marker(86901.5, "after")])
    timeline = itertools.islice(pieces(file, 0.05, loop=True), 60)
    markers = [(marker.text, marker.t) for piece in timeline for marker in piece.markers]
    expected = [("before", 0.255), ("after", 1.63), ("before", 2.515)]
    assert markers == [(text, pytest.approx(t)) for text, t in expected]


def test_the_source_id_changes_with_the_channels_their_order_and_their_rate(tmp_path, caplog):
    path, name = tmp_path / "two.csv", unique_name()
    samples = np.random.default_rng(0).normal(size=(600, 2))
    np.savetxt(path, samples, delimiter=",", header="A,B", comments="")
    with caplog.at_level("INFO", "streampac"):
        for channels, fs_hz in [("A,B", 250), ("A,B", 250), ("B,A", 250), ("A,B", 500)]:
            settings = Settings(channels=channels, fs=fs_hz, duration=0.01)
            replay_file(path, settings, name=name, speed=1, loop=False, wait=False)
    first, again, *others = re.findall(r"source id (\S+)\)", caplog.text)
    assert first == again
    assert len({first, *others}) == 3


def test_an_imitated_amplifier_sends_chunks_and_stamps_them_late(tmp_path):
    path, name, pylsl = tmp_path / "count.npz", unique_name(), liblsl.load()
    np.savez(path, data=np.random.default_rng(0).normal(size=400), fs=200.0)
    options = {"speed": 1, "loop": False, "wait": True, "chunk_s": 0.05, "jitter_s": 0.01}
    with ThreadPoolExecutor(1) as pool:
        pool.submit(replay_file, path, Settings(duration=60), name=name, **options)
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0])
        _, stamps_s = inlet.pull_chunk(60, 400)
    lateness_s = (stamps_s - np.arange(400) / 200).reshape(40, 10)
    assert np.ptp(lateness_s, axis=1).max() < 1e-6
    assert lateness_s.std() > 0.003
