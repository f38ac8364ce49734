"""Evidence, holes and triggers on the operator's page, without a browser."""

import numpy as np
import pytest
from msgspec.structs import replace

from streampac.dashboard.remote import Feed, RemoteBoard
from streampac.messages import (
    NO_EVIDENCE,
    ClockStatus,
    Landing,
    Preview,
    TargetBands,
    Trigger,
    TriggerStatus,
)
from streampac.settings import Band
from streampac.topics import parse_broker
from tests.support.dashboards import Bench
from tests.support.reports import (
    COUPLED,
    EVIDENCE,
    GATHERED,
    REWARD,
    gathering_meta,
    make_evidence_map,
    make_meta,
    make_update,
    status,
)


def mapped_bench(meta=None):
    bench = Bench(meta or gathering_meta()).hops(target=GATHERED)
    bench.monitor.on_evidence_map(make_evidence_map(bench.meta, bench.meta.channels[0], 5.0))
    return bench


def texts(frame, *keys):
    return [frame[f"#{key}"].text for key in keys]


def test_readout_has_the_evidence_its_intervals_and_the_waveforms_share():
    frame = mapped_bench().frame()
    parts = ("span", "verdict", "grounds", "mi", "mi-range", "phase", "phase-range")
    assert texts(frame, *(f"gathered-{part}" for part in parts)) == [
        "Evidence, 58 s",
        "Coupled",
        "p < 0.001, waveform 4%",
        "0.24",
        "0.21\u20130.27",
        "178°",
        "± 6°",
    ]
    assert frame["#evidence"].text.endswith("waveform 31%")


def test_an_unknown_phase_is_given_no_number():
    unsure = replace(EVIDENCE, phase_ci_deg=180.0, verdict="none")
    frame = Bench(gathering_meta()).hops(target=replace(COUPLED, evidence=unsure)).frame()
    assert texts(frame, "gathered-phase", "gathered-phase-range") == ["\u2014", "any phase"]


def test_the_dials_sector_spans_both_intervals():
    sector = mapped_bench().data("polar-evidence")
    points = 0.5 * (sector["y"] + 1j * sector["x"])
    assert (abs(points).min(), abs(points).max()) == pytest.approx((0.21, 0.27), abs=0.001)
    degrees = np.angle(points, deg=True) % 360
    assert (degrees.min(), degrees.max()) == pytest.approx((172, 184), abs=0.2)


def test_the_timelines_band_breaks_where_there_was_no_evidence():
    bench = Bench(gathering_meta()).hops(6, target=GATHERED)
    bench.hops(3, target=replace(COUPLED, evidence=NO_EVIDENCE)).hops(2, target=GATHERED)
    band = bench.data("timeline-interval")
    assert np.isnan(band["mi"]).sum() == 2
    assert set(band["mi"][np.isfinite(band["mi"])]) == {0.21, 0.27}
    assert not np.any((band["t"] > -1.25) & (band["t"] < -0.25))


@pytest.mark.parametrize("settings", [{}, {"rules": 1}, {"rules": 2, "profile": "paper"}])
def test_a_monitor_without_an_evidence_map_starts_on_the_cleaned_one(settings):
    modes = Bench(make_meta(settings=settings)).hops().frame()["#modes"]
    assert [(mode.text, mode.tone) for mode in modes[:2]] == [("raw", ""), ("cleaned", "selected")]


def test_an_evidence_map_is_drawn_once_then_fades_and_then_goes():
    bench = mapped_bench()
    assert bench.frame()["map-cells"] is bench.hops().frame()["map-cells"]
    assert bench.frame(channel="CA3")["#map-note"].text == "Gathering evidence"
    frame = bench.hops(47).frame()
    assert (frame["#map-panel"].tone, frame["#waveform-panel"].tone) == ("gathered old", "old")
    assert frame["#map-note"].text == "This map is 12 s old"
    assert len(bench.hops(80).data("map-cells")["mi"]) == 0


def test_no_evidence_outlives_a_stall():
    bench = mapped_bench(gathering_meta(("C3", "C4")))
    assert bench.data("head-discs")["mi_text"] == ["0.24", "0.24"]
    bench.monitor.on_status(status("stalled"))
    frame = bench.frame()
    assert frame["head-discs"]["data"]["mi_text"] == ["\u2014", "\u2014"]
    assert (frame["#gathered-mi"].text, frame["polar-evidence"]["data"]["x"]) == ("", [])
    assert len(bench.hops().data("map-cells")["mi"]) == 0


def test_a_ragged_map_from_the_broker_is_refused():
    remote = RemoteBoard(Feed(parse_broker("mqtt://127.0.0.1:1883"), ()))
    whole = make_evidence_map(make_meta(), "CA1", 5.0)
    with pytest.raises(ValueError, match="do not fit"):
        remote.hear("rig", replace(whole, mi=whole.mi[1:]), retained=False)


def test_the_operator_sees_why_a_reward_is_withheld():
    withheld = replace(REWARD, reward=False, inhibited=("muscle", "beta"))
    frame = Bench().hops(feedback=withheld).frame()
    assert texts(frame, "reward", "score") == ["Withheld", "muscle, beta too high"]


def test_the_trace_shades_holes_and_is_scaled_by_the_rest():
    bench = Bench().hops(usable=0.9996)
    trace = np.sin(np.arange(1000.0))
    trace[400] = 500
    shown = Preview(
        seq=0,
        channel="CA1",
        t=5.0,
        trace=tuple(trace),
        spectrum_hz=(),
        spectrum_db=(),
        holes=((-3.005, -2.995),),
    )
    bench.monitor.on_preview(shown)
    frame = bench.frame()
    assert (frame["#usable"].text, frame["trace-y"]["end"]) == ("99% usable", 1)
    assert list(frame["trace-holes"]["data"]["start"]) == [-3.005]
    assert np.nanmax(np.abs(frame["trace-data"]["data"]["slow"])) < 1


def test_axes_suit_sleep():
    bands = {"theta": TargetBands(slow_hz=Band(0.3, 1), fast_hz=Band(8, 8))}
    meta = replace(make_meta(window_s=20.0, slow_hz=(), fast_hz=()), targets=bands)
    frame = Bench(meta).hops().frame()
    assert frame["spectrum-x"] == {"start": 0.15, "end": 16}
    assert frame["timeline-x"]["start"] == -480


def test_triggers_give_rate_bias_spread_and_marks_until_the_monitor_starts_anew():
    bench = Bench(gathering_meta(trigger={"target": "theta", "phase": "preferred"})).hops()
    for number in range(10):
        bench.hops(8)
        update = make_update(bench.meta, bench.seq - 1, "CA3")
        aim = {"t": update.t - 0.1, "phase_deg": 175.0, "sd_deg": 20.0}
        landing = Landing(**aim, landed_deg=(175.0, -165.0)[number % 2])
        bench.monitor.on_update(replace(update, triggers=(Trigger(**aim),), landings=(landing,)))
    frame = bench.frame()
    keys = ("rose-of", "aim", "rate", "bias", "spread")
    assert texts(frame, *keys) == ["CA3, theta", "175°", "30/min", "10°", "10°"]
    assert frame["trace-triggers"]["data"]["ago_s"] == [-4.1, -2.1, -0.1]
    assert bench.hops(240).frame()["#rate"].text == "0/min"
    bench.seq = 0
    assert texts(bench.hops().frame(), "aim", "bias") == ["preferred", "\u2014"]


def test_triggers_alone_can_be_paused_and_their_counts_go_with_the_status():
    bench = Bench(gathering_meta(trigger={"target": "theta"}, feedback_target=None)).hops()
    counts = TriggerStatus(sent=12, dropped=1, delay_ms=8.2, jitter_ms=0.44, paused=True)
    bench.monitor.on_status(status(triggers=counts))
    frame = bench.frame()
    keys = ("sent", "dropped", "delay", "rate", "held")
    assert texts(frame, *keys) == ["12", "1", "8 ± 0.4 ms", "Paused", "Held: They are paused."]
    assert (frame["#pause"].tone, frame["#resume"].tone) == ("off", "")
    assert frame["#feedback-controls"].tone == "pause-only"
    bench.clock.now += 3
    assert bench.frame()["#sent"].text == "\u2014"


def test_the_clock_the_lead_and_why_triggers_are_held_go_with_the_status():
    bench = Bench(gathering_meta(trigger={"target": "theta"})).hops()
    clock = ClockStatus(source="arrival", jitter_ms=12.04, sd_ms=1.5, detail="Stamps are in ms.")
    triggers = TriggerStatus(sent=0, dropped=0, delay_ms=None, jitter_ms=None, lead_ms=45.2)
    keys = ("clock", "clock-detail", "lead", "held", "delay")
    bench.monitor.on_status(status(clock=clock, triggers=replace(triggers, held="Not asleep.")))
    assert texts(bench.frame(), *keys) == [
        "arrival times · jitter 12.0 ms · error ± 1.5 ms",
        "Stamps are in ms.",
        "lead 45 ms · landings inferred, without an echo",
        "Held: Not asleep.",
        "\u2014",
    ]
    echoed = replace(triggers, landings="measured", echo_delay_ms=31.0)
    bench.monitor.on_status(status(clock=clock, triggers=echoed))
    assert texts(bench.frame(), *keys[2:]) == [
        "lead 45 ms · landings measured by the echo",
        "",
        "31 ms",
    ]
    bench.clock.now += 3
    assert texts(bench.frame(), *keys[:3]) == ["\u2014", "", "\u2014"]


def test_triggers_that_wait_for_the_operator_can_be_resumed_while_rewards_go_on():
    bench = Bench(gathering_meta(trigger={"target": "theta"})).hops()
    waiting = TriggerStatus(sent=0, dropped=0, delay_ms=None, jitter_ms=None, paused=True)
    bench.monitor.on_status(status(triggers=replace(waiting, held="The source changed.")))
    frame = bench.hops().frame()
    assert (frame["#pause"].tone, frame["#resume"].tone, frame["#reward"].text) == (
        "",
        "",
        "Reward",
    )


def test_without_feedback_the_page_opens_on_what_triggers():
    trigger = {"target": "beta", "channel": "CA3"}
    meta = gathering_meta(("CA1", "CA3"), ("theta", "beta"), trigger=trigger)
    frame = Bench(replace(meta, feedback_target=None, feedback_channel=None)).hops().frame()
    assert texts(frame, "channel", "target") == ["CA3", "beta"]
