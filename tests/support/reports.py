"""Made-up messages, for testing outputs without a pipeline."""

import numpy as np
from msgspec.structs import replace

from streampac.messages import SCHEMA, Evidence, Feedback, Meta, Status, Target, TargetBands, Update
from streampac.pipeline.windows.window import Window
from streampac.settings import Band
from streampac.stream import StreamInfo

COUPLED = Target(mi=0.375, phase_deg=175.0, p=0.001, type="monophasic", verdict="coupled")
EVIDENCE = Evidence(
    seconds=30.0,
    mi=0.25,
    mi_low=0.125,
    mi_high=0.5,
    phase_deg=170.0,
    phase_ci_deg=8.0,
    p=0.0,
    verdict="coupled",
    waveform=0.0625,
)
GATHERED = replace(COUPLED, waveform=0.5, evidence=EVIDENCE)
REWARD = Feedback(state="running", z=2.5, reward=True, threshold=1.5, threshold_mi=0.2)


def connect(sink, channels=("a", "b"), *, targets=("t",), feedback=True, fs_hz=250.0):
    bands = TargetBands(slow_hz=Band(6, 7), fast_hz=Band(55, 60))
    meta = Meta(
        schema=SCHEMA,
        version="0",
        stream="s",
        fs_hz=fs_hz,
        window_s=2.0,
        hop_s=0.25,
        channels=tuple(channels),
        slow_hz=(),
        fast_hz=(),
        targets=dict.fromkeys(targets, bands),
        feedback_target=targets[0] if feedback else None,
        feedback_channel=channels[0] if feedback else None,
        settings={},
    )
    sink.on_connect(StreamInfo("s", fs_hz, tuple(channels)), meta)
    return meta


def hop(seq, channels=("a", "b"), **fields):
    """Coupled and rewarded on every channel, unless the fields say otherwise."""
    usual = {"quality": "ok", "targets": {"t": COUPLED}, "pairs": (), "feedback": REWARD}
    return [
        Update(schema=SCHEMA, seq=seq, channel=channel, t=2 + seq / 4, **usual | fields)
        for channel in channels
    ]


def window_of(updates):
    samples = np.broadcast_to(np.sin(np.arange(500.0)), (len(updates), 500))
    return Window(updates[0].seq, updates[0].t, samples, spans_gap=False)


def deliver(sink, updates):
    sink.on_feedback(updates)
    sink.on_targets(updates)
    sink.on_updates(updates, window_of(updates))


def status(state, **fields):
    counters = dict.fromkeys(("published", "invalid", "skipped", "maps_skipped"), 0)
    unknown = dict.fromkeys(("data_age_s", "latency_ms", "measured_fs_hz"))
    return Status(state=state, **counters | unknown | {"overloaded": False, "outputs": {}} | fields)
