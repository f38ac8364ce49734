"""`monitor`, `demo`, `streams` and `replay`, as a user meets them."""

import os
import signal
import socket
import subprocess

import edfio
import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from streampac import liblsl
from streampac.settings import Settings
from streampac.sources.lsl import collect
from tests.support.lab import Amplifier, Heard, Launched, outlet
from tests.support.mosquitto import Subscriber
from tests.support.processes import STREAMPAC, free_port, run, wait_until
from tests.support.signals import coupled_signal

QUIET = ["--mqtt", "off", "--dashboard", "off"]
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@posix
def test_two_demos_keep_apart_and_stop_on_either_signal(tmp_path):
    with (
        Launched(tmp_path, "demo", "--mqtt-port", 0, "--dashboard", 0) as first,
        Launched(tmp_path, "demo", "--mqtt-port", 0, "--dashboard", "off", "--no-map") as second,
        Subscriber(int(first.wait_for("mqtt://127.0.0.1:"))) as subscriber,
    ):
        heard = Heard(subscriber, "demo")
        heard.wait_for_state("running")
        second.wait_for("State: running")
        assert first.wait_for("Connected to") != second.wait_for("Connected to")
        assert second.stop(signal.SIGTERM) == 0
        n_before = len(heard.updates("uncoupled"))
        wait_until(lambda: heard.updates("uncoupled")[n_before + 4 :], "the first to go on")
        assert heard.updates("steady")[-1]["targets"]["theta_gamma"]["verdict"] == "coupled"
        assert heard.updates("sawtooth")[-1]["targets"]["theta_gamma"]["verdict"] == "harmonic"
        assert subscriber.wait_for("steady/evidence_map")["seconds"] > 0
        assert abs(subscriber.wait_for("/trigger")["phase_deg"] + 90) < 20
        subscriber.wait_for("switching/update", lambda u: u["quality"] == "ok" and "usable" in u)
        assert first.stop(signal.SIGINT) == 0
        heard.wait_for_state("offline")
    assert ".cpp" not in first.output + second.output  # As in liblsl's log.


def test_the_duration_also_ends_a_monitor_that_is_waiting(broker, name):
    with broker.subscribe() as subscriber:
        flags = ["--stream", name, "--mqtt", broker.url, "--dashboard", "off", "--duration", 0.1]
        assert run("monitor", *flags).returncode == 0
        Heard(subscriber, name).wait_for_state("offline")


@posix
def test_without_a_name_it_waits_for_the_only_stream_of_signals(tmp_path, broker, name):
    """In an LSL session of its own, as other tests' streams are on this machine too."""
    config = tmp_path / "lsl_api.cfg"
    config.write_text(f"{liblsl.LOOPBACK_CONFIG}SessionID = {name}\n")
    env = os.environ | {"LSLAPICFG": str(config)}
    np.save(tmp_path / "rat.npy", coupled_signal(1, 250))
    with Launched(tmp_path, "monitor", *QUIET, env=env) as monitor:
        monitor.wait_for("No LSL stream is visible")
        with Launched(tmp_path, "replay", tmp_path / "rat.npy", "--fs", 250, env=env) as replay:
            monitor.wait_for("Connected to 'rat'")
            assert (replay.stop(), monitor.stop()) == (0, 0)


def test_namesakes_are_listed_and_chosen_by_source_id(tmp_path, name):
    left, right = Amplifier(name, source_id="left"), outlet(name, source_id="right")
    cues = outlet(f"{name}-\x1b[31m", fs_hz=0, kind="string")
    listed = [line for line in run("streams").stdout.splitlines() if name in line]
    assert [line.split()[-2:] for line in listed[:2]] == [["left", "yes"], ["right", "yes"]]
    assert "\\x1b[31m" in listed[2]
    assert "no: it carries text" in listed[2]

    done = run("monitor", "--stream", name, *QUIET)
    assert done.returncode == 1
    assert all(word in done.stderr for word in ("'left'", "'right'", "--source-id"))

    with Launched(tmp_path, "monitor", "--stream", name, "--source-id", "left", *QUIET) as monitor:
        left.send_until(lambda: "State: filling" in monitor.output, "the monitor")
    assert not right.have_consumers()
    assert not cues.have_consumers()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--stream absent --mqtt off --dashboard {port}", "in use"),
        ("--source-id absent --mqtt-port {port} --dashboard off", "--mqtt-port"),
        ("--stream absent --feedback nothing", "no target 'nothing'"),
    ],
)
def test_mistakes_are_reported_without_waiting_for_the_stream(flags, expected):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run("monitor", *flags.format(port=taken.getsockname()[1]).split(), timeout=120)
    assert done.returncode == 1
    assert expected in done.stderr
    assert "Waiting" not in done.stderr


def test_without_liblsl_the_message_says_how_to_get_it_and_analyze_works(tmp_path):
    (tmp_path / "liblsl.so").write_text("built for another machine")
    env = os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")}
    done = run("monitor", *QUIET, env=env)
    assert done.returncode == 1
    assert "conda install" in done.stderr
    np.save(tmp_path / "rat.npy", coupled_signal(1, 250, 5))
    assert '"quality":"ok"' in run("analyze", tmp_path / "rat.npy", "--fs", 250, env=env).stdout


def test_replay_sends_labels_exact_samples_and_annotations(tmp_path, name):
    samples = coupled_signal(2, 250, 8)
    signals = [
        edfio.EdfSignal(row, 250, label=label)
        for row, label in zip(samples, ["Cz", "Resp"], strict=True)
    ]
    edf = edfio.Edf(signals, annotations=[edfio.EdfAnnotation(6.5, None, "lights off")])
    edf.write(tmp_path / "night.edf")
    pylsl = liblsl.load()
    flags = ["--name", name, "--speed", 8, "--wait"]
    with Launched(tmp_path, "replay", tmp_path / "night.edf", *flags) as replay:
        markers = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-markers", 1, 120)[0])
        markers.open_stream(60)
        info, chunks = collect(Settings(stream=name), 8)
        text, marked_s = markers.pull_sample(60)
        assert replay.process.wait(60) == 0
    assert (info.fs_hz, info.labels, info.auxiliary) == (250, ("Cz", "Resp"), {"Resp"})
    received = np.hstack([chunk.samples for chunk in chunks])
    np.testing.assert_allclose(received, [each.data for each in edf.signals], atol=1e-12)
    times_s = np.hstack([chunk.times_s for chunk in chunks])
    np.testing.assert_allclose(np.diff(times_s), 1 / 250, rtol=1e-3)
    assert (text, marked_s - times_s[0]) == (["lights off"], pytest.approx(6.5, abs=0.02))


@posix
def test_a_stopped_terminal_and_a_line_from_bokeh_hold_up_nothing(broker):
    import termios

    keyboard, terminal = os.openpty()
    port = free_port()
    flags = ["--mqtt", broker.url, "--dashboard", str(port), "--window", "2", "--no-map"]
    with (
        broker.subscribe() as subscriber,
        subprocess.Popen([*STREAMPAC, "demo", *flags], stdout=terminal, stderr=terminal) as demo,
    ):
        try:
            heard = Heard(subscriber, "demo")
            heard.wait_for_state("running")
            termios.tcflow(terminal, termios.TCOOFF)
            with pytest.raises(InvalidStatus, match="403"):
                connect(f"ws://127.0.0.1:{port}/ws", origin="http://127.0.0.1:1", proxy=None)
            n_before = len(heard.updates("steady"))
            wait_until(lambda: heard.updates("steady")[n_before + 1 :], "more updates")
            demo.terminate()
            assert demo.wait(60) == 0
        finally:
            demo.kill()
            os.close(terminal)
            os.close(keyboard)
