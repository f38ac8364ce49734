import io
import logging
import subprocess
import sys

import pytest
from msgspec.structs import replace

from streampac.messages import INVALID_TARGET, ClockStatus, TriggerStatus
from streampac.pipeline.listener import Listener
from streampac.sinks.terminal import TableView, Terminal, table
from tests.support.hosting import hosted
from tests.support.processes import wait_until
from tests.support.reports import COUPLED, EVIDENCE, GATHERED, REWARD, connect, deliver, hop, status

log = logging.getLogger("streampac.test")


class Screen(io.StringIO):
    def isatty(self):
        return True


def lines_of(updates, state="running", size=(80, 24)):
    lines = table(TableView("s", None, status(state), updates), *size).plain.splitlines()
    assert max(map(len, lines)) <= size[0]
    assert len(lines) < size[1]
    return lines


def test_few_channels_get_a_row_each_and_the_convention():
    invalid = hop(0, ["b"], quality="flat", targets={"t": INVALID_TARGET})
    *_, first, second, convention = lines_of(hop(0, ["a"]) + invalid)
    assert first.split() == ["a", "t", "0.42", "175°", "1e-05", "coupled"]
    assert second.split() == ["b", "t", "-", "-", "-", "invalid:", "flat"]
    assert "0° is the slow rhythm's peak" in convention


def test_64_channels_fit_a_small_terminal():
    channels = [f"ch{row}" for row in range(64)]
    assert set(channels) <= set(" ".join(lines_of(hop(0, channels))).split())


def test_of_too_many_channels_the_coupled_ones_are_shown():
    quiet = {"t": replace(COUPLED, mi=0.9, verdict="harmonic")}
    text = "\n".join(lines_of(hop(0, ["loud"]) + hop(0, map(str, range(383)), targets=quiet)))
    assert "loud" in text
    assert "of 384" in text


@pytest.mark.parametrize("state", ["stalled", "filling", "offline"])
def test_no_value_is_shown_unless_it_is_current(state):
    text = "\n".join(lines_of(hop(0), state))
    assert state.upper() in text
    assert "0.42" not in text


def test_the_clock_and_what_holds_triggers_back_are_shown():
    clock = ClockStatus(source="arrival", jitter_ms=8.0, sd_ms=1.25, detail="Stamps drift.")
    triggers = TriggerStatus(sent=0, dropped=0, delay_ms=None, jitter_ms=None, held="Awake.")
    for detail in (None, clock.detail):
        view = TableView("s", None, status(clock=clock, triggers=triggers, detail=detail), hop(0))
        text = table(view, 80, 24).plain
        assert "timed by arrival ±1.2 ms" in text
        assert text.count("Stamps drift.") == text.count("No triggers: Awake.") == 1


def test_a_terminal_gets_the_table_with_names_as_text(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, channels = Screen(), ["[red]\x1b[2J"]
    with hosted(Terminal("s", screen)) as terminal:
        connect(terminal, channels)
        terminal.on_status(status("running"))
        deliver(terminal, hop(0, channels))
        log.warning("[bold]careful\x1b[2J")
        wait_until(lambda: "REWARD" in screen.getvalue(), "the table")
    assert r"[red]\x1b[2J" in screen.getvalue()
    assert r"[bold]careful\x1b[2J" in screen.getvalue()
    assert "\x1b[2J" not in screen.getvalue()


def test_a_file_gets_few_plain_lines(monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    file = io.StringIO()
    with hosted(Terminal("s", file)) as terminal:
        connect(terminal)
        terminal.on_status(status("running"))
        for seq in range(50):
            deliver(terminal, hop(seq))
        wait_until(file.getvalue, "a summary")
        log.warning("the last word")
    summary, last = file.getvalue().splitlines()
    assert "t coupled on 2 of 2 channels, most on a (MI 0.42 at 175 degrees" in summary
    assert "\x1b" not in summary
    assert last == "the last word"


@pytest.mark.parametrize("reader", ["stuck", "gone"])
def test_nothing_waits_for_stderr(reader):
    script = """
import asyncio, logging, sys, warnings
from streampac.sinks.terminal import Terminal
log = logging.getLogger("streampac")
log.addHandler(logging.StreamHandler())
log.propagate = False
logging.getLogger("early").addHandler(logging.StreamHandler())
async def main():
    async with Terminal("s"):
        logging.getLogger("late").addHandler(logging.StreamHandler())
        for count in range(500):
            logging.getLogger("early").error("e" * 1000)
            logging.getLogger("late").error("l" * 1000)
            warnings.warn(str(count) * 300)
            print("p" * 1000, file=sys.stderr)
            log.warning("x" * 1000)
            logging.getLogger("library").warning("y" * 1000)
            await asyncio.sleep(0.001)
    log.warning("after")
asyncio.run(main())
print("done")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        if reader == "gone":
            process.stderr.close()
        try:
            assert process.wait(60) == 0
        finally:
            process.kill()
        assert process.stdout.read().strip() == b"done"


def test_what_libraries_write_is_shown_and_stderr_is_given_back():
    screen, before = io.StringIO(), sys.stderr
    with hosted(Terminal("s", screen)):
        print("from", "a library", file=sys.stderr)
    assert screen.getvalue() == "from a library\n"
    assert sys.stderr is before


def test_what_inhibits_a_reward_is_named():
    updates = hop(0, feedback=replace(REWARD, reward=False, inhibited=("muscle", "beta")))
    view = TableView("s", connect(Listener()), status("running"), updates)
    assert "no reward, inhibited by muscle, beta" in table(view, 80, 24).plain


def test_evidence_and_the_usable_share_are_shown_where_there_is_room():
    updates = hop(0, ["a"], usable=0.75, targets={"t": GATHERED})
    assert lines_of(updates)[-2].split()[6:] == ["75%", "0.24", "178°", "coupled,", "58", "s"]
    assert lines_of(updates, size=(60, 24))[-2].endswith("1e-05  coupled")


def test_evidence_that_allows_any_phase_shows_none_and_a_minus_sign_is_plain():
    vague = replace(EVIDENCE, phase_ci_deg=180.0, verdict="none")
    updates = hop(0, ["a"], targets={"t": replace(GATHERED, phase_deg=-90.0, evidence=vague)})
    row = lines_of(updates)[-2].split()
    assert (row[3], row[7:10]) == ("-90°", ["0.24", "-", "none,"])
