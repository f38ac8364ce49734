"""Stimuli at a chosen slow phase: the forecast, the decision, and where each one landed."""
