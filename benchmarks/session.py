"""A session by the clock: triggers, feedback, recording and an open dashboard, behind jitter.

    python -m benchmarks.session [--minutes 60]

Afterwards the recorded run is analysed again, which takes a few minutes for an hour. It exits with
status 1 if anything fell short. It needs Chromium, and keeps all traffic on this machine.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np

from benchmarks.processes import scratch
from benchmarks.service import TRIGGERS, monitored
from benchmarks.soak import MOST_GROWTH_MB
from streampac.offline.runs import RecordedRun
from streampac.settings import Settings
from streampac.stored.runs import Run

_SENDER = "--chunk", 0.032, "--jitter", 0.01
"""As an amplifier on Bluetooth."""
_FEEDBACK = """
[feedback]
target = "t"
baseline = 20
reward_rate = 0.4
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=60, help="(default: 60)")
    minutes = parser.parse_args().minutes
    if not 0.25 <= minutes <= 240:
        parser.error("give 0.25 to 240 minutes")
    with scratch() as folder:
        (folder / "session.toml").write_text(TRIGGERS + _FEEDBACK)
        flags = "--config", str(folder / "session.toml"), "--record", str(folder / "run")
        run = monitored(
            folder, 8, 1000, *flags, browser=True, run_s=60 * minutes, replay_flags=_SENDER
        )
        print(f"Load: {run.load()}; {run.status['invalid']} hops invalid")
        print(f"Memory: {run.growth_mb():+.1f} MB from the second quarter to the last")
        print(f"Sample to subscriber: {run.latency()}")
        print(f"Triggers' receipt: {run.punctuality() if run.trigger_errors_ms else 'none came'}")
        print(f"Clock: {run.status.get('clock')}; outputs: {run.status['outputs']}", flush=True)
        n_updates, n_differing, errors_deg = _analysed_again(folder / "run")
    print(f"Analysed again: {n_differing} of {n_updates} updates differ")
    if errors_deg:
        print(f"Inferred landings: median {np.median(errors_deg):.0f} degrees from their aim")

    triggers = run.status["triggers"]
    checks = {
        "over 1% of the hops were skipped": run.status["skipped"] <= 0.01 * run.status["published"],
        "under 90% of the triggers were sent": triggers["sent"] > 9 * triggers["dropped"],
        f"memory grew by more than {MOST_GROWTH_MB} MB": run.growth_mb() <= MOST_GROWTH_MB,
        "the dashboard's page froze": run.is_page_live,
        "the run does not give its live updates again": n_updates > 0 and n_differing == 0,
        f"the monitor exited with status {run.exit_status}": run.exit_status == 0,
    }
    for violation in (text for text, holds in checks.items() if not holds):
        print(f"Violation: {violation}.")
    sys.exit(0 if all(checks.values()) else 1)


def _analysed_again(folder: Path) -> tuple[int, int, list[float]]:
    """How many updates there are, how many come out otherwise, and each landing's error."""
    again = (update for step in RecordedRun(folder, Settings()).steps() for update in step.updates)
    n_updates, n_differing, errors_deg = 0, 0, []
    for live, update in itertools.zip_longest(Run(folder).updates(), again):
        n_updates, n_differing = n_updates + 1, n_differing + (live != update)
        for landing in live.landings if live else ():
            errors_deg.append(abs((landing.landed_deg - landing.phase_deg + 180) % 360 - 180))
    return n_updates, n_differing, errors_deg


if __name__ == "__main__":
    main()
