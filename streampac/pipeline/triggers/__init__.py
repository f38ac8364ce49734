"""Triggers at a phase of the slow wave. Start at `decider`, which uses the other modules."""
