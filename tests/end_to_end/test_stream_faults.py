"""The faults that labs report, from a real outlet through the monitor to a real broker."""

import time

import numpy as np
import pytest

from streampac import StreampacError, liblsl
from tests.support.lab import WINDOW_S, Amplifier, hosted, outlet, unique_name
from tests.support.processes import wait_until
from tests.support.signals import coupled_signal


def valid(heard, channel="ch1", after_s=-np.inf, count=1):
    """A condition: the valid updates, once there are so many."""

    def found():
        updates = heard.updates(channel, after_s=after_s, quality="ok")
        return len(updates) >= count and updates

    return found


def assert_coupled_at_the_trough(update):
    target = update["targets"]["t"]
    assert target["verdict"] == "coupled"
    assert abs(target["phase_deg"]) > 150


def test_a_board_that_declares_the_wrong_rate_is_measured_and_warned_about(broker, name):
    amplifier = Amplifier(name, fs_hz=200, declared_hz=256)
    with hosted(broker, name) as heard:
        amplifier.send_until(lambda: "--fs 200" in heard.status().get("detail", ""), "a warning")
        assert heard.status()["measured_fs_hz"] == pytest.approx(200, abs=1)
        heard.subscriber.wait_for("/event", lambda event: "--fs 200" in event.get("text", ""))


def test_bursts_with_stamps_that_repeat_and_step_back_are_all_analysed(broker, name, monkeypatch):
    monkeypatch.setattr("streampac.service.analysis._LONGEST_WAIT_S", 2)
    amplifier = Amplifier(name, burst=250)
    rng = np.random.default_rng(0)
    # Delivered once a second, and stamped packet by packet.
    amplifier.restamp = lambda times_s: times_s[9::10].repeat(10) + rng.choice([0, 0.002], 250)
    with hosted(broker, name) as heard:
        updates = amplifier.send_until(lambda: heard.updates()[12:] and heard.updates(), "updates")
        assert heard.states() == ["filling", "running"]
    assert [update["seq"] for update in updates] == list(range(len(updates)))
    assert {update["quality"] for update in updates} == {"ok"}
    assert_coupled_at_the_trough(updates[-1])


def test_dropped_packets_are_left_out_a_long_loss_shows_and_it_recovers_unaided(broker, name):
    amplifier = Amplifier(name)
    with hosted(broker, name) as heard:
        amplifier.send_until(valid(heard), "an update")
        _, ended_s = amplifier.drop(0.048)
        over = amplifier.send_until(valid(heard, after_s=ended_s + 0.25), "an update over it")[0]
        assert over["usable"] <= 1 - 0.048 / WINDOW_S
        assert_coupled_at_the_trough(over)
        _, ended_s = amplifier.drop(0.3)
        amplifier.send_until(valid(heard, after_s=ended_s + 0.25), "recovery")
        assert heard.updates(quality="gap")[0]["targets"]["t"]["mi"] is None
        amplifier.send_until(lambda: heard.status()["invalid"], "the count")


@pytest.mark.parametrize("jump_s", [3 * 86400, -3 * 86400])
def test_a_clock_that_jumps_by_days_makes_a_gap_and_no_absurd_age(broker, name, jump_s):
    amplifier = Amplifier(name)
    with hosted(broker, name) as heard:
        amplifier.send_until(valid(heard), "an update")
        jumped_s = amplifier.next_s
        amplifier.restamp = lambda times_s: times_s + jump_s

        def since_jump():
            return [u for u in heard.updates(quality="ok") if 0.1 < u["t"] - jumped_s < 100]

        first = amplifier.send_until(since_jump, "recovery")[0]
        assert first.get("usable", 1) * WINDOW_S < first["t"] - jumped_s + 0.1
        assert heard.updates(quality="gap")
        amplifier.send_until(lambda: heard.status()["clock"]["source"] == "arrival", "the status")
        assert all(0 <= (status["data_age_s"] or 0) < 5 for status in heard.on("status"))


def test_a_silent_source_stalls_and_its_backlog_is_never_published(broker, name):
    amplifier = Amplifier(name)
    with hosted(broker, name) as heard:
        amplifier.send_until(valid(heard), "an update")
        stalled = heard.wait_for_state("stalled")
        assert "sending no samples" in stalled["detail"]
        wait_until(lambda: heard.status()["data_age_s"] > WINDOW_S + 1.5, "a backlog to build")
        last, resumed_s = heard.updates()[-1], amplifier.clock()

        first = amplifier.send_until(valid(heard, after_s=last["t"]), "an update")[0]
        assert first["t"] > resumed_s
        assert heard.status()["skipped"] >= first["seq"] - last["seq"] - 1 > 4
        assert heard.states()[:5] == ["filling", "running", "stalled", "filling", "running"]


def test_a_sender_that_falls_behind_earns_no_feedback_until_it_is_current(broker, name):
    amplifier = Amplifier(name)
    with hosted(broker, name, feedback={"target": "t", "baseline": 1}) as heard:
        amplifier.send_until(lambda: any(each["z"] for each in heard.on("feedback")), "a score")
        late_from_s = amplifier.next_s
        amplifier.restamp = lambda times_s: times_s - 3
        status = amplifier.send_until(
            lambda: heard.status()["skipped"] > 4 and heard.status(), "it"
        )
        assert (status["state"], heard.on("feedback")[-1]["z"]) == ("filling", None)
        assert "old when they arrive" in status["detail"]
        assert heard.updates()[-1]["t"] == max(update["t"] for update in heard.updates())
        amplifier.restamp = lambda times_s: times_s
        amplifier.send_until(valid(heard, after_s=late_from_s), "recovery")


def test_a_source_that_restarts_with_another_rate_and_channels_refills(broker, name):
    amplifier = Amplifier(name, source_id="first")
    with hosted(broker, name) as heard:
        amplifier.send_until(valid(heard), "an update")
        amplifier.close()
        heard.wait_for_state("stalled")

        too_slow = outlet(name, fs_hz=100)
        wait_until(lambda: "Nyquist" in heard.status()["detail"], "the reason")
        del too_slow

        amplifier = Amplifier(name, 3, 500, source_id="second")
        amplifier.send_until(lambda: True, "a consumer")
        began_s = amplifier.next_s
        first = amplifier.send_until(valid(heard, "ch3"), "an update")[0]
        assert first["t"] > began_s + WINDOW_S - 0.01
        assert_coupled_at_the_trough(first)
        meta = heard.on("meta")[-1]
        assert (meta["fs_hz"], meta["channels"]) == (500, ["ch1", "ch2", "ch3"])
        numbers = [update["seq"] for update in heard.updates()]
        assert numbers == sorted(set(numbers))


def test_offsets_and_dead_channels_leave_the_others_alone_under_a_common_average(broker, name):
    amplifier = Amplifier(name, 5, kind="float32")
    signal = amplifier.samples[0].copy()
    amplifier.samples[:] = [signal, 4200 + signal, -2 * signal, 0 * signal + 7, np.nan * signal]
    with hosted(broker, name, reference="average") as heard:
        amplifier.send_until(lambda: heard.updates("ch5"), "an update")
        plain, offset, _, flat, missing = (heard.updates(f"ch{n}")[0] for n in range(1, 6))
    assert_coupled_at_the_trough(plain)
    assert offset["targets"]["t"]["mi"] == pytest.approx(plain["targets"]["t"]["mi"], abs=1e-3)
    assert (flat["quality"], missing["quality"]) == ("flat", "gap")
    assert flat["targets"]["t"]["verdict"] == missing["targets"]["t"]["verdict"] == "invalid"


def test_a_marker_stream_that_declares_10_khz_is_refused(broker, name):
    markers = outlet(name, fs_hz=10_000, kind="int32")

    def refused(heard):
        markers.push_sample([7])
        time.sleep(0.3)
        return heard.status()["state"] == "offline"

    with pytest.raises(StreampacError, match="sparse"), hosted(broker, name) as heard:
        wait_until(lambda: refused(heard), "the refusal", 240)


def test_a_stream_that_is_not_visible_is_waited_for_with_advice(broker, name):
    other = unique_name()
    bystander = outlet(other)
    with hosted(broker, name) as heard:
        wait_until(lambda: other in heard.status().get("detail", ""), "what was seen", 240)
        assert heard.status()["state"] == "waiting"
        assert "firewall" in heard.status()["detail"]
        Amplifier(name).send_until(valid(heard), "an update")
    assert not bystander.have_consumers()


def test_a_broker_that_starts_late_or_restarts_gets_only_current_values(broker, name):
    amplifier = Amplifier(name)
    with hosted(broker, name, broker_is_down=True) as heard:
        for down_s in (WINDOW_S + 1, 1):
            broker.stop()
            amplifier.send_until(lambda: True, "a consumer")
            until_s = amplifier.clock() + down_s
            amplifier.send_until(lambda until_s=until_s: amplifier.clock() > until_s, "its return")
            broker.start()
            back_s = amplifier.clock()
            amplifier.send_until(valid(heard, after_s=back_s), "updates to resume")
            assert not [u for u in heard.updates() if until_s - 0.9 < u["t"] < until_s - 0.5]
        amplifier.send_until(lambda: heard.status()["outputs"] == {"mqtt": "connected"}, "status")


def test_markers_come_and_go_without_disturbing_the_monitor(broker, name):
    amplifier = Amplifier(name)
    with hosted(broker, name, markers=f"{name}-cues") as heard:
        for kind, value, text in [("string", "eyes \N{EYES}", "eyes \N{EYES}"), ("int32", 7, "7")]:
            cues = outlet(f"{name}-cues", fs_hz=0, kind=kind)
            amplifier.send_until(cues.have_consumers, "the markers' consumer")
            cues.push_sample([value], sent_s := amplifier.clock())

            def echoed(text=text):
                return [event for event in heard.on("event") if event.get("text") == text]

            (event,) = amplifier.send_until(echoed, "the marker")
            assert (event["kind"], event["t"]) == ("marker", pytest.approx(sent_s, abs=0.05))
            del cues
        amplifier.send_until(valid(heard), "an update")


def test_markers_of_two_streams_and_a_trigger_channel_blank_a_stream_in_unix_time(broker, name):
    def usable_after(t):
        return amplifier.send_until(valid(heard, "Cz", t + 0.4), "an update")[0].get("usable", 1)

    amplifier = Amplifier(name, labels=["Cz", "Trigger"])
    amplifier.restamp = lambda times_s: times_s + 1.7e9
    amplifier.samples[1] = 0
    names, blank = [f"{name}-a", f"{name}-b"], {"markers": ["1"], "span": [0, 0.1]}
    cues = [outlet(each, fs_hz=0, kind="string") for each in names]
    with hosted(broker, name, markers=names, blank=blank) as heard:
        amplifier.send_until(lambda: all(each.have_consumers() for each in cues), "consumers")
        amplifier.send_until(valid(heard, "Cz"), "an update")
        cues[0].push_sample(["1"], now_s := amplifier.clock())
        cues[1].push_sample(["1"], now_s + 1.7e9 - 0.2)
        amplifier.samples[1, amplifier.n_sent + 50] = 1
        assert usable_after(now_s) < 0.87
    marked_s = sorted(event["t"] for event in heard.on("event") if event["kind"] == "marker")
    assert marked_s == pytest.approx([now_s - 0.2, now_s, now_s + 0.2], abs=0.08)


def test_a_replay_never_takes_a_lost_amplifiers_place(broker, name):
    amplifier = Amplifier(name, source_id="amplifier")
    with hosted(broker, name) as heard:
        amplifier.send_until(valid(heard), "an update")
        amplifier.close()
        replay = outlet(name, 2, source_id=f"{liblsl.REPLAY_ID}-1234")
        wait_until(lambda: liblsl.REPLAY_ID in heard.status().get("detail", ""), "what was seen")
        assert not replay.have_consumers()
        amplifier = Amplifier(name, source_id="amplifier")
        amplifier.send_until(valid(heard, after_s=amplifier.clock()), "the amplifier's return")


def test_a_signal_that_is_named_as_markers_is_given_up(broker, name, caplog):
    amplifier = Amplifier(name)
    with hosted(broker, name, markers=name) as heard:
        amplifier.send_until(lambda: "is a signal, not markers" in caplog.text, "the warning")
        amplifier.send_until(valid(heard), "an update")
        assert sum(event["kind"] == "marker" for event in heard.on("event")) <= 100


@pytest.mark.filterwarnings("ignore")
def test_mne_lsl_player_is_the_sender(broker, name):
    liblsl.load()
    import mne
    from mne_lsl.player import PlayerLSL

    info = mne.create_info(["Cz", "Pz", "STI 014"], 500, ["eeg", "eeg", "stim"])
    volts = 1e-5 * coupled_signal(3, 500) * [[1], [1], [0]]
    raw = mne.io.RawArray(volts, info, verbose=False)
    with PlayerLSL(raw, chunk_size=20, name=name), hosted(broker, name) as heard:
        assert_coupled_at_the_trough(wait_until(valid(heard, "Cz"), "an update", 240)[0])
        assert heard.on("meta")[0]["channels"] == ["Cz", "Pz"]
