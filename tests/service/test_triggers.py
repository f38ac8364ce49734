"""The sender's rules, on a clock that the test moves."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest

from streampac.messages import Command, Trigger
from streampac.pipeline.listener import Listener
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.triggers.outcomes import Due
from streampac.service import trigger_sender as sender
from streampac.service.inbox import Connection
from streampac.service.trigger_sender import RigDelay
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo
from streampac.timebase.sample_times import Timebase
from tests.support.signals import SMALL

DELAY_S = 0.02


class Bench(Listener):
    """The clock stands at 100 s. The forecaster is told what to decide."""

    def __init__(self, monkeypatch, settings=(), **trigger):
        self.now_s, self.sent_s, self.meanwhile = 100.0, [], lambda: None
        self.warnings = []
        fake = SimpleNamespace(
            perf_counter=lambda: self.now_s, time=lambda: 1e9 + self.now_s, sleep=self._sleep
        )
        monkeypatch.setattr(sender, "time", fake)
        monkeypatch.setattr(sender, "lsl_less_perf_counter_s", lambda: 0.0)
        trigger = {"target": "t", "phase": 0, "delay": DELAY_S, "lead": 0.005} | trigger
        self._settings = Settings(**SMALL, trigger=trigger, **dict(settings))
        self.sender = sender.TriggerSender(self._settings, [Broken(), self], self.warnings.append)
        self.connect()

    def connect(self, source_id="amp", speed=1.0):
        info, self._timebase = StreamInfo("s", 250.0, ("a", "line")), Timebase(250.0, speed=speed)
        connection = Connection(info, source_id, self._timebase, None)
        self.sender.connect(Pipeline(self._settings, info, triggers=False), connection)

    def decide(self, newest_s):
        """A trigger that is to be sent 10 ms after this sample. Returns what became of it."""
        trigger, states = Trigger(t=newest_s + 0.01 + DELAY_S, phase_deg=0, sd_deg=9), []
        self.sender.decider.outcomes.open(due := Due(trigger, newest_s + 0.01))
        self.sender.decider.push = lambda *_: [due]
        chunk = Chunk(np.zeros((2, 1)), np.array([newest_s]))
        self._timebase.push(chunk, self.now_s)
        self.sender.push(chunk)
        self.sender._due.put(None)
        self.sender.run(lambda _, state: states.append(state))
        return states[0]

    def series(self, pattern):
        """A trigger every 2 s, of which each `x` wakes too late. Returns the warning."""
        for each in pattern:
            self.now_s += 2
            self.meanwhile = self.freeze if each == "x" else lambda: None
            assert self.decide(self.now_s) == ("dropped" if each == "x" else "sent")
        return self.sender.warning()

    def send_trigger(self, trigger, expires_s):
        self.sent_s.append(self.now_s)
        self.unix_t = trigger.unix_t

    def freeze(self):
        self.now_s += 0.006

    def _sleep(self, duration_s):
        self.now_s += duration_s
        self.meanwhile()


class Broken(Listener):
    def send_trigger(self, trigger, expires_s):
        raise RuntimeError


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


def test_it_is_sent_delay_before_its_time_even_if_an_output_fails(bench):
    assert bench.decide(99.997) == "sent"
    assert bench.sent_s == [pytest.approx(100.007)]
    assert bench.unix_t - 1e9 == pytest.approx(100.007 + DELAY_S, abs=1e-5)
    assert bench.sender.status().sent == 1


@pytest.mark.parametrize(
    "meanwhile",
    [
        Bench.freeze,
        lambda bench: bench.sender.interrupt(),
        lambda bench: bench.sender.close(),
        lambda bench: [bench.sender.heed(Command(action=each)) for each in ("pause", "resume")],
    ],
)
def test_one_that_waits_is_dropped_by_a_freeze_a_stall_the_end_or_a_pause(bench, meanwhile):
    bench.meanwhile = lambda: meanwhile(bench)
    assert bench.decide(100.0) == "dropped"
    assert (bench.sent_s, bench.sender.status().dropped) == ([], 1)


def test_old_samples_give_none_and_the_remedy(bench):
    assert [bench.decide(each) for each in (99.9895, 99.9885, 99.9895)] == ["dropped"] * 3
    assert "2 ms too late" in bench.sender.warning()
    assert "raise lead" in bench.sender.warning()


@pytest.mark.parametrize(
    ("pattern", "count"),
    [
        ("x", None),
        ("." * 52 + "x", None),
        (("." * 19 + "x") * 8, None),
        (("." * 4 + "x") * 3, "3 of the last 15"),
        (("." * 6 + "x") * 20, "15 of the last 100"),
        ("." * 120 + "xxx", "3 of the last 100"),
        ("x" * 20 + "." * 6, None),
    ],
)
def test_only_a_share_or_a_run_of_drops_warns_and_each_is_counted(bench, pattern, count):
    remedy = "this computer was too busy to send them on time. Relieve it."
    assert bench.series(pattern) == (count and f"Triggers are dropped, {count}: {remedy}")
    status = bench.sender.status()
    assert (status.sent, status.dropped) == (pattern.count("."), pattern.count("x"))


def test_a_clock_that_jumps_ahead_gives_none(bench):
    assert [bench.decide(4000.0 + step / 250) for step in range(3)] == ["dropped"] * 3
    assert "lie in the future" in bench.sender.warning()


@pytest.mark.parametrize(("source_id", "state"), [("amp", "sent"), ("another", "dropped")])
def test_after_a_change_of_source_id_they_wait_for_the_operator(bench, source_id, state):
    bench.connect(source_id)
    assert bench.decide(100.0) == state
    status = bench.sender.status()
    assert status.paused == ("another source id" in status.held) == (state == "dropped")
    bench.sender.heed(Command(action="resume"))
    bench.now_s = 200.0
    assert bench.decide(200.0) == "sent"


@pytest.mark.parametrize(
    ("settings", "trigger", "count"),
    [({}, {}, 1), ({"input_latency": 0.02}, {}, 0), ({}, {"echo": "line"}, 0)],
)
def test_an_unmeasured_latency_is_pointed_out_once(monkeypatch, settings, trigger, count):
    bench = Bench(monkeypatch, settings, **trigger)
    bench.connect()
    assert sum("true phase" in each for each in bench.warnings) == count


def test_a_fast_replay_is_timed_by_its_speed_and_its_backlog_gives_none(bench):
    bench.connect(speed=10.0)
    assert bench.decide(500.0) == "sent"
    assert bench.sent_s == [pytest.approx(100.001)]
    bench.now_s = 101.0
    assert [bench.decide(each) for each in (505.0, 510.0)] == ["dropped", "sent"]


def test_min_interval_also_holds_by_this_machines_clock(bench):
    states = []
    for step in range(7):
        bench.now_s = 100 + step / 2
        states.append(bench.decide(bench.now_s))
    assert states == ["sent", "dropped"] * 3 + ["sent"]
    assert "sooner than min_interval" in bench.sender.warning()


@pytest.mark.parametrize(("serial", "second"), [(None, "sent"), ("COM3", "dropped")])
def test_a_fast_replay_does_not_hurry_a_trigger_box(monkeypatch, serial, second):
    bench = Bench(monkeypatch, serial=serial)
    bench.connect(speed=10.0)
    assert bench.decide(500.0) == "sent"
    bench.now_s = 100.2
    assert bench.decide(502.0) == second


def test_the_rigs_delay_survives_lost_double_and_unrelated_markers(caplog):
    caplog.set_level(logging.INFO, "streampac")
    rig = RigDelay(expected_s=0.0)
    rig.note_marker(0.5)
    assert rig.measured_ms() == (None, None)
    for second in range(1, 12):
        rig.note_sent(second)
        if second != 5:
            rig.note_marker(second + 0.03 + 0.001 * (-1) ** (second + (second > 5)))
            rig.note_marker(second + 0.2)
        rig.note_marker(second + 0.7)
    assert rig.measured_ms() == (30.0, 1.05)
    assert "delay = 0.0300" in caplog.text
