"""Evidence: what many windows add up to, over a horizon, a recording or a condition."""
