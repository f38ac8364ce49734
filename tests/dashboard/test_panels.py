"""What the operator's page is told to show, without a browser."""

import gc
import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace

from streampac.messages import Event
from tests.support.dashboards import Bench
from tests.support.reports import COUPLED, PAIRS, REWARD, make_meta, make_update, status


def assert_nothing_current(frame):
    assert frame["#mi"].text == frame["#phase"].text == "\u2014"
    assert frame["#feedback"].tone != "reward"
    assert {verdict for verdict, _ in frame["overview-cells"]} <= {"absent", "invalid"}
    assert frame["polar-hand"]["data"]["x"] == frame["map-cells"]["data"]["mi"] == []
    assert len(frame["model-data"]["data"]["fast"]) == 0


def test_readout():
    frame = Bench().hops(target=replace(COUPLED, phase_deg=-90.2)).frame()
    texts = [frame[key].text for key in ("#state", "#verdict", "#mi", "#phase", "#reward")]
    assert texts == ["Running", "Coupled", "0.42", "\u221290°", "Reward"]


@pytest.mark.parametrize("state", ["waiting", "filling", "stalled", "offline"])
def test_values_go_with_the_running_state_and_do_not_come_back(state):
    bench = Bench().hops(3)
    bench.monitor.on_status(status(state, detail="Because."))
    frame = bench.frame()
    assert (frame["#banner-label"].text, frame["#banner-reason"].text) == (
        state.title(),
        "Because.",
    )
    assert_nothing_current(frame)
    bench.monitor.on_status(status())
    assert_nothing_current(bench.frame())


def test_updates_that_stop_go_stale_although_the_status_says_running():
    bench = Bench().hops(3)
    bench.clock.now += 1.5
    bench.monitor.on_status(status())
    frame = bench.frame()
    assert (frame["#state"].text, frame["#age"].text) == ("Stale", "1.5 s")
    assert frame["timeline-data"]["data"]["t"][-1] == -1.5
    assert_nothing_current(frame)


def test_a_long_hop_is_not_stale():
    bench = Bench(make_meta(hop_s=10.0)).hops(2)
    bench.clock.now += 9
    bench.monitor.on_status(status())
    assert bench.frame()["#mi"].text == "0.42"


def test_a_retained_status_is_not_a_sign_of_life():
    bench = Bench()
    bench.monitor.on_status(status(), retained=True)
    frame = bench.frame()
    assert (frame["#state"].text, frame["#latency"].text) == ("Silent", "\u2014")
    assert frame["#controls"].tone == "disabled"


def test_one_channel_falling_silent_leaves_the_others():
    bench = Bench().hops()
    bench.clock.now += 2
    bench.monitor.on_status(status())
    bench.monitor.on_update(make_update(bench.meta, 8, "CA3"))
    assert bench.frame()["overview-cells"] == [("absent", ""), ("coupled", "0.42")]
    assert bench.frame()["#verdict"].text == "No update"


@pytest.mark.parametrize("quality", ["gap", "flat", "clipped", "artefact"])
def test_invalid_data_names_its_cause(quality):
    frame = Bench().hops(3).hops(quality=quality).frame()
    assert frame["#verdict"].text == "Invalid"
    assert quality in frame["#evidence"].text
    assert quality in frame["#map-note"].text
    assert_nothing_current(frame)


def test_a_withdrawn_update_takes_the_values_away():
    assert_nothing_current(Bench().hops().hops(quality="stale").frame())


def test_trouble_that_leaves_the_numbers_good_is_a_warning():
    bench = Bench().hops()
    outputs = {"mqtt": "disconnected", "record": "disk full", "osc": "sending"}
    bench.monitor.on_status(status(detail="Odd rate.", outputs=outputs))
    frame = bench.frame()
    assert [each.text for each in frame["#warnings"]] == [
        "Odd rate.",
        "record: disk full",
    ]
    assert (frame["#broker"].text, frame["#broker"].tone) == ("disconnected", "alarm")


def test_map_modes():
    bench = Bench().hops()
    assert bench.data("map-cells", mode="raw")["value"] == [0.4, 0.8, 0.6]
    assert bench.data("map-cells", mode="cleaned")["value"] == [0.4, None, None]
    assert bench.data("map-cells", mode="discriminator")["value"] == [1, -1, 1]
    assert bench.data("map-rejected")["verdict"] == ["intermodulation", "harmonic"]


def test_average_map_counts_absence_as_zero_and_forgets():
    bench = Bench().hops(80).hops(80, pairs=()).hops(80, pairs=(), mapped=False)
    cells = bench.data("map-cells", mode="average")
    assert (cells["slow_hz"], cells["fast_hz"]) == ([7], [63])
    assert cells["mi"] == pytest.approx([0.2])
    assert bench.hops(80, pairs=()).data("map-cells", mode="average")["mi"] == []


def test_a_map_that_was_put_off_shows_its_age_and_then_goes():
    bench = Bench().hops().hops(8, mapped=False, pairs=())
    frame = bench.frame()
    assert (frame["#map-panel"].tone, frame["#waveform-panel"].tone) == ("old", "old")
    assert frame["#map-note"].text == "Map put off under load: this one is 2.0 s old"
    assert bench.hops(120, mapped=False, pairs=()).data("map-cells")["mi"] == []


def test_a_map_that_is_off_says_so():
    frame = Bench(make_meta(slow_hz=(), fast_hz=())).hops(mapped=False, pairs=()).frame()
    assert frame["#map-note"].text == "The map is switched off."


def test_waveform_has_the_clicked_pairs_depth_phase_and_frequency():
    wave = Bench().hops().data("model-data", pair_hz=(9.8, 41.2))
    high, midway = wave["envelope"].max(), np.interp(0, wave["phase_deg"], wave["envelope"])
    assert (high - midway) / midway == pytest.approx(2 * PAIRS[2].mi, abs=0.01)
    assert wave["phase_deg"][wave["fast"].argmax()] % 360 == pytest.approx(270, abs=5)
    # Above an MI of 0.5 the gain itself changes sign, twice in each of the two slow cycles.
    assert np.count_nonzero(np.diff(wave["fast"] > 0)) == pytest.approx(2 * 2 * 40 / 10 + 4, abs=1)


def test_a_click_on_an_empty_cell_shows_no_other_pair():
    frame = Bench().hops().frame(pair_hz=(5.0, 63.0))
    assert (frame["#pair"].text, frame["#unpin"].tone) == ("", "")


@pytest.mark.parametrize(("phase_deg", "x", "y"), [(0.0, 0, 1), (90.0, 1, 0), (-180.0, 0, -1)])
def test_dial_has_the_peak_at_the_top_and_runs_clockwise(phase_deg, x, y):
    hand = Bench().hops(target=replace(COUPLED, mi=0.5, phase_deg=phase_deg)).data("polar-hand")
    assert hand["x"] + hand["y"] == pytest.approx([x, y])


def test_timeline_has_rewards_threshold_and_markers():
    rest = replace(REWARD, reward=False)
    bench = Bench(make_meta(targets=("theta", "beta")))
    bench.hops(4, feedback=rest).hops(8).hops(5, feedback=rest)
    bench.monitor.on_event(Event(t=6.0, kind="marker", text="cue"))
    rewards, events = bench.data("timeline-rewards"), bench.data("timeline-events")
    assert (list(rewards["start"]), list(rewards["end"])) == ([-3], [-1])
    assert (events["t"], events["label"]) == ([-3], ["cue"])
    assert set(bench.data("timeline-data")["threshold"]) == {0.3}
    assert np.isnan(bench.data("timeline-data", target="beta")["threshold"]).all()


def test_feedback_is_the_participants_whichever_channel_is_in_view():
    bench = Bench().hops(feedback=replace(REWARD, reward=False))
    bench.monitor.on_update(make_update(bench.meta, 1, "CA3", feedback=REWARD))
    frame = bench.frame(channel="CA3")
    assert (frame["#feedback-source"].text, frame["#reward"].text) == ("Feedback: CA1", "No reward")
    assert len(frame["timeline-rewards"]["data"]["start"]) == 0


def test_timeline_breaks_at_a_stall_and_starts_afresh_with_the_monitor():
    bench = Bench().hops(2)
    bench.seq += 40
    assert list(np.isnan(bench.hops().data("timeline-data")["mi"])) == [False, False, True, False]
    bench.seq = 0
    assert len(bench.hops().data("timeline-data")["mi"]) == 1


@pytest.mark.parametrize("hop_s", [0.05, 0.25, 0.3, 10.0])
def test_timeline_fills_its_axis_with_a_bounded_number_of_points(hop_s):
    bench = Bench(make_meta(("CA1",), hop_s=hop_s, window_s=1.0))
    frame = bench.hops(round(max(130 / hop_s, 600))).frame()
    ago_s = frame["timeline-data"]["data"]["t"]
    assert len(ago_s) <= 480
    assert ago_s[0] <= frame["timeline-x"]["start"] + 0.25


def test_a_selection_that_no_longer_exists_falls_back():
    bench = Bench().hops()
    bench.meta = make_meta(("C3", "C4"), ("alpha",), feedback_channel="C4")
    bench.monitor.on_meta(bench.meta)
    frame = bench.hops().frame(monitor="gone", channel="CA3", target="theta", mode="other")
    assert (frame["#channel"].text, frame["#target"].text) == ("C4", "alpha")


def test_a_repeated_warning_keeps_one_line_of_the_log():
    bench = Bench().hops()
    bench.monitor.on_event(Event(t=0, kind="note", text="cap moved"))
    for count in range(100):
        for text in (f"Lost {count} samples at {count / 3:.1f} s.", f"'EEG {count % 2}' is flat."):
            bench.monitor.on_event(Event(t=0, kind="warning", text=text))
    assert [line.text.split(" ", 1)[1] for line in bench.frame()["#log"]] == [
        "(50\u00d7) 'EEG 1' is flat.",
        "(100\u00d7) Lost 99 samples at 33.0 s.",
        "(50\u00d7) 'EEG 0' is flat.",
        "cap moved",
    ]


def test_memory_is_flat():
    bench = Bench(make_meta(window_s=1.0))

    def used_after(hops):
        for _ in range(hops):
            bench.hops().monitor.on_event(Event(t=0.0, kind="note", text=str(bench.seq) * 1000))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = used_after(500), used_after(1500)
    finally:
        tracemalloc.stop()
    assert after - before < 20_000
