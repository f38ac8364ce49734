"""Made-up messages, for testing outputs and pages without a pipeline."""

import numpy as np
from msgspec.structs import replace

from streampac.messages import (
    INVALID_TARGET,
    SCHEMA,
    Evidence,
    EvidenceMap,
    Feedback,
    Meta,
    Pair,
    Status,
    Target,
    TargetBands,
    Update,
)
from streampac.pipeline.windows import Window
from streampac.settings import Band
from streampac.stream import StreamInfo
from tests.support.signals import FS_HZ, coupled_signal

HOP_S = 0.25
COUPLED = Target(mi=0.42, phase_deg=175.0, p=1e-5, type="monophasic", verdict="coupled")
EVIDENCE = Evidence(
    seconds=58.0,
    mi=0.24,
    mi_low=0.21,
    mi_high=0.27,
    phase_deg=178.0,
    phase_ci_deg=6.0,
    p=1e-9,
    verdict="coupled",
    waveform=0.04,
)
GATHERED = replace(COUPLED, waveform=0.31, evidence=EVIDENCE)
REWARD = Feedback(state="running", z=2.5, reward=True, threshold=1.5, threshold_mi=0.3)


def pair(slow_hz, fast_hz, mi=0.4, verdict="coupled", phase_deg=175.0):
    return Pair(
        slow_hz=float(slow_hz),
        fast_hz=float(fast_hz),
        mi=mi,
        phase_deg=phase_deg,
        type="monophasic",
        verdict=verdict,
        discriminator=-1 if verdict == "intermodulation" else 1,
    )


PAIRS = (pair(7, 63), pair(7, 70, 0.8, "intermodulation"), pair(10, 40, 0.6, "harmonic", -90.0))


def make_meta(channels=("CA1", "CA3"), targets=("theta",), **changes):
    meta = Meta(
        schema=SCHEMA,
        version="0",
        stream="rig",
        fs_hz=FS_HZ,
        window_s=5.0,
        hop_s=HOP_S,
        channels=tuple(channels),
        slow_hz=tuple(map(float, range(4, 13))),
        fast_hz=tuple(map(float, range(30, 101))),
        targets=dict.fromkeys(targets, TargetBands(slow_hz=Band(6, 8), fast_hz=Band(55, 70))),
        feedback_target=targets[0],
        feedback_channel=channels[0],
        settings={},
    )
    return replace(meta, **changes)


def gathering_meta(*arguments, trigger=None, **changes):
    """Of a monitor that gathers evidence, as `make_meta`'s does not."""
    settings = {"rules": 2, "profile": "live", "trigger": trigger or {"target": None}}
    return make_meta(*arguments, settings=settings, **changes)


def status(state="running", **changes):
    counters = {"published": 1, "invalid": 0, "skipped": 0, "maps_skipped": 0, "overloaded": False}
    timing = {"data_age_s": 0.02, "latency_ms": 7.0, "measured_fs_hz": FS_HZ}
    return Status(state=state, **counters | timing | {"outputs": {"mqtt": "connected"}} | changes)


def make_update(meta, seq, channel, target=COUPLED, **changes):
    update = Update(
        schema=SCHEMA,
        seq=seq,
        channel=channel,
        t=meta.window_s + seq * meta.hop_s,
        quality="ok",
        targets=dict.fromkeys(meta.targets, target),
        pairs=PAIRS,
        feedback=REWARD if meta.feedback_target else None,
    )
    if changes.get("quality", "ok") != "ok":
        invalid = dict.fromkeys(meta.targets, INVALID_TARGET)
        changes = {"targets": invalid, "pairs": (), "feedback": None, **changes}
    return replace(update, **changes)


def make_evidence_map(meta, channel, t):
    """Coupled at 7-8 x 60-70 Hz, harmonic in the first cell, and invalid in the last."""
    slow_hz, fast_hz = np.meshgrid(meta.slow_hz, meta.fast_hz, indexing="ij")
    coupled = (abs(slow_hz - 7.5) < 1) & (abs(fast_hz - 65) <= 5)
    mi, verdict = np.where(coupled, 0.24, 0.02).tolist(), np.where(coupled, "coupled", "none")
    verdict = verdict.tolist()
    verdict[0][0], verdict[-1][-1], mi[-1][-1] = "harmonic", "invalid", None
    return EvidenceMap(
        channel=channel,
        t=t,
        seconds=58.0,
        slow_hz=meta.slow_hz,
        fast_hz=meta.fast_hz,
        mi=tuple(map(tuple, mi)),
        phase_deg=((178.0,) * len(meta.fast_hz),) * len(meta.slow_hz),
        verdict=tuple(map(tuple, verdict)),
    )


def window_of(updates, window_s=2.0):
    signal = coupled_signal(1, FS_HZ, window_s, 0.4, updates[0].seq, hz=(7, 63))
    samples = np.broadcast_to(signal, (len(updates), signal.size))
    return Window(updates[0].seq, updates[0].t, samples)


def connect(sink, channels=("a", "b"), *, targets=("t",), feedback=True, fs_hz=FS_HZ):
    """To a source without a map, whose hops `hop` makes."""
    changes = {} if feedback else {"feedback_target": None, "feedback_channel": None}
    changes |= {"stream": "s", "fs_hz": fs_hz, "window_s": 2.0, "slow_hz": (), "fast_hz": ()}
    meta = make_meta(channels, targets, **changes)
    sink.on_connect(StreamInfo("s", fs_hz, meta.channels), meta)
    return meta


def hop(seq, channels=("a", "b"), **changes):
    """Coupled and rewarded on every channel, unless the changes say otherwise."""
    meta = make_meta(tuple(channels), ("t",), window_s=2.0)
    return [make_update(meta, seq, channel, **{"pairs": ()} | changes) for channel in meta.channels]


def deliver(sink, updates, window_s=2.0):
    sink.on_feedback(updates)
    sink.on_targets(updates)
    sink.on_updates(updates, window_of(updates, window_s))
