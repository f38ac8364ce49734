"""Open the demo's dashboard, both stand-alone views and a report in Chromium.

Usage: python .ci/views.py REPORT COMMAND...

COMMAND starts the streampac that is under test. This script's own Python needs the development
tools, and the checkout on its path. The demo is recorded in `run`, in the working directory.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.browser import chromium, open_tab
from tests.support.processes import free_port, wait_until

_COMPILING_S = 300


@contextmanager
def serving(command: list[str], arguments: str) -> Iterator[str]:
    """Run a command that serves a page, and give the page's address."""
    log = Path(f"{free_port()}.log")
    with log.open("w") as output:
        process = subprocess.Popen([*command, *arguments.split()], stdout=output, stderr=output)

    def address() -> re.Match[str] | None:
        assert process.poll() is None, f"{arguments} has ended."
        return re.search(r"Dashboard: (\S+)", log.read_text())

    try:
        yield wait_until(address, arguments, _COMPILING_S)[1]
    finally:
        process.terminate()
        status = process.wait(60)
        print(log.read_text(), end="")
    assert status == 0
    assert "Traceback" not in log.read_text()


def main(report: Path, command: list[str]) -> None:
    port = free_port()
    demo = f"demo --feedback theta_gamma --record run --mqtt-control --mqtt-port {port}"
    view = f"--mqtt mqtt://127.0.0.1:{port} --port 0"
    with (
        serving(command, f"{demo} --dashboard 0") as own_url,
        serving(command, f"view operator {view}") as operator_url,
        serving(command, f"view participant {view}") as participant_url,
        chromium() as browser,
    ):
        tabs = [open_tab(browser, url) for url in (own_url, operator_url, participant_url)]
        own, operator, participant = (tab.page for tab in tabs)
        own.locator(".cell[data-tone=coupled]").first.wait_for(timeout=1000 * _COMPILING_S)
        operator.locator(".cell[data-tone=coupled]").first.wait_for()
        own.get_by_role("button", name="Pause").click()
        participant.get_by_text("Take a break").wait_for()
        operator.get_by_role("button", name="Resume").click()
        participant.get_by_text("Rest, and keep still").wait_for()

        tabs.append(open_tab(browser, report.resolve().as_uri()))
        tabs[-1].page.wait_for_selector("body[data-ready]")
        problems = [problem for tab in tabs for problem in tab.problems]
        assert not problems, problems


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
