"""The formats that a session leaves on disk: baselines and runs."""
