"""A simulated recording, sent through LSL into a monitor in the same process."""

import logging
import uuid

import numpy as np

from streampac import liblsl
from streampac.replay import Player, pieces
from streampac.service.monitor import run_monitor, trial_plan
from streampac.service.process import start_thread
from streampac.settings import Plan, Settings
from streampac.settings.model import TriggerSettings
from streampac.simulate import demo_recording
from streampac.sources.files import Recording
from streampac.stream import Chunk, StreamInfo

log = logging.getLogger(__name__)

STREAM = "demo"
_TRIGGER_CHANNEL = "steady"
_PIECE_S = 0.05
"""Each piece wakes four threads, so shorter ones would be most of the idle demo's work."""
_DROPOUTS_S = (12.0, 42.0)
_DROPOUT_S = 0.06
_GUIDE = """\
A simulated minute of theta and gamma, in a loop. Stop it with Ctrl-C.
  switching  coupled at 180 degrees for 20 s, then at 45 degrees, with 10 s of rest after each;
             twice a minute it loses a few samples, which are left out
  steady     always coupled, at -90 degrees, at which triggers are aimed
  sawtooth   one sharp rhythm, whose harmonics look coupled and are rejected
  uncoupled  both rhythms, independent of each other"""


def run_demo(settings: Settings) -> None:
    liblsl.load(loopback=True)
    source_id = f"{liblsl.DEMO_ID}-{uuid.uuid4().hex[:8]}"
    source = {"stream": STREAM, "source_id": source_id, "host": None, "input_latency": 0.0}
    settings = settings.model_copy(update=source)
    plan = trial_plan(settings)
    settings = settings.model_copy(update={"trigger": _triggers(plan)})
    recording = _recording()
    player = Player(recording, STREAM, source_id)

    def play() -> None:
        player.wait_for_consumer()
        player.play(pieces(recording, _PIECE_S, loop=True, seamless=True), lead_s=plan.window_s)

    log.info(_GUIDE)
    start_thread("demo", play)
    run_monitor(settings)


def _triggers(plan: Plan) -> TriggerSettings:
    """On, unless the settings leave them no channel or evidence. Never on a serial port."""
    settings = plan.settings
    usual = TriggerSettings()
    is_chosen = not settings.channels or _TRIGGER_CHANNEL in settings.channels
    is_derived = settings.bipolar or settings.reference == _TRIGGER_CHANNEL
    if is_chosen and not is_derived and settings.rules > 1:
        target = next(iter(plan.targets))
        usual = TriggerSettings(target=target, channel=_TRIGGER_CHANNEL)
    if settings.trigger.serial:
        log.warning("The demo leaves the trigger box alone. Rehearse with a replay to try it.")
    return usual.overridden(settings.trigger).model_copy(update={"serial": None})


def _recording() -> Recording:
    simulation = demo_recording()
    samples, fs_hz = simulation.samples, simulation.fs_hz
    for start_s in _DROPOUTS_S:
        samples[0, round(start_s * fs_hz) : round((start_s + _DROPOUT_S) * fs_hz)] = np.nan
    return Recording(
        StreamInfo(STREAM, fs_hz, simulation.labels),
        samples.shape[1],
        lambda start, stop: Chunk(samples[:, start:stop], np.arange(start, stop) / fs_hz),
    )
