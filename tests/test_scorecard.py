"""The scorecards: `streampac analyze` on clean signals with known answers, and on a lab's."""

import shlex
import subprocess
import sys

import pytest

from tests.support.processes import STREAMPAC


@pytest.mark.parametrize(
    ("script", "groups", "n_checks"),
    [
        ("scorecard.py", "", 76),
        ("lab.py", "interruptions rewards", 25),
        ("lab.py", "evidence people", 23),
        ("lab.py", "triggers", 17),
    ],
)
def test_every_check_holds(shared, script, groups, n_checks):
    call = [sys.executable, "-B", shared / "scorecard" / script, *groups.split()]
    done = subprocess.run(
        [*call, "--command", shlex.join(STREAMPAC)], capture_output=True, text=True
    )
    assert f"{n_checks} of {n_checks} hold" in done.stdout, done.stdout + done.stderr
