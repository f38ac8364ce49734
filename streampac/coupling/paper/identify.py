"""Algorithms 1 and 2: a linear scan of the grid, then second-order models for what it keeps."""

import functools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, compress, groupby

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.coupling.paper.model import (
    FAST,
    SLOW,
    Factor,
    Input,
    PairModel,
    Term,
    canonical_form,
    cluster,
    term_name,
)
from streampac.narx.filters import band_pass, resample
from streampac.narx.iterative import Fit, best_fit
from streampac.narx.lags import Lags

_log = logging.getLogger(__name__)

FAST_HALF_WIDTH_HZ = 0.5
_RATE_STEP_HZ = 250.0
_CLUSTERS = {(SLOW,), (FAST,), (SLOW, FAST)}
_MAX_LINEAR_TERMS = 8
"""The second stage's work grows with the sixth power of this. A fit threshold gives 2 to 5."""
_BLOCK_SAMPLES = 4_000_000
"""Fast inputs are filtered a block at a time, so that a long window needs little memory."""

# The threshold as a share of the signal's variance. The paper's signals have the usual share.
_LEAST_SHARE, _USUAL_SHARE, _MOST_SHARE = 2e-4, 0.007, 0.07


def top_hz(slow_hz: float, fast_hz: float, slow_bandwidth_hz: float) -> float:
    """The upper edge of the upper sideband."""
    return fast_hz + FAST_HALF_WIDTH_HZ + slow_hz + slow_bandwidth_hz / 2


def model_rate_hz(highest_hz: float) -> float:
    """The lowest multiple of the authors' 250 Hz that carries this frequency."""
    return _RATE_STEP_HZ * math.ceil(2 * highest_hz / _RATE_STEP_HZ)


@dataclass(frozen=True)
class Identifier:
    """Fits models at the rate `fs_hz`. It may run on several threads at once."""

    fs_hz: float
    slow_bandwidth_hz: float
    threshold: float
    _warned: dict[str, object] = field(default_factory=dict)

    def prepare(self, samples: Floats, fs_hz: float) -> Floats:
        """The window without its mean, at the models' rate."""
        signal = resample(samples - samples.mean(), round(samples.size * self.fs_hz / fs_hz))
        variance = signal.var()
        if variance and not _LEAST_SHARE * variance <= self.threshold <= _MOST_SHARE * variance:
            self._warn_once(
                "The paper's threshold of %g is meaningless at this signal's scale: it is in "
                "squared units, and the variance is %.3g, so %s. Try --paper-threshold %.1g.",
                self.threshold,
                variance,
                "noise passes it" if self.threshold < _USUAL_SHARE * variance else "little passes",
                _USUAL_SHARE * variance,
            )
        return signal

    def models(
        self, signal: Floats, duration_s: float, grid: Mapping[float, Sequence[float]]
    ) -> dict[tuple[float, float], PairModel]:
        """A prepared signal's models with all three clusters. `grid` has fast Hz by slow Hz."""
        # This is `self.fs_hz` unless the window is not a whole number of samples at that rate.
        fs_hz = signal.size / duration_s
        all_fast_hz = sorted(set().union(*grid.values()))
        block_size = max(1, _BLOCK_SAMPLES // signal.size)
        models = {}
        for first in range(0, len(all_fast_hz), block_size):
            lags, slows, fasts = self._inputs(signal, fs_hz, grid, all_fast_hz[first:][:block_size])
            for slow in slows:
                wanted_hz = set(grid[slow.hz])
                row = [fast for fast in fasts if fast.hz > slow.hz and fast.hz in wanted_hz]
                for fast, linear in self._scan(lags, slow, row):
                    if model := self._second_order(lags, fs_hz, slow, fast, linear):
                        models[slow.hz, fast.hz] = model
        return models

    def _inputs(
        self, signal: Floats, fs_hz: float, slow_hz: Iterable[float], fast_hz: Iterable[float]
    ) -> tuple[Lags, list[Input], list[Input]]:
        """Slow lags reach a quarter of a period, and fast ones a whole one."""
        slows = [(hz, self.slow_bandwidth_hz / 2, 4 * hz) for hz in slow_hz]
        wanted = slows + [(hz, FAST_HALF_WIDTH_HZ, hz) for hz in fast_hz]
        lags = Lags(band_pass(signal, fs_hz, [each[:2] for each in wanted]))
        amplitudes = (math.sqrt(2) * lags.rms).tolist()
        inputs = [
            Input(float(hz), band, math.ceil(self.fs_hz / reach_hz), amplitudes[band])
            for band, (hz, _, reach_hz) in enumerate(wanted, 1)
        ]
        return lags, inputs[: len(slows)], inputs[len(slows) :]

    def _scan(self, lags: Lags, slow: Input, row: list[Input]) -> Iterator[tuple[Input, Fit]]:
        """Algorithm 1: the fast inputs whose linear model may hold both inputs, with that model."""
        for _, alike in groupby(row, key=lambda fast: max(slow.n_lags, fast.n_lags)):
            fasts = list(alike)
            _, bands, n_lags, _ = zip(slow, *fasts, strict=True)
            press, mse, coefficients = lags.scan(bands, n_lags, self.threshold)
            has_slow = coefficients[:, 1 : 1 + slow.n_lags].any(axis=1)
            has_both = has_slow & coefficients[:, 1 + slow.n_lags :].any(axis=1)
            for index in (has_both | np.isnan(press)).nonzero()[0].tolist():
                fast, fit = (
                    fasts[index],
                    Fit(press[index], mse[index], coefficients[index].tolist()),
                )
                if math.isnan(fit.press):
                    candidates = _linear_terms(slow.n_lags, fast.n_lags)
                    fit = best_fit(_columns(lags, candidates, slow, fast), self.threshold)
                yield fast, fit

    def _second_order(
        self, lags: Lags, fs_hz: float, slow: Input, fast: Input, before: Fit
    ) -> PairModel | None:
        """Algorithm 2: choose among the linear terms and their products, if both inputs are in."""
        linear, _ = _chosen(_linear_terms(slow.n_lags, fast.n_lags), before)
        if not set(map(cluster, linear)) >= {(SLOW,), (FAST,)}:
            return None
        if len(linear) - 1 > _MAX_LINEAR_TERMS:
            self._warn_once(
                "Pairs whose linear model has more than %d terms are left out, as they would take "
                "minutes to fit. Raise --paper-threshold.",
                _MAX_LINEAR_TERMS,
            )
            return None
        candidates = _with_products(linear)
        after = best_fit(_columns(lags, candidates, slow, fast))
        terms, coefficients = _chosen(candidates, after)
        is_better = after.mse < before.mse and after.press < before.press
        if not (is_better and set(map(cluster, terms)) >= _CLUSTERS):
            return None
        canonical = canonical_form(terms, coefficients, slow, fast, fs_hz)
        return PairModel(tuple(map(term_name, terms)), coefficients, after.press, fs_hz, canonical)

    def _warn_once(self, message: str, *values: object) -> None:
        token = object()
        if self._warned.setdefault(message, token) is token:
            _log.warning(message, *values)


@functools.lru_cache(maxsize=256)
def _linear_terms(n_slow: int, n_fast: int) -> tuple[Term, ...]:
    """In the order in which `Lags.scan` numbers them."""
    lags = [(SLOW, n_slow), (FAST, n_fast)]
    return ((), *((Factor(source, lag + 1),) for source, count in lags for lag in range(count)))


@functools.lru_cache(maxsize=4096)
def _with_products(linear: tuple[Term, ...]) -> tuple[Term, ...]:
    return (*linear, *(a + b for a, b in combinations_with_replacement(linear[1:], 2)))


def _chosen(candidates: tuple[Term, ...], fit: Fit) -> tuple[tuple[Term, ...], tuple[float, ...]]:
    """The bias and the chosen terms, and their coefficients."""
    bias, *rest = fit.coefficients
    return ((), *compress(candidates[1:], rest)), (bias, *filter(None, rest))


def _columns(lags: Lags, terms: tuple[Term, ...], slow: Input, fast: Input) -> Floats:
    """The signal, in place of the bias, and then the other terms."""
    return lags.columns([0, slow.band, fast.band], _factors(terms), max(slow.n_lags, fast.n_lags))


@functools.lru_cache(maxsize=4096)
def _factors(terms: tuple[Term, ...]) -> Ints:
    return np.array([(*term, (0, 0))[:2] for term in terms[1:]])
