"""Compares the phase forecast with its peers, and rewrites its table in validation/README.md.

Run `python -m benchmarks.phase`, with the extra `peers` installed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from itertools import permutations

import numpy as np
from scipy import signal

from benchmarks import data
from benchmarks.pages import fill, table
from benchmarks.phase_peers import LONGEST_WINDOW_CYCLES, PEERS, Edges, echt
from streampac.arrays import Complexes, Floats, Ints
from streampac.pipeline.triggers.forecaster import Forecaster, Ticker
from streampac.pipeline.triggers.phase_model import make_design
from streampac.settings import Band
from streampac.stream import Chunk

_MOMENTS = 1000


@dataclass(frozen=True)
class Trial:
    """A recording at the forecaster's rate, and its estimates at evenly spread moments."""

    ticks: Floats
    band: Edges
    moments: Ints
    times_s: Floats
    ours: Complexes


def recordings() -> Iterator[tuple[str, Floats, float, Band]]:
    for rat in data.rat_recordings():
        if rat.name != "lfpHFO":
            yield rat.name, rat.samples[: 230 * rat.fs_hz], rat.fs_hz, Band(6, 10)
    people = {"rest": Band(8, 13), "sharp_beta": Band(13, 30), "sleep": Band(0.5, 1.5)}
    for name, band in people.items():
        stored = np.load(data.SHARED / f"data/people/{name}.npz")
        yield name, stored["data"].astype(float), float(stored["fs"]), band


def forecast(samples: Floats, fs_hz: float, band: Band) -> Trial:
    """Ours runs through the recording once, as it would live, with nothing tuned."""
    design = make_design(band, fs_hz)
    forecaster = Forecaster(design)
    chunk = Chunk(samples[None], np.arange(samples.size) / fs_hz)
    ticks = np.array(Ticker([0], fs_hz, design.factor).push(chunk))
    ours = np.zeros(len(ticks), complex)
    for index, (value, time_s, state) in enumerate(ticks.tolist()):
        if found := forecaster.step(value, time_s, int(state)):
            ours[index] = found.near * forecaster.is_ready
    margin = round(LONGEST_WINDOW_CYCLES * design.cycle)
    ready = np.flatnonzero(ours[:-margin])
    moments = ready[np.linspace(0, ready.size - 1, _MOMENTS).astype(int)]
    edges = band.low_hz * design.tick_s, band.high_hz * design.tick_s
    return Trial(ticks[:, 0], edges, moments, ticks[moments, 1], ours[moments])


def truths(samples: Floats, fs_hz: float, band: Band) -> dict[str, Complexes]:
    """The analytic signal in hindsight, three ways. Ours learns from the first alone."""
    samples = samples - samples.mean()
    butterworth = signal.butter(2, band, "band", fs=fs_hz, output="sos")
    fir = signal.firwin(int(3 * fs_hz / band.low_hz) | 1, band, pass_zero=False, fs=fs_hz)
    sd_hz = (band.high_hz - band.low_hz) / 2.355
    gaussian = np.exp(
        -(((np.fft.fftfreq(samples.size, 1 / fs_hz) - band.centre_hz) / sd_hz) ** 2) / 2
    )
    return {
        "Butterworth": signal.hilbert(signal.sosfiltfilt(butterworth, samples)),
        "FIR": signal.hilbert(signal.fftconvolve(samples, fir, "same")),
        "Morlet": np.fft.ifft(np.fft.fft(samples) * gaussian),
    }


def gates(trial: Trial) -> list[Floats]:
    """What a peer may choose its moments by: the band's recent power, or any ecHT's amplitude."""
    band = signal.butter(1, trial.band, "band", fs=1, output="sos")
    power = signal.sosfilt(band, trial.ticks - trial.ticks[0]) ** 2
    lengths = [round(2 * cycles / sum(trial.band)) for cycles in (0.5, 1, 3)]
    recent = [np.convolve(power, np.ones(length))[trial.moments] for length in lengths]
    return recent + [np.abs(each) for each in echt(trial.ticks, trial.moments, trial.band)]


def deviations(estimates: list[Complexes], truth: Complexes, by: list[Floats]) -> str:
    """The circular deviation at all moments, and at the half that a gate favours."""
    errors = np.exp(1j * np.angle(truth * np.conj(estimates)))
    gated = np.concatenate([errors * (gate > np.median(gate)) for gate in by])
    return " / ".join(f"{_tuned_deviation(each):.1f}" for each in (errors, gated))


def _tuned_deviation(errors: Complexes) -> float:
    """A row a setting, with 0 where it does not fire. Odd and even moments tune each other."""
    tested = []
    for tuning, test in permutations((errors[:, ::2], errors[:, 1::2])):
        means = tuning.sum(axis=1) / np.count_nonzero(tuning, axis=1)
        best = np.abs(means).argmax()
        tested.append(test[best][test[best] != 0] * np.exp(-1j * np.angle(means[best])))
    return float(np.degrees(np.sqrt(-2 * np.log(abs(np.concatenate(tested).mean())))))


def rows() -> Iterator[list[str]]:
    for name, samples, fs_hz, band in recordings():
        trial = forecast(samples, fs_hz, band)
        peers = [list(peer(trial.ticks, trial.moments, trial.band)) for peer in PEERS.values()]
        by = gates(trial)
        for kind, analytic in truths(samples, fs_hz, band).items():
            truth = analytic[np.round(trial.times_s * fs_hz).astype(int)]
            ours = deviations([trial.ours], truth, [np.abs(trial.ours)])
            yield [f"`{name}`, {band} Hz", kind, ours, *(deviations(p, truth, by) for p in peers)]


def main() -> None:
    measured = table(["Recording", "Truth", "streampac", *PEERS], rows())
    versions = ", ".join(f"{name} {version(name)}" for name in ("meegkit", "EEGPhasePy"))
    fill("phase", f"{measured}\n\nWith {versions}.")


if __name__ == "__main__":
    main()
