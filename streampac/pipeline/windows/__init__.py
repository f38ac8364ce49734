"""From chunks of any size to windows: the ring buffer, the hop clock and the timestamps."""
