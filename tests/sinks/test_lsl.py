import contextlib
import math
import uuid

import numpy as np
import pytest
from msgspec.structs import replace

from streampac import liblsl
from streampac.messages import INVALID_TARGET, TargetBands
from streampac.pipeline.listener import Listener
from streampac.settings import Band, Settings
from streampac.sinks import lsl
from streampac.sinks.lsl import LslSink
from tests.support.hosting import hosted
from tests.support.processes import wait_until
from tests.support.reports import COUPLED, GATHERED, REWARD, connect, deliver, hop, status

NAN = math.nan


@pytest.fixture
def name():
    return f"outputs-{uuid.uuid4().hex}"


def subscribe(name):
    pylsl = liblsl.load()
    (found,) = pylsl.resolve_byprop("name", name, timeout=30)
    inlet = pylsl.StreamInlet(found)
    inlet.open_stream(30)
    return inlet


def test_labelled_values_bear_the_datas_time_and_are_nan_when_invalid(name):
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink, ["<a>"], targets=("t", "u"))
        inlet = subscribe(f"{name}-pac")
        deliver(sink, hop(4, ["<a>"], targets={"t": COUPLED, "u": INVALID_TARGET}))
        sample, stamp = inlet.pull_sample(30)
        labels = inlet.info(30).get_channel_labels()
    assert stamp == 3.0
    expected = {"t/mi": 0.42, "t/phase_deg": 175, "t/p": 1e-5, "t/coupled": 1}
    expected |= {"u/mi": NAN, "u/phase_deg": NAN, "u/p": NAN, "u/coupled": 0}
    expected |= {"feedback/z": 2.5, "feedback/reward": 1}
    assert labels == [f"<a>/{label}" for label in expected]
    np.testing.assert_array_equal(sample, list(expected.values()))


def test_markers_show_each_change_of_reward(name):
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink)
        inlet = subscribe(f"{name}-reward")
        for seq, reward in enumerate([False, True, True, False, False, True]):
            deliver(sink, hop(seq, feedback=replace(REWARD, reward=reward)))
        markers = [inlet.pull_sample(30) for _ in range(3)]
    assert markers == [(["reward_on"], 2.25), (["reward_off"], 2.75), (["reward_on"], 3.25)]


@pytest.mark.parametrize("ending", ["stall", "stop"])
def test_a_reward_is_withdrawn(name, ending):
    with contextlib.ExitStack() as running:
        sink = running.enter_context(hosted(LslSink(Settings(), name)))
        connect(sink, ["a"])
        values, markers = subscribe(f"{name}-pac"), subscribe(f"{name}-reward")
        deliver(sink, hop(0, ["a"]))
        before_s = liblsl.load().local_clock()
        running.close() if ending == "stop" else sink.on_status(status("stalled"))
        _, (sample, stamp) = values.pull_sample(30), values.pull_sample(30)
        assert [markers.pull_sample(30)[0] for _ in range(2)] == [["reward_on"], ["reward_off"]]
    np.testing.assert_array_equal(sample, [NAN, NAN, NAN, 0, NAN, 0])
    assert stamp >= before_s


def test_the_outlet_is_kept_over_a_reconnection_unless_the_channels_change(name):
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink, feedback=False)
        uid = subscribe(f"{name}-pac").info(30).uid()
        connect(sink, feedback=False)
        assert subscribe(f"{name}-pac").info(30).uid() == uid
        connect(sink, "abc", feedback=False)
        query = f"name='{name}-pac' and channel_count=12"
        assert liblsl.load().resolve_bypred(query, timeout=30)


def test_the_source_id_changes_with_the_meaning_of_the_columns_and_with_nothing_else(name):
    def source_id(channels="ab", **changes):
        sink = LslSink(Settings(), name)
        with hosted(sink) as running:
            meta = replace(connect(Listener(), channels), **changes)
            running.on_connect(None, meta)
            return sink._outlets["pac"].get_info().source_id()

    other_bands = {"t": TargetBands(slow_hz=Band(4, 5), fast_hz=Band(55, 60))}
    ids = [
        source_id(),
        source_id("ba", feedback_channel="a"),
        source_id(targets=other_bands),
        source_id(settings={"reference": "average"}),
        source_id(settings={"bipolar": {"a": ["c", "d"]}}),
        source_id(stream="another"),
    ]
    assert len(set(ids)) == len(ids)
    assert source_id(settings={"record": "second", "duration": 5}) == ids[0]


def test_a_late_consumer_learns_the_state_and_a_steady_reward_is_not_counted_twice(name):
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink)
        early = subscribe(f"{name}-reward")
        deliver(sink, hop(0))
        late = subscribe(f"{name}-reward")
        sink.on_status(status("running"))
        deliver(sink, hop(1, feedback=replace(REWARD, reward=False)))
        sink.on_status(status("running"))
        since = [(["reward_held"], 2.0), (["reward_off"], 2.25), (["reward_off"], 2.25)]
        assert [late.pull_sample(30) for _ in range(3)] == since
        assert [early.pull_sample(30) for _ in range(4)] == [(["reward_on"], 2.0), *since]


def test_rules_1_repeats_no_reward_marker(name):
    with hosted(LslSink(Settings(feedback={"target": "t"}, rules=1), name)) as sink:
        inlet = subscribe(f"{name}-reward")
        sink.on_status(status("waiting"))
        connect(sink)
        for seq, reward in enumerate([True, True, False, False, True]):
            deliver(sink, hop(seq, feedback=replace(REWARD, reward=reward)))
            sink.on_status(status("running"))
        markers = [inlet.pull_sample(30)[0][0] for _ in range(3)]
    assert markers == ["reward_on", "reward_off", "reward_on"]


def test_a_reward_is_not_vouched_for_once_hops_have_stopped(name, monkeypatch):
    monkeypatch.setattr(lsl, "_OVERDUE_S", -1)
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink)
        inlet = subscribe(f"{name}-reward")
        deliver(sink, hop(0))
        sink.on_status(status("running"))
        sink.on_status(status("stalled"))
        assert [inlet.pull_sample(30)[0] for _ in range(2)] == [["reward_on"], ["reward_off"]]


def test_a_restart_ends_the_reward_that_a_kill_left_on_even_without_a_source(name):
    killed = LslSink(Settings(), name)
    with hosted(killed) as sink:
        connect(sink)
        inlet = subscribe(f"{name}-reward")
        deliver(sink, hop(0))
        assert inlet.pull_sample(30)[0] == ["reward_on"]
        del killed._outlets["reward"]
    with hosted(LslSink(Settings(feedback={"target": "t"}), name)) as sink:
        heard = wait_until(
            lambda: sink.on_status(status("waiting")) or inlet.pull_sample(0.1)[0], "a marker"
        )
    assert heard == ["reward_off"]


def test_evidence_has_its_own_outlet_and_is_withdrawn_even_after_an_invalid_window(name):
    with hosted(LslSink(Settings(), name)) as sink:
        connect(sink, ["a"])
        inlet = subscribe(f"{name}-evidence")
        deliver(sink, hop(0, ["a"], quality="gap", usable=0.75, targets={"t": GATHERED}))
        sink.on_status(status("stalled"))
        (sample, _), (withdrawal, _) = inlet.pull_sample(30), inlet.pull_sample(30)
        labels = inlet.info(30).get_channel_labels()
    evidence = {"mi": 0.24, "phase_deg": 178, "p": 1e-9, "mi_low": 0.21, "mi_high": 0.27}
    evidence |= {"phase_ci_deg": 6, "seconds": 58, "waveform": 0.04, "coupled": 1}
    assert labels == ["a/usable", "a/t/waveform", *(f"a/t/evidence/{each}" for each in evidence)]
    assert sample == [0.75, 0.31, *evidence.values()]
    np.testing.assert_array_equal(withdrawal, [*[NAN] * 8, 0, NAN, 0])
