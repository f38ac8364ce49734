"""What each rule of a verdict buys: a signal that it is there for, with the rule and without."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
from scipy import signal

from benchmarks.data import person
from benchmarks.pages import table
from benchmarks.validation.cohort import cases
from benchmarks.validation.trials import FS_HZ, called, cut, draw, gathered, percent, run, unrelated
from streampac.arrays import Complexes, Floats
from streampac.coupling import blink_fading, decision, target_fit, waveform
from streampac.pipeline.evidence import estimate

Measure = Callable[[], float]


def ablation() -> str:
    rows = []
    for rule, (without, case, measure) in rules().items():
        with without:
            ablated = measure()
        rows.append([rule, case, percent(measure()), percent(ablated)])
    return table(["Rule", "Signal", "`coupled` with it", "Without"], rows)


def rules() -> dict[str, tuple[Any, str, Measure]]:
    """For each rule a patch that turns it off, a signal's name, and its share of `coupled`."""
    bursts = person("seeg_trials")
    sleeper = person("sleep_3", "cohort")
    return {
        "Fading blinks": (
            mock.patch.object(blink_fading, "can_imitate", return_value=False),
            *_of_cohort("Headset: blinks alone"),
        ),
        "Empty band": (
            _in_the_fit("is_empty", lambda *_: False),
            *_of_cohort("Rest, 9-12x96-200: filtered out"),
        ),
        "Noise within the slow band": (
            _in_the_fit("target_p", lambda p, *given: p(*given[:-1], 0.0)),
            "An unrelated rhythm, windows",
            _in_windows(unrelated(200, 5), FS_HZ, "6-7x55-60"),
        ),
        "Waveform: locked harmonics": (
            _with_term(waveform.LOCKED, lambda _: 0),
            "`sharp-edge`, windows",
            _in_windows(draw("sharp-edge", 200, 5), FS_HZ, "6-8x30-55"),
        ),
        "Waveform: transients": (
            _with_term(waveform.AGREEMENT, lambda _: 0),
            "Irregular spikes, windows",
            _in_windows(_irregular_spikes(), FS_HZ, "6-8x55-90"),
        ),
        "Transients must recur": (
            _with_term(waveform.AGREEMENT_CHANCE, lambda _: 0),
            "`seeg_trials`, windows (true)",
            _in_windows(cut(bursts["data"], 5 * int(bursts["fs"])), bursts["fs"], "8-12x75-105"),
        ),
        "Transients must be at the coupling's phase": (
            _with_term(waveform.TIMING, _at_the_couplings_phase),
            *_of_cohort("Headset: coupling between blinks"),
        ),
        "What is left must be significant": (
            _wrapped(decision, "is_harmonic", lambda test, most, x, *p: test(most, 0 * x, *p)),
            "`sleep_3`, with a heartbeat",
            _in_evidence(sleeper["data"], sleeper["fs"], "0.4-1.5x11-16", preset="sleep"),
        ),
        "Sidebands": (
            _in_the_fit("is_one_sided", lambda *_: False),
            "A sideband of `one-band`, windows",
            _in_windows(draw("one-band", 200, 5), FS_HZ, "6-7x62-67"),
        ),
        "Sidebands allow for the spectrum's slope": (
            _in_the_fit("band_powers", lambda find, *given: np.take(find(*given), [0, 0, 0, 3])),
            *_of_cohort("Rest, 8-12x30-45: coupling, broadband"),
        ),
        "Odd stretches are left out": (
            _in_the_evidence("choose_stretches", lambda pick, *kept: pick(*kept[:2], False)),
            "Weak coupling, a fifth of it replaced by spikes (true)",
            _in_evidence(_interrupted(), FS_HZ, "6-8x35-90"),
        ),
    }


def _wrapped(module: object, name: str, wrapper: Callable[..., Any]) -> Any:
    """The wrapper is given the function that it stands in for, and then its arguments."""
    original = getattr(module, name)
    return mock.patch.object(module, name, lambda *given: wrapper(original, *given))


@contextmanager
def _in_the_fit(name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """A compiled kernel would not see the patch, so `fit_rows` runs as plain Python."""
    plain = inspect.unwrap(target_fit.fit_rows)
    with mock.patch.object(target_fit, "fit_rows", plain), _wrapped(target_fit, name, wrapper):
        yield


@contextmanager
def _in_the_evidence(name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Likewise for `weigh_rows`."""
    plain = inspect.unwrap(estimate.weigh_rows)
    with mock.patch.object(estimate, "weigh_rows", plain), _wrapped(estimate, name, wrapper):
        yield


@contextmanager
def _with_term(term: int, value: Callable[[Complexes], Any]) -> Iterator[None]:
    def explains(original: Callable[[Complexes], Any], sums: Complexes) -> Any:
        changed = sums.copy()
        changed[:, term] = value(sums)
        return original(changed)

    def explain(_: object, sums: Complexes) -> Any:
        return [each[0] for each in waveform.explains(sums[None])]

    with _wrapped(waveform, "explains", explains), _in_the_evidence("explain", explain):
        yield


def _at_the_couplings_phase(sums: Complexes) -> Complexes:
    direction = np.exp(1j * np.angle(sums[:, waveform.COUPLING]))
    return np.asarray(sums[:, waveform.MATCH] * direction)


def _irregular_spikes() -> Floats:
    rng, noise = np.random.default_rng(0), draw("noise", 200, 5)
    spikes = np.zeros(2 * noise.size)
    spikes[np.cumsum(rng.normal(FS_HZ / 7, 14, 8000)).astype(int)] = 1
    wave = np.convolve(spikes[: noise.size], signal.windows.gaussian(21, 2), "same")
    return np.asarray(wave.reshape(noise.shape) + 0.05 * noise / noise.std())


def _interrupted() -> Floats:
    rows = draw("linear", 20, 120, mi=0.06, slow_hz="6-8", fast_hz="35-90")
    spikes = draw("spike-train", 20, 24)
    rows[:, : spikes.shape[1]] = signal.detrend(spikes) * rows.std() / spikes.std()
    return rows


def _of_cohort(name: str) -> tuple[str, Measure]:
    return name, _in_evidence(*cases()[name])


def _in_windows(windows: Floats, fs_hz: Any, target: str) -> Measure:
    return lambda: called(run(windows, float(fs_hz), target, map=False))


def _in_evidence(rows: Floats, fs_hz: Any, target: str, **settings: Any) -> Measure:
    def measure() -> float:
        found = gathered(np.atleast_2d(rows), float(fs_hz), target, **settings)
        return float(np.mean([each.verdict == "coupled" for each in found]))

    return measure
