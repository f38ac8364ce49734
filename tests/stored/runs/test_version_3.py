"""True times in a run. `version_3` is simulated, and is never made afresh."""

from pathlib import Path

import numpy as np

from streampac.offline.analysis import open_input
from streampac.settings import Settings
from streampac.stored.runs import Run
from streampac.stream import Chunk
from streampac.timebase.sample_times import Timebase
from tests.support.runs import recording
from tests.support.senders import AMPLIFIERS
from tests.support.signals import coupled_signal

VERSION_3 = Path(__file__).with_name("version_3")


def record_behind_bluetooth(folder):
    """Eight seconds in Unix time, with jitter and one lost packet. Gives the live updates."""
    samples, timebase = coupled_signal(1, 256, 9, hz=(7, 57)), Timebase(256, timestamps="auto")
    with recording(folder, map=False) as session:
        session.connect(["a"], 256.0)
        for sent in AMPLIFIERS["unix time with losses"].send(8):
            if chunk := timebase.push(
                Chunk(samples[:, sent.numbers], sent.stamps_s), sent.arrived_s
            ):
                session.recorder.on_chunk(chunk)
                for hop in map(session.pipeline.assess, session.pipeline.push(chunk)):
                    session.recorder.on_targets(hop.updates)
                    session.recorder.on_updates(hop.updates, hop.window)
                    session.updates += hop.updates
    return session.updates


def test_a_run_behind_a_jittery_sender_gives_its_live_updates_again(tmp_path):
    live = record_behind_bluetooth(tmp_path)
    assert {update.usable < 1 for update in live} == {False, True}
    with open_input(tmp_path, Settings()) as again:
        assert [each for step in again.steps() for each in step.updates] == live


def test_version_3_opens_whole(caplog):
    run = Run(VERSION_3)
    (segment,) = run.segments
    chunk = segment.read(0, segment.n_samples)
    assert (run.header.version, chunk.samples.shape) == (3, (1, 2040))
    assert (chunk.timing["stamp_s"] - chunk.times_s).mean().round() == 1.7e9
    assert np.flatnonzero(chunk.timing["n_lost"]).tolist() == [1536]
    assert [update.seq for update in run.updates()] == list(range(24))
    assert not caplog.text
