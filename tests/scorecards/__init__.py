"""Groups of checks on `streampac analyze`. Each takes a seed; tests/test_scorecard.py runs them."""
