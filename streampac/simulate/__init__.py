"""Signals whose coupling is known by construction."""

from streampac.simulate.recordings import (
    KINDS,
    Simulation,
    TrueCoupling,
    demo_recording,
    simulate,
    write_simulation,
)

__all__ = ["KINDS", "Simulation", "TrueCoupling", "demo_recording", "simulate", "write_simulation"]
