"""Recorded runs, made by driving a pipeline and a recorder as the monitor does."""

import contextlib

import numpy as np

from streampac.build_pipeline import make_pipeline
from streampac.messages import Command, Event
from streampac.settings import Settings
from streampac.sinks.recorder import Recorder
from streampac.stream import StreamInfo
from tests.support.hosting import hosted
from tests.support.reports import status
from tests.support.signals import SMALL, chunk_of, coupled_signal


class Session:
    """`updates` collects what the pipeline gave."""

    def __init__(self, recorder, settings):
        self.recorder, self._settings = recorder, settings
        self.pipeline = None
        self.updates = []
        self._now_s = 1000.0
        self._random = np.random.default_rng(0)

    def connect(self, labels=("a", "b"), fs_hz=250.0):
        self._info = StreamInfo("s", fs_hz, tuple(labels))
        if self.pipeline:
            self.pipeline.reconnect(self._info)
        else:
            self.pipeline = make_pipeline(self._settings, self._info)
        self.recorder.on_connect(self._info, self.pipeline.meta())

    def play(self, duration_s, *, mi=0.0, late=False, rows=None):
        """When `late`, all hops but the last are skipped. `rows` are those that get a map."""
        fs_hz, start_s = self._info.fs_hz, self._now_s
        self._now_s += duration_s
        size = len(self._info.labels), fs_hz, duration_s
        samples = coupled_signal(*size, 2 * mi, self._random, hz=(7, 57), start_s=start_s)
        chunk = chunk_of(samples, fs_hz, start_s)
        self.recorder.on_chunk(chunk)
        for window in self.pipeline.push(chunk, newest_only=late):
            hop = self.pipeline.assess(window)
            self.recorder.on_targets(hop.updates)
            updates = self.pipeline.complete(hop, rows)
            self.recorder.on_updates(updates, hop.window)
            self.updates += updates
        return chunk

    def stall(self, duration_s=3.0):
        self.pipeline.interrupt()
        self.recorder.on_status(status("stalled"))
        self._now_s += duration_s

    def command(self, action, text=""):
        self.pipeline.command(Command(action=action, text=text))
        self.recorder.on_event(Event(t=self._now_s, kind=action, text=text))


@contextlib.contextmanager
def recording(folder, **settings):
    settings = Settings(**SMALL | settings)
    with hosted(Recorder(folder, settings)) as recorder:
        session = Session(recorder, settings)
        session.connect()
        yield session
