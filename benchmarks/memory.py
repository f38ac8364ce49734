"""Whether the monitor's memory grows, in an hour of signal at twenty times real time."""

import numpy as np

from benchmarks.processes import scratch
from benchmarks.service import monitored


def measure() -> dict[str, str]:
    with scratch() as folder:
        sizes_mb = monitored(folder, 64, 1000, speed=20).memory_mb
    _, early, _, late = (np.median(part) for part in np.array_split(sizes_mb, 4))
    return {
        "memory": f"Over an hour of 64 channels at 20 times real time, memory peaks at "
        f"{max(sizes_mb):.0f} MB, and changes by {late - early:+.1f} MB from the second quarter "
        "to the last."
    }
