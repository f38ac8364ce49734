"""Whole test recordings with their true coupling: each kind by name, the demo, and their files."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from io import BufferedWriter
from pathlib import Path
from typing import Any

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError, listing, unknown
from streampac.settings import Band
from streampac.settings.fields import parse_band
from streampac.simulate import signals
from streampac.simulate.signals import Clean, Rhythms

_MAX_BUILT_SAMPLES = 20_000_000
"""In one channel, at the finer rate at which it is built."""
_FORMATS = (".npy", ".npz", ".csv", ".edf", ".mat")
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
_AT_THE_PEAK = {"phase_deg": 0, "delay_s": 0}

KINDS: dict[str, tuple[Callable[..., Clean], dict[str, Any]]] = {
    "linear": (signals.linear, {"slow_hz": 7, "fast_hz": 65, "mi": 0.4, **_AT_THE_PEAK}),
    "biphasic": (signals.linear, {"slow_hz": 10, "fast_hz": 75, "mi": 1.5, **_AT_THE_PEAK}),
    "sigmoid": (signals.sigmoid, {"slow_hz": 7, "fast_hz": 63, "delay_s": 0}),
    "one-band": (signals.sigmoid, {"slow_hz": "6-7", "fast_hz": "55-60", "delay_s": 0.016}),
    "two-bands": (signals.two_bands, {}),
    "van-der-pol": (signals.van_der_pol, {"slow_hz": 10, "fast_hz": 55, "mi": 0.4, "delay_s": 0}),
    "neural-mass": (signals.neural_mass, {"bursts": "peak"}),
    "non-sinusoidal": (signals.non_sinusoidal, {"slow_hz": 7}),
    "sawtooth": (signals.sawtooth, {"slow_hz": 7}),
    "sharp-edge": (signals.sharp_edge, {"slow_hz": 7}),
    "spike-train": (signals.spike_train, {"slow_hz": 5}),
    "noise": (signals.noise, {}),
}
"""Each kind's simulator, and its options with their defaults."""

# The demo shows detection and rejection within one minute, and loops without a seam.
_DEMO_HZ = 500.0
_DEMO_S = 60.0
_DEMO_SNR = 4.0
_RAMP_S = 0.5
_THETA_HZ = Band(7, 7)
_GAMMA_SIZE = 0.3
_GAMMA_HZ = {"switching": Band(54, 58), "steady": Band(64, 68), "uncoupled": Band(54, 58)}
_DEMO_LABELS = ("switching", "steady", "sawtooth", "uncoupled")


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
    """A test signal, with the coupling that was put into it.

    Attributes
    ----------
    samples
        An array of shape (channels, n).
    fs_hz, labels
        The sampling rate, and the channels' names.
    couplings
        The true coupling. A channel that is not named here has none.
    """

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
            couplings.append(TrueCoupling(label, *each, start_s=0.0, stop_s=duration_s))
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
    most = min(
        _MAX_BUILT_SAMPLES / signals.oversampling(fs_hz), limits.MAX_WINDOW_SAMPLES / n_channels
    )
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


_DEMO_COUPLINGS = (
    TrueCoupling("switching", _THETA_HZ, _GAMMA_HZ["switching"], 0.45, 180.0, 0.0, 20.0),
    TrueCoupling("switching", _THETA_HZ, _GAMMA_HZ["switching"], 0.45, 45.0, 30.0, 50.0),
    TrueCoupling("steady", _THETA_HZ, _GAMMA_HZ["steady"], 0.35, -90.0, 0.0, _DEMO_S),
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
    rhythms = Rhythms(round(_DEMO_S * _DEMO_HZ), _DEMO_HZ, seed)
    channels = []
    for label in _DEMO_LABELS:
        if label == "sawtooth":
            clean = signals.sawtooth(rhythms, slow_hz=_THETA_HZ).samples
        else:
            theta = np.exp(1j * rhythms.wandering_phase(_THETA_HZ.centre_hz))
            gain = np.ones(theta.size)
            for coupling in (each for each in _DEMO_COUPLINGS if each.channel == label):
                swing = signals.linear_gain(theta, coupling.mi, coupling.phase_deg) - 1
                gain += swing * _switch(rhythms.times_s, coupling)
            clean = theta.real + _GAMMA_SIZE * gain * rhythms.rhythm(_GAMMA_HZ[label]).real
        channels.append(rhythms.record(clean, _DEMO_SNR))
    return Simulation(np.array(channels), _DEMO_HZ, _DEMO_LABELS, _DEMO_COUPLINGS)


def _switch(times_s: Floats, coupling: TrueCoupling) -> Floats:
    """1 while the coupling lasts, with a ramp before and after that wraps round the loop."""
    middle_s = (coupling.start_s + coupling.stop_s) / 2
    away_s = np.abs((times_s - middle_s + _DEMO_S / 2) % _DEMO_S - _DEMO_S / 2)
    return np.clip(1 - (away_s - (coupling.stop_s - middle_s)) / _RAMP_S, 0, 1)


def write_simulation(simulation: Simulation, path: str | Path) -> None:
    """Save a simulation. An existing file is never overwritten.

    Parameters
    ----------
    simulation
        What `simulate` or `demo_recording` gave.
    path
        It ends in .npz, .npy, .csv, .edf or .mat. All but .npy hold the rate and the labels.
    """
    path = Path(path)
    if path.suffix.lower() not in _FORMATS:
        raise unknown("format for simulations", path.suffix, _FORMATS)
    try:
        file = path.open("xb")
        try:
            with file:
                _write(simulation, file, path.suffix.lower())
        except BaseException:  # Leave a whole file or none.
            path.unlink()
            raise
    except FileExistsError:
        raise StreampacError(
            f"{path} exists, and simulate never overwrites. Remove it, or choose another --out."
        ) from None
    except OSError as error:
        raise StreampacError(
            f"Cannot write {path}: {error.strerror}. Choose another --out."
        ) from None


def _write(simulation: Simulation, file: BufferedWriter, suffix: str) -> None:
    samples, fs_hz, labels = simulation.samples, simulation.fs_hz, simulation.labels
    match suffix:
        case ".npy":
            np.save(file, samples)
        case ".npz":
            np.savez(file, samples=samples, fs=fs_hz, labels=labels)
        case ".mat":
            from scipy.io import savemat

            savemat(file, {"samples": samples, "fs": fs_hz, "labels": np.array(labels, object)})
        case ".csv":
            rows = np.column_stack([np.arange(samples.shape[1]) / fs_hz, samples.T])
            formats, header = ["%.12g", *["%.6g"] * len(labels)], ",".join(["time_s", *labels])
            np.savetxt(file, rows, formats, delimiter=",", header=header, comments="")
        case ".edf":
            from edfio import Edf, EdfSignal

            if fs_hz % 1 or samples.shape[1] % fs_hz:
                raise StreampacError(
                    "EDF needs a whole number of seconds and of hertz. Round them, or write .npz."
                )
            channels = zip(labels, samples, strict=True)
            Edf([EdfSignal(row, fs_hz, label=label) for label, row in channels]).write(file)
