"""A made-up monitor whose values a test chooses, to feed dashboards in-process or over MQTT."""

import asyncio
import concurrent.futures
import contextlib
import threading

import numpy as np
from msgspec.structs import replace

from streampac.dashboard.link import TabChoice
from streampac.dashboard.operator_page import draw
from streampac.dashboard.state import Board, Monitor
from streampac.messages import (
    INVALID_TARGET,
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
from streampac.pipeline.windows.window import Window
from streampac.settings import Band
from streampac.stream import StreamInfo

HOP_S = 0.25
FS_HZ = 250.0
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
        schema=1,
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


def make_status(state="running", **changes):
    status = Status(
        state=state,
        published=1,
        invalid=0,
        skipped=0,
        maps_skipped=0,
        overloaded=False,
        data_age_s=0.02,
        latency_ms=7.0,
        measured_fs_hz=FS_HZ,
        outputs={"mqtt": "connected"},
    )
    return replace(status, **changes)


def make_update(meta, seq, channel, target=COUPLED, **changes):
    update = Update(
        schema=1,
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


def make_window(meta, seq):
    t = meta.window_s + seq * meta.hop_s
    times = t + np.arange(-round(meta.window_s * meta.fs_hz), 0) / meta.fs_hz
    slow = np.cos(2 * np.pi * 7 * times)
    signal = slow + 0.3 * (1 - 0.4 * slow) * np.cos(2 * np.pi * 63 * times)
    noise = np.random.default_rng(seq).normal(0, 0.1, len(times))
    return Window(seq, t, np.broadcast_to(signal + noise, (len(meta.channels), len(times))), False)


class Rig:
    """Opens an output, such as a `Dashboard` or an `MqttSink`, on its own thread, and feeds it.

    Set `state`, `changes` (to every update) and `by_channel` to choose what the next hops say.
    """

    def __init__(self, make_output, meta):
        self.meta = meta
        self.state = "running"
        self.changes = {}
        self.by_channel = {}
        self.sends_maps = False
        self.commands = []
        self.seq = 0
        self._make_output = make_output
        self._opened = concurrent.futures.Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)

    def __enter__(self):
        self._thread.start()
        self.output = self._opened.result(60)
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopped.set)
            self._thread.join(60)

    def call(self, function, *arguments):
        """Run a function on the output's event loop."""
        self._loop.call_soon_threadsafe(function, *arguments)

    @contextlib.contextmanager
    def hung(self):
        """Block the event loop, with every socket left open."""
        released = threading.Event()
        self.call(released.wait, 60)
        try:
            yield
        finally:
            released.set()

    async def _run(self):
        self._loop, self._stopped = asyncio.get_running_loop(), asyncio.Event()
        try:
            async with self._make_output(self.commands.append) as output:
                source = StreamInfo(self.meta.stream, self.meta.fs_hz, self.meta.channels)
                output.on_connect(source, self.meta)
                self._opened.set_result(output)
                while not self._stopped.is_set():
                    self.hop(output)
                    await asyncio.sleep(HOP_S)
        except Exception as error:
            self._opened.set_exception(error)

    def hop(self, output):
        if self.state == "running":
            updates = [self.update(channel) for channel in self.meta.channels]
            output.on_targets(updates)
            output.on_updates(updates, make_window(self.meta, self.seq))
            if self.sends_maps:
                for update in updates:
                    output.on_evidence_map(make_evidence_map(self.meta, update.channel, update.t))
            self.seq += 1
        if self.state != "silent":
            output.on_status(make_status(self.state))

    def update(self, channel):
        changes = self.changes | self.by_channel.get(channel, {})
        return make_update(self.meta, self.seq, channel, **changes)


class Clock:
    """Stands still until `now` is changed."""

    now = 1000.0

    def __call__(self):
        return self.now


class Bench:
    """A monitor's state on a clock that the test moves."""

    def __init__(self, meta=None):
        self.meta = meta or make_meta()
        self.clock = Clock()
        self.board = Board()
        self.monitor = self.board.monitors["rig"] = Monitor("rig", self.board.changes, self.clock)
        self.monitor.on_meta(self.meta)
        self.seq = 0

    def hops(self, count=1, **changes):
        for _ in range(count):
            self.clock.now += self.meta.hop_s
            updates = [make_update(self.meta, self.seq, c, **changes) for c in self.meta.channels]
            self.monitor.on_updates(updates, make_window(self.meta, self.seq))
            self.monitor.on_status(make_status())
            self.seq += 1
        return self

    def frame(self, **selection):
        return draw(self.board, TabChoice(**selection))

    def data(self, name, **selection):
        return self.frame(**selection)[name]["data"]


def shows(page, selector, text):
    """Wait until the element is visible and has exactly this text."""
    page.wait_for_function(
        """([selector, text]) => [...document.querySelectorAll(selector)].some(
            (it) => it.textContent === text && it.checkVisibility({visibilityProperty: true}))""",
        arg=[selector, text],
    )
