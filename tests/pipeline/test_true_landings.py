"""Where stimuli truly land behind simulated amplifiers, on a clock that the test moves."""

import numpy as np
import pytest

from streampac.messages import Command, encode
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.triggers.decider import Decider
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo
from streampac.timebase.sample_times import Timebase
from tests.support.senders import AMPLIFIERS, START_S, Sender

ECHO = {"echo": "line", "delay": "auto"}
LATE = Sender(500, 10, "sending", latency_s=0.03)
ECHOES = {
    "a trigger line": lambda since_s, noise: 1.0 * (since_s < 0.01),
    "a microphone": lambda since_s, noise: noise + 40 * np.sin(900 * since_s) * (since_s < 0.05),
    "a line that flickers": lambda since_s, noise: 50 * (since_s < 0.01) + (noise > 2.3),
    "an artefact": lambda since_s, noise: 4200 + noise - 60 * np.exp(-since_s / 0.01),
}


def phase(t):
    return 2 * np.pi * 6.5 * (t - START_S) + np.sin(0.9 * t)


class Loop:
    """The monitor's parts without its threads, and a stimulator that takes `rig_s`."""

    def __init__(self, sender, rig_s=lambda since_s: 0.0, shows="a trigger line", **trigger):
        self._sender, self._rig_s, self._echo = sender, rig_s, ECHOES[shows]
        trigger = {"target": "t", "phase": 90, "min_interval": 0.4} | trigger
        settings = Settings(targets={"t": "5-8x60-80"}, window=2, hop=1, trigger=trigger, map=False)
        info = StreamInfo("s", sender.fs_hz, ("Cz", "line"), frozenset(["line"]))
        self._pipeline = Pipeline(settings, info, triggers=False)
        self.warnings, self.stimuli, self.landings = [], [], []
        self.decider = Decider(settings, self.warnings.append, is_live=True)
        self.decider.connect(self._pipeline.plan, self._pipeline.montage, info)

    def run(self, seconds, at=lambda since_s: None):
        timebase, rng = Timebase(self._sender.fs_hz, timestamps="auto"), np.random.default_rng(0)
        for sent in self._sender.send(seconds):
            at(sent.arrived_s - START_S)
            chunk = timebase.push(
                Chunk(self._samples(sent.true_s, rng), sent.stamps_s), sent.arrived_s
            )
            for due in self.decider.push(chunk, timebase.age_s(sent.arrived_s)) if chunk else ():
                is_sent = self.decider.settle(due, on_time=due.send_s >= sent.arrived_s)
                if is_sent and (rig_s := self._rig_s(due.send_s - START_S)) is not None:
                    self.stimuli.append((due.send_s + rig_s, due.trigger))
            for hop in map(self._pipeline.assess, self._pipeline.push(chunk) if chunk else ()):
                self.landings += self.decider.apply(hop.updates, hop.window, None)[0].landings
        return self

    def errors_deg(self, from_s=0):
        at_s = np.array([at_s for at_s, _ in self.stimuli if at_s > START_S + from_s])
        return np.angle(np.exp(1j * (phase(at_s) - np.pi / 2)), deg=True)

    def _samples(self, t, rng):
        since_s = np.full(t.size, 9.0)
        for at_s, _ in self.stimuli[-2:]:
            since_s = np.where(t >= at_s, t - at_s, since_s)
        noise = rng.standard_normal((2, t.size))
        return np.array([10 * np.cos(phase(t)) + noise[0], self._echo(since_s, noise[1])])


@pytest.mark.parametrize(
    "name", ["long chunks", "bluetooth with losses", "late stamps", "slow counter", "milliseconds"]
)
def test_stimuli_land_in_phase_with_the_default_settings(name):
    loop = Loop(AMPLIFIERS[name]).run(24)
    errors = np.abs(loop.errors_deg(from_s=14))
    assert errors.size >= 11
    assert np.median(errors) < 8
    assert loop.decider.status().dropped <= 1


def test_the_lead_follows_the_chunks():
    short, long = (Loop(Sender(250, packet, "sending")).run(4) for packet in (1, 25))
    assert short.decider.status().lead_ms == 5
    assert 85 < long.decider.status().lead_ms < 110


def test_samples_that_are_too_old_to_forecast_from_give_none_and_the_reason():
    loop = Loop(Sender(250, 5, latency_s=0.45)).run(16)
    assert not loop.stimuli
    assert "too old to forecast" in loop.decider.status().held


def test_the_clocks_doubt_is_part_of_the_stated_error(monkeypatch):
    monkeypatch.setattr(Timebase, "_doubt_s", 0.008)
    stated = [trigger.sd_deg for _, trigger in Loop(LATE).run(16).stimuli]
    assert 360 * 6.5 * 0.008 < min(stated) <= max(stated) < 22


def test_without_an_echo_the_latency_is_unseen():
    loop = Loop(LATE).run(18)
    assert np.median(loop.errors_deg()) == pytest.approx(70, abs=6)
    assert np.median([each.landed_deg for each in loop.landings]) == pytest.approx(90, abs=6)
    assert loop.decider.status().landings == "inferred"


@pytest.mark.parametrize("echo", ECHOES)
def test_an_echo_teaches_the_whole_loop_within_ten_stimuli(echo):
    loop = Loop(LATE, lambda _: 0.02, echo, **ECHO).run(24)
    assert np.abs(loop.errors_deg()[9:]).max() < 15
    status = loop.decider.status()
    assert encode([status, *loop.landings])
    assert (status.landings, status.echo_delay_ms) == ("measured", pytest.approx(50, abs=2))


def test_with_an_echo_the_landings_are_the_true_ones():
    loop = Loop(LATE, lambda _: 0.02, echo="line").run(18)
    landed = np.median([each.landed_deg for each in loop.landings])
    assert (landed - 90) % 360 == pytest.approx(np.median(loop.errors_deg()), abs=5)
    assert all(each.echo_t - each.t == pytest.approx(0.05, abs=0.002) for each in loop.landings)


def test_the_delay_follows_a_rig_that_changes():
    loop = Loop(LATE, lambda since_s: 0.02 + 0.02 * (since_s > 18), **ECHO).run(30)
    assert np.median(np.abs(loop.errors_deg(from_s=25))) < 8


@pytest.mark.parametrize("rig_s", [None, 0.35], ids=["unplugged", "beyond the bound"])
def test_triggers_stop_when_the_echoes_cease_until_they_are_resumed(rig_s):
    def operator(since_s):
        if 24 < since_s < 24.02:
            statuses.append(loop.decider.status())
            loop.decider.command(Command(action="resume"))

    statuses = []
    shows = "a line that flickers"
    loop = Loop(LATE, lambda since_s: rig_s if 17 < since_s < 24 else 0.02, shows, **ECHO)
    loop.run(28, at=operator)
    (warning,) = loop.warnings
    assert "left no echo on 'line'" in warning
    assert (statuses[0].paused, statuses[0].held) == (True, warning)
    assert statuses[0].sent <= sum(at_s < START_S + 17 for at_s, _ in loop.stimuli) + 7
    assert np.abs(loop.errors_deg(from_s=24)).max() < 15


def test_an_input_that_only_flickers_stops_the_triggers_with_its_reason():
    loop = Loop(LATE, lambda _: None, "a line that flickers", **ECHO).run(40)
    assert loop.decider.status().paused
    assert "'line'" in loop.decider.status().held
