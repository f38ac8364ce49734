"""A simulated recording, sent through LSL into a monitor in the same process."""

import logging
import uuid

import numpy as np

from streampac import liblsl
from streampac.replay.player import Player
from streampac.replay.timeline import pieces
from streampac.service.monitor import run_monitor
from streampac.service.preflight import trial_plan
from streampac.service.stopping import start_thread
from streampac.settings import Settings
from streampac.simulate import demo_recording
from streampac.sources.files import Recording
from streampac.stream import Chunk, StreamInfo

log = logging.getLogger(__name__)

STREAM = "demo"
_PIECE_S = 0.05
_GUIDE = """\
A simulated minute of theta and gamma, in a loop. Stop it with Ctrl-C.
  switching  coupled at 180 degrees for 20 s, then at 45 degrees, with 10 s of rest after each
  steady     always coupled, at -90 degrees
  sawtooth   one sharp rhythm, whose harmonics look coupled and are rejected
  uncoupled  both rhythms, independent of each other"""


def run_demo(settings: Settings) -> None:
    liblsl.load(loopback=True)
    source_id = f"streampac-demo-{uuid.uuid4().hex[:8]}"
    settings = settings.model_copy(update={"stream": STREAM, "source_id": source_id, "host": None})
    window_s = trial_plan(settings).window_s
    recording = _recording()
    player = Player(recording, STREAM, source_id)

    def play() -> None:
        player.wait_for_consumer()
        player.play(pieces(recording, _PIECE_S, loop=True, seamless=True), lead_s=window_s)

    log.info(_GUIDE)
    start_thread("demo", play)
    run_monitor(settings)


def _recording() -> Recording:
    simulation = demo_recording()
    samples, fs_hz = simulation.samples, simulation.fs_hz
    return Recording(
        StreamInfo(STREAM, fs_hz, simulation.labels),
        samples.shape[1],
        lambda start, stop: Chunk(samples[:, start:stop], np.arange(start, stop) / fs_hz),
    )
