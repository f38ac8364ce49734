"""One pass of forward regression by PRESS, walked on the terms' inner products.

Those give each candidate's squared error. The rest of PRESS needs the samples, so it is computed
only where a bound leaves a candidate a chance, and only once for each set of terms.

Term 0 is the output. Every model has a bias, which its size leaves out. PRESS and its threshold are
sums over the rows, not means.

PRESS exceeds the squared error, since leaving a row out divides its error by 1 - leverage. This
excess is about 2 · terms / rows of PRESS, so single precision leaves PRESS some nine digits.

Two sensitivities come with a model's excess. `by_residual` is half the length of its gradient with
respect to the residual, so it bounds the effect of a change in that. `by_unit` is the fourth root
of Σ (unit · error²)², and bounds the effect of a change in the last term's unit vector.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Floats, Ints
from streampac.kernels import copy, dot, inlined_part, kernel_part, subtract

Singles: TypeAlias = NDArray[np.float32]

_ONE, _TWO = np.float32(1), np.float32(2)
_NO_BASIS = np.empty((0, 0), np.float32), np.empty((0, 0))

GIVE_UP = -1
_ILL_CONDITIONED = 1e-9
"""With less of a term's energy left than this, inner products are too coarse to judge it."""
_DEPENDENT = 1e-24
"""With less than this, even its coordinates are: it lies in the span of those chosen."""


class Terms(NamedTuple):
    """A regression's output and its candidates.

    `gram`, `basis` and `coordinates` are of the terms without their means.
    """

    gram: Floats
    """Inner products."""
    values: Singles
    starts: Ints
    """Where each term's values begin. They were divided by its scale."""
    scales: Floats
    means: Floats
    keys: Ints
    """Random numbers. Their sum names a set of terms, and its last bits are a slot in the memo."""
    basis: Singles
    """Orthonormal. It is empty unless `gram` is ill-conditioned, and then replaces it."""
    coordinates: Floats


def new_terms(most_terms: int, width: int, values: Singles) -> Terms:
    """Room for `width` terms, of which a problem has up to `most_terms`."""
    gram, starts = np.empty((most_terms, width)), np.empty(width, np.int64)
    return Terms(gram, values, starts, np.empty(width), np.empty(width), _keys(width), *_NO_BASIS)


@functools.lru_cache(maxsize=256)
def _keys(count: int) -> Ints:
    return np.random.default_rng(0).integers(1, 2**63, count)


class Models(NamedTuple):
    """The nested models of one pass, row by row. The first index is the model's size."""

    unit: Singles
    """The next term, orthogonal to the model and of length 1. The last two are spare."""
    residual: Singles
    leverage: Singles


class Pass(NamedTuple):
    """Working memory. From `order` on, the first index is the model's size."""

    threshold: float
    n_rows: int
    n_shared: int
    """The best of this many first terms is remembered for each model."""
    places: Ints
    """Each term's index in the arrays of `Terms`, but for `gram`."""
    memo_keys: Ints
    memo: Floats
    """The `_Step` of each set of terms that a pass has met, in the slot that its key names."""
    left: Floats
    """What is left of the coordinates, orthogonal to the chosen terms."""
    weights: Floats
    penalties: Floats
    """By size. The squared error times this is a model's score, which ranks as BIC does."""
    order: Ints
    built: Ints
    """The term with which the next of the `Models` was made."""
    sums: Floats
    """That model's excess of PRESS and its two sensitivities, as `with_term` gives them."""
    steps: Floats
    """PRESS, and the gain that one more candidate would have needed to matter."""
    factor: Floats
    """Each term's component along the unit vector of the one that was added next."""
    energy: Floats
    """What is left of each term's sum of squares; exactly 0 once it is out."""
    match: Floats
    """Each term's inner product with the residual."""


class _Step(NamedTuple):
    """A model's excess and its sensitivity, and the best term to add of those tried so far."""

    excess: float
    by_residual: float
    term: int
    fall: float
    """How far that term lowers PRESS."""
    needed: float
    """The gain that another needs to matter."""


@inlined_part
def walk(
    state: Pass,
    terms: Terms,
    models: Models,
    start: int,
    n_terms: int,
    width: int,
    floor: float,
    to_beat: float,
) -> int:
    """Returns the size at which the pass is cut, with its terms in `state.order`, or gives up.

    The terms from `n_terms` to `width` are no candidates, but their gains are followed too. No
    squared error is below `floor`. The size is 0 once the pass cannot score below `to_beat`.
    """
    term, key, kept, may_win = start, 0, 1, False
    for size in range(1, n_terms):
        state.order[size - 1] = term
        if len(terms.basis):
            _project(state, terms, size - 1)
        elif not _eliminate(state, terms.gram, size - 1, width):
            return GIVE_UP
        may_win |= state.energy[size, 0] * state.penalties[size] < to_beat
        if not (may_win or floor * state.penalties[size + 1] < to_beat):
            return 0
        key += terms.keys[state.places[term]]
        slot = key & (len(state.memo) - 1)
        known = state.memo[slot]
        if state.memo_keys[slot] != key:
            _excess(state, terms, models, size - 1, term)
            step = _Step(state.sums[size - 1, 0], state.sums[size - 1, 1], 0, -np.inf, 0.0)
            step = _improve(state, terms, models, step, size, 1, state.n_shared)
            state.memo_keys[slot] = key
            known[0], known[1], known[2], known[3], known[4] = step
        step = _Step(known[0], known[1], int(known[2]), known[3], known[4])
        step = _improve(state, terms, models, step, size, state.n_shared, n_terms)
        press = state.energy[size, 0] + step.excess
        state.steps[size, 0], state.steps[size, 1] = press, step.needed
        if state.threshold or press < state.steps[kept, 0]:
            kept = size
        if step.term == 0 or abs(step.fall) < state.threshold:
            break
        term = step.term
    return kept


@inlined_part
def _improve(
    state: Pass, terms: Terms, models: Models, step: _Step, size: int, first: int, stop: int
) -> _Step:
    """Try those of these candidates that have a chance, the likeliest first."""
    excess, by_residual, best, fall, needed = step
    energy, match, threshold = state.energy[size], state.match[size], state.threshold
    likeliest, most = first, -1.0
    for term in range(first, stop):
        if energy[term] > 0 and match[term] * match[term] > most * energy[term]:
            likeliest, most = term, match[term] * match[term] / energy[term]
    state.order[size] = likeliest if most > threshold else 0  # Its model will probably be needed.
    for turn in range(first, stop):
        if most < needed:
            break
        term = likeliest if turn == first else first if turn == likeliest else turn
        gain = match[term] * match[term] / energy[term]
        if (
            energy[term] > 0
            and gain >= needed
            and not _cannot_overtake(state, terms.gram, size, term)
        ):
            trial = gain + excess - _excess(state, terms, models, size, term)
            if trial > fall:
                best, fall = term, trial
                # While the best so far would end the pass, only a term that carries it on matters.
                needed = least_gain(
                    threshold if abs(fall) < threshold else fall, excess, by_residual
                )
    return _Step(excess, by_residual, best, fall, needed)


@inlined_part
def _cannot_overtake(state: Pass, gram: Floats, size: int, term: int) -> bool:
    """Whether the term is too like the one just kept to make up for its smaller gain."""
    kept, energy, match = state.order[size], state.energy[size], state.match[size]
    if kept == 0 or kept == term or len(state.left):
        return False
    product = gram[kept, term]
    for earlier in range(size):
        product -= state.factor[earlier, kept] * state.factor[earlier, term]
    weight, kept_weight = match[term] / energy[term], match[kept] / energy[kept]
    gain, kept_gain = weight * match[term], kept_weight * match[kept]
    turn = np.sqrt(abs(2 - 2 * abs(product) / np.sqrt(energy[term] * energy[kept])))
    shift = np.sqrt(abs(gain + kept_gain - 2 * weight * kept_weight * product))
    saved = most_saved(state.sums[size, 1], state.sums[size, 2], turn, shift)
    return bool(kept_gain - gain > saved)


@inlined_part
def _eliminate(state: Pass, gram: Floats, size: int, width: int) -> bool:
    """Add the next term, as a row of the Cholesky factor. Returns whether the rest is sound."""
    factor, energy, match, term = state.factor, state.energy, state.match, state.order[size]
    scale = 1 / np.sqrt(energy[size, term])
    along, is_sound = match[size, term] * scale, True
    for other in range(width):
        product = gram[term, other]
        for earlier in range(size):
            product -= factor[earlier, term] * factor[earlier, other]
        factor[size, other] = component = product * scale
        is_out = other == term or energy[size, other] == 0
        left = energy[size, other] - component * component
        energy[size + 1, other] = 0 if is_out else left
        match[size + 1, other] = match[size, other] - component * along
        is_sound &= is_out or left > _ILL_CONDITIONED * energy[0, other]
    return is_sound


@kernel_part
def _project(state: Pass, terms: Terms, size: int) -> None:
    """`_eliminate` on the coordinates, by modified Gram-Schmidt: slower, but always sound."""
    left, energy, term = state.left, state.energy, state.order[size]
    if size == 0:
        for other in range(len(left)):
            copy(terms.coordinates[other], left[other])
    scale = 1 / np.sqrt(energy[size, term])
    for other in range(len(left)):
        energy[size + 1, other] = 0
        if other != term and energy[size, other] > 0:
            state.factor[size, other] = component = dot(left[other], left[term]) * scale
            subtract(left[other], component * scale, left[term])
            state.match[size + 1, other] = dot(left[other], left[0])
            rest = dot(left[other], left[other])
            if other == 0 or rest > _DEPENDENT * energy[0, other]:
                energy[size + 1, other] = rest


@inlined_part
def _excess(state: Pass, terms: Terms, models: Models, size: int, added: int) -> float:
    """With this term added to the model of this size. The models in `state.order` are kept."""
    weights, scaling, excess = state.weights, terms.scales[0], 0.0
    for smaller in range(size + 1):
        term = added if smaller == size else state.order[smaller]
        place = state.places[term]
        if state.built[smaller] == place:
            excess = state.sums[smaller, 0]
            continue
        scale = 1 / np.sqrt(state.energy[smaller, term])
        if len(terms.basis):
            first, others, count = terms.basis[0], terms.basis[1:], len(terms.basis)
            weights[0] = 0
            for other in range(1, count):
                weights[other] = state.left[term, other - 1] * scale
        else:
            first, others, count = terms.values[terms.starts[place] :], models.unit, smaller + 2
            weights[0], weights[1] = -terms.means[place] * scale, terms.scales[place] * scale
            for earlier in range(smaller):
                weights[earlier + 2] = -state.factor[earlier, term] * scale
        along, keep = state.match[smaller, term] * scale / scaling, term == state.order[smaller]
        excess, by_residual, by_unit = with_term(
            models, smaller, first[: state.n_rows], others, weights[:count], along, keep
        )
        excess *= scaling * scaling
        if keep:
            state.built[smaller], state.built[smaller + 1] = place, 0
            sums = state.sums[smaller]
            sums[0], sums[1], sums[2] = excess, by_residual * scaling, by_unit * scaling
    return excess


@kernel_part
def with_term(
    models: Models,
    size: int,
    first: Singles,
    others: Singles,
    weights: Floats,
    along: float,
    keep: bool,
) -> tuple[float, float, float]:
    """The excess with one more term, and its two sensitivities if that model is to be kept.

    The term's unit vector is the sum of 1, `first` and the leading `others`, each times its weight.
    `along` is the residual's component along it.
    """
    residual, leverage = models.residual[size], models.leverage[size]
    offset, a, start, count = np.float32(weights[0]), np.float32(weights[1]), 0, weights.size - 2
    while True:
        # Three vectors are summed at a time, and the last three as the sum is used.
        second, third = others[start] if start < count else residual, residual
        b, c = np.float32(weights[start + 2] if start < count else 0), np.float32(0)
        if start + 1 < count:
            third, c = others[start + 1], np.float32(weights[start + 3])
        start += 2
        if start >= count:
            break
        spare = models.unit[-1 - start // 2 % 2]
        for row in range(first.size):
            spare[row] = a * first[row] + b * second[row] + c * third[row]
        first, a = spare[: first.size], _ONE

    step, excess, by_residual = np.float32(along), np.float32(0), np.float32(0)
    if not keep:
        for row in range(first.size):
            unit = offset + a * first[row] + b * second[row] + c * third[row]
            error = residual[row] - step * unit
            excess += _growth(leverage[row] + unit * unit) * error * error
        return float(excess), 0.0, 0.0

    units, next_residual = models.unit[size], models.residual[size + 1]
    next_leverage, by_unit = models.leverage[size + 1], np.float32(0)
    for row in range(first.size):
        unit = offset + a * first[row] + b * second[row] + c * third[row]
        error, share = residual[row] - step * unit, leverage[row] + unit * unit
        units[row], next_residual[row], next_leverage[row] = unit, error, share
        pull, lever = _growth(share) * error, unit * error * error
        excess += pull * error
        by_residual += pull * pull
        by_unit += lever * lever
    return float(excess), float(np.sqrt(by_residual)), float(np.sqrt(np.sqrt(by_unit)))


@kernel_part
def least_gain(fall: float, excess: float, by_residual: float) -> float:
    """What a term must take from a model's squared error for a chance to lower PRESS by `fall`.

    It raises every leverage, so a gain of g takes at most 2 · by_residual · √g from the excess.
    """
    gain = (np.sqrt(by_residual * by_residual + fall) - by_residual) ** 2 if fall > 0 else 0.0
    return gain if gain > fall - excess else fall - excess


@kernel_part
def most_saved(by_residual: float, by_unit: float, turn: float, shift: float) -> float:
    """How far the excess can fall if a model's last term is swapped for another.

    `turn` is the distance between their unit vectors, and `shift` between the residuals. It is the
    Cauchy-Schwarz bound on 2 Σ leverage · error², which is within `by_residual`² of the excess.
    """
    return by_residual * (by_residual + 2 * shift) + 4 * turn * (by_unit + shift) * (
        by_unit + shift
    )


@kernel_part
def _growth(leverage: np.float32) -> np.float32:
    """1 / (1 - leverage)² - 1, without the cancellation."""
    odds = leverage / (_ONE - leverage)
    return odds * (_TWO + odds)
