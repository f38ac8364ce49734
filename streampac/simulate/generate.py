"""`simulate`: each kind of signal by its name, with the coupling that was put into it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError, listing, unknown
from streampac.settings import Band
from streampac.settings.fields import parse_band
from streampac.simulate import oscillators, signals
from streampac.simulate.signals import Clean, Rhythms, oversampling

_MAX_BUILT_SAMPLES = 20_000_000
"""In one channel, at the finer rate at which it is built."""
_RANGES = {
    "duration_s": (limits.MIN_WINDOW_S, math.inf),
    "fs_hz": (10, limits.MAX_RATE_HZ),
    "snr": (0.001, math.inf),
    "seed": (0, math.inf),
    "n_channels": (1, limits.MAX_CHANNELS),
    "mi": (0, 100),
    "phase_deg": (-360, 360),
    "delay_s": (-1, 1),
}

KINDS: dict[str, tuple[Callable[..., Clean], dict[str, Any]]] = {
    "linear": (
        signals.linear,
        {"slow_hz": 7, "fast_hz": 65, "mi": 0.4, "phase_deg": 0, "delay_s": 0},
    ),
    "biphasic": (
        signals.linear,
        {"slow_hz": 10, "fast_hz": 75, "mi": 1.5, "phase_deg": 0, "delay_s": 0},
    ),
    "sigmoid": (signals.sigmoid, {"slow_hz": 7, "fast_hz": 63, "delay_s": 0}),
    "one-band": (signals.sigmoid, {"slow_hz": "6-7", "fast_hz": "55-60", "delay_s": 0.016}),
    "two-bands": (signals.two_bands, {}),
    "van-der-pol": (
        oscillators.van_der_pol,
        {"slow_hz": 10, "fast_hz": 55, "mi": 0.4, "delay_s": 0},
    ),
    "neural-mass": (oscillators.neural_mass, {"bursts": "peak"}),
    "non-sinusoidal": (signals.non_sinusoidal, {"slow_hz": 7}),
    "sawtooth": (signals.sawtooth, {"slow_hz": 7}),
    "sharp-edge": (signals.sharp_edge, {"slow_hz": 7}),
    "spike-train": (signals.spike_train, {"slow_hz": 5}),
    "noise": (signals.noise, {}),
}
"""Each kind's simulator, and its options with their defaults."""


@dataclass(frozen=True)
class TrueCoupling:
    """One modulation of a fast rhythm by a slow one, as it is before noise is added."""

    channel: str
    slow_hz: Band
    fast_hz: Band
    mi: float
    """The sidebands' size relative to the carrier: half the depth of the modulation."""
    phase_deg: float
    """Slow phase at which fast amplitude peaks: 0 at the peak, 90 falling, ±180 at the trough."""
    start_s: float
    stop_s: float

    def __str__(self) -> str:
        return (
            f"{self.slow_hz}x{self.fast_hz} Hz, MI {self.mi:.2f} at {round(self.phase_deg)} deg, "
            f"{self.start_s:g}-{self.stop_s:g} s"
        )


@dataclass(frozen=True)
class Simulation:
    """Samples of shape (channels, n). A channel that is not in `couplings` has none."""

    samples: Floats
    fs_hz: float
    labels: tuple[str, ...]
    couplings: tuple[TrueCoupling, ...]

    def describe(self) -> list[str]:
        """The true coupling in words, one line for each channel."""
        lines = []
        for label in self.labels:
            found = [str(coupling) for coupling in self.couplings if coupling.channel == label]
            lines.append(f"{label}: {'; '.join(found) or 'no coupling'}")
        return lines


def simulate(
    kind: str,
    *,
    duration_s: float = 10.0,
    fs_hz: float = 1000.0,
    snr: float = 3.0,
    seed: int = 0,
    n_channels: int = 1,
    **options: Any,
) -> Simulation:
    """Make a test signal in pink noise, whose coupling is known.

    Parameters
    ----------
    kind
        One of `KINDS`, such as "linear" or "sawtooth".
    duration_s, fs_hz
        Its length and its sampling rate.
    snr
        The signal's standard deviation over that of the noise. It may be infinite.
    seed
        The same seed gives the same signal.
    n_channels
        Channels are independent draws.
    **options
        Those that the kind takes: `slow_hz` and `fast_hz` (a tone such as `7`, or a band such as
        `(6, 7)` or `"6-7"`), `mi`, `phase_deg`, `delay_s` and `bursts`.

    Returns
    -------
    Simulation
        The samples, of shape (channels, n), with the true coupling.
    """
    if kind not in KINDS:
        raise unknown("kind of signal", kind, KINDS)
    simulator, defaults = KINDS[kind]
    options = _with_defaults(kind, defaults, options)
    _check_ranges(
        duration_s=duration_s, fs_hz=fs_hz, snr=snr, seed=seed, n_channels=n_channels, **options
    )
    _check_size(duration_s, fs_hz, n_channels)
    if "slow_hz" in options:
        _check_bands(options["slow_hz"], options.get("fast_hz"), fs_hz, duration_s)

    labels = tuple(f"ch{row + 1}" for row in range(n_channels))
    samples = np.empty((n_channels, round(duration_s * fs_hz)))
    couplings = []
    for row, label in enumerate(labels):
        rhythms = Rhythms(samples.shape[1], fs_hz, [seed, row])
        clean = simulator(rhythms, **options)
        samples[row] = rhythms.record(clean.samples, snr)
        for each in clean.modulations:
            _check_bands(each.slow_hz, each.fast_hz, fs_hz, duration_s)
            couplings.append(TrueCoupling(label, **vars(each), start_s=0.0, stop_s=duration_s))
    return Simulation(samples, float(fs_hz), labels, tuple(couplings))


def _with_defaults(kind: str, defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    if foreign := sorted(given.keys() - defaults.keys()):
        raise StreampacError(
            f"The {kind} signal takes no {listing(foreign)}. "
            f"Its own options: {listing(defaults) or 'none'}."
        )
    options = defaults | given
    for name in options.keys() & {"slow_hz", "fast_hz"}:
        try:
            options[name] = parse_band(options[name])
        except ValueError as error:
            raise StreampacError(f"{name} cannot be {options[name]!r}: {error}.") from None
    return options


def _check_ranges(**values: Any) -> None:
    for name, (low, high) in _RANGES.items():
        if not low <= values.get(name, low) <= high:
            allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise StreampacError(f"{name} cannot be {values[name]:g}: choose a value {allowed}.")


def _check_size(duration_s: float, fs_hz: float, n_channels: int) -> None:
    most = min(_MAX_BUILT_SAMPLES / oversampling(fs_hz), limits.MAX_WINDOW_SAMPLES / n_channels)
    if duration_s * fs_hz > most:
        raise StreampacError(
            f"{duration_s:g} s is too long to simulate: at this rate and number of channels the "
            f"limit is {math.floor(most / fs_hz)} s. Make it shorter, and replay it with --loop."
        )


def _check_bands(slow: Band, fast: Band | None, fs_hz: float, duration_s: float) -> None:
    if slow.low_hz * duration_s < 1:
        raise StreampacError(
            f"{duration_s:g} s is less than one cycle of {slow.low_hz:g} Hz. Simulate for longer."
        )
    if fast and fast.low_hz <= slow.high_hz:
        raise StreampacError(
            f"The fast rhythm, {fast} Hz, is not above the slow one, {slow} Hz. Change either."
        )
    top_hz = slow.high_hz + (fast.high_hz if fast else 0)
    if top_hz >= fs_hz / 2:
        raise StreampacError(
            f"This signal reaches {top_hz:g} Hz, which a rate of {fs_hz:g} Hz cannot carry. "
            f"Use a rate above {2 * top_hz:g} Hz."
        )
