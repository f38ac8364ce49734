"""The demo's recording: one minute that shows detection and rejection, and loops without a seam."""

import numpy as np

from streampac.arrays import Floats
from streampac.settings import Band
from streampac.simulate.generate import Simulation, TrueCoupling
from streampac.simulate.signals import Rhythms, linear_gain, sawtooth

_FS_HZ = 500.0
_DURATION_S = 60.0
_SNR = 4.0
_RAMP_S = 0.5
_THETA_HZ = Band(7, 7)
_GAMMA_SIZE = 0.3
_GAMMA_HZ = {"switching": Band(54, 58), "steady": Band(64, 68), "uncoupled": Band(54, 58)}
_LABELS = ("switching", "steady", "sawtooth", "uncoupled")
_COUPLINGS = (
    TrueCoupling("switching", _THETA_HZ, _GAMMA_HZ["switching"], 0.45, 180.0, 0.0, 20.0),
    TrueCoupling("switching", _THETA_HZ, _GAMMA_HZ["switching"], 0.45, 45.0, 30.0, 50.0),
    TrueCoupling("steady", _THETA_HZ, _GAMMA_HZ["steady"], 0.35, -90.0, 0.0, _DURATION_S),
)


def demo_recording(seed: int = 0) -> Simulation:
    """Make the minute that `streampac demo` plays.

    Parameters
    ----------
    seed
        The same seed gives the same signal.

    Returns
    -------
    Simulation
        Four channels: coupling that switches and turns, steady coupling, a sawtooth, and none.
    """
    rhythms = Rhythms(round(_DURATION_S * _FS_HZ), _FS_HZ, seed)
    channels = []
    for label in _LABELS:
        if label == "sawtooth":
            clean = sawtooth(rhythms, slow_hz=_THETA_HZ).samples
        else:
            theta = np.exp(1j * rhythms.wandering_phase(_THETA_HZ.centre_hz))
            gain = np.ones(theta.size)
            for coupling in (each for each in _COUPLINGS if each.channel == label):
                swing = linear_gain(theta, coupling.mi, coupling.phase_deg) - 1
                gain += swing * _switch(rhythms.times_s, coupling)
            clean = theta.real + _GAMMA_SIZE * gain * rhythms.rhythm(_GAMMA_HZ[label]).real
        channels.append(rhythms.record(clean, _SNR))
    return Simulation(np.array(channels), _FS_HZ, _LABELS, _COUPLINGS)


def _switch(times_s: Floats, coupling: TrueCoupling) -> Floats:
    """1 while the coupling lasts, with a ramp before and after that wraps round the loop."""
    middle_s = (coupling.start_s + coupling.stop_s) / 2
    away_s = np.abs((times_s - middle_s + _DURATION_S / 2) % _DURATION_S - _DURATION_S / 2)
    return np.clip(1 - (away_s - (coupling.stop_s - middle_s)) / _RAMP_S, 0, 1)
