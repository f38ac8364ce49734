import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.soak import Findings
from tests.support.mosquitto import find_program

SOUND = Findings(
    expected_hops=3,
    restarts=[0],
    faults=[(3000, 3100)],
    usable={4999: 0.98},
    n_coupled=1,
    is_valid={4999: True, 5249: True},
    status={"published": 2, "invalid": 0, "skipped": 1},
    seqs=[0, 1],
    heard_at_restarts=[1],
    memory_mb=[200, 250, 250, 251],
    exit_status=0,
)


def test_a_short_soak_finds_no_violation():
    find_program("mosquitto")
    command = [
        sys.executable,
        "-m",
        "benchmarks.soak",
        "--minutes=1.5",
        "--channels=4",
        "--speed=10",
    ]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "322 hops sent" in done.stdout


@pytest.mark.parametrize(
    ("change", "violation"),
    [
        ({"expected_hops": 4}, "do not add up"),
        ({"restarts": [0, 5100]}, "span the restarts"),
        ({"usable": {4999: 0.99}}, "taken for signal"),
        ({"n_coupled": 0}, "cost more"),
        ({"is_valid": {4999: True}}, "unlike the counters"),
        ({"seqs": [0, 0]}, "repeated"),
        ({"heard_at_restarts": [2]}, "did not resume"),
        ({"memory_mb": [200, 250, 270, 290]}, "memory grew"),
    ],
)
def test_each_violation_is_noticed(change, violation):
    (found,) = replace(SOUND, **change).violations(n_channels=32)
    assert violation in found
