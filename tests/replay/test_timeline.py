import itertools

import numpy as np
import pytest

from streampac.replay.timeline import pieces
from streampac.sources.files import Recording
from streampac.stream import Chunk, Marker, StreamInfo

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
