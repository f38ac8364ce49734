"""Whether the monitor's memory grows, in an hour of signal at twenty times real time."""

from benchmarks.processes import scratch
from benchmarks.service import monitored


def measure() -> dict[str, str]:
    with scratch() as folder:
        run = monitored(folder, 64, 1000, run_s=3600 / 20, replay_flags=("--speed", 20))
    return {
        "memory": f"Over an hour of 64 channels at 20 times real time, memory peaks at "
        f"{max(run.memory_mb):.0f} MB, and changes by {run.growth_mb():+.1f} MB from the second "
        "quarter to the last."
    }
