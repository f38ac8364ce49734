"""A stored recording, played as a live stream."""
