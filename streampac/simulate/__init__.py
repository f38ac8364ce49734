"""Signals whose coupling is known by construction."""

from streampac.simulate.demo import demo_recording
from streampac.simulate.generate import KINDS, Simulation, TrueCoupling, simulate
from streampac.simulate.write import write_simulation

__all__ = ["KINDS", "Simulation", "TrueCoupling", "demo_recording", "simulate", "write_simulation"]
