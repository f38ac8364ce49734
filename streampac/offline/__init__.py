"""Work on stored recordings, at full speed: `analyze`, `calibrate` and `export`."""
