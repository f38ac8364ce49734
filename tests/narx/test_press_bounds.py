"""The single-precision sweep and its two bounds, against leverages from a QR in double."""

import itertools

import numpy as np
import pytest

from streampac.narx.passes import Models, least_gain, most_saved, with_term


def exactly(columns, output):
    """The last unit vector, the residual and the leverage."""
    basis = np.linalg.qr(np.transpose(columns)).Q
    return basis[:, -1], output - basis @ (basis.T @ output), (basis**2).sum(axis=1)


def sums(unit, residual, leverage):
    pull = residual / (1 - leverage) ** 2 - residual
    return pull @ residual, np.linalg.norm(pull), np.linalg.norm(unit * residual**2) ** 0.5


@pytest.mark.parametrize("n_others", range(6))
def test_the_sweep_matches_its_twin(n_others):
    rng = np.random.default_rng(n_others)
    first, residual, *others = rng.standard_normal((8, 211)).astype(np.float32)
    weights, leverage = rng.normal(0, 0.03, 2 + n_others), rng.uniform(0, 0.1, 211)
    unit = weights @ np.array([np.ones(211), first, *others[:n_others]])
    twin = unit, residual - 3 * unit, leverage + unit**2

    models = Models(*np.zeros((3, 4, 211), np.float32))
    models.residual[0], models.leverage[0] = residual, leverage
    # A part runs as plain Python outside a kernel.
    assert with_term(models, 0, first, np.array(others), weights, 3.0, False)[0] == pytest.approx(
        sums(*twin)[0], rel=1e-5
    )
    found = with_term(models, 0, first, np.array(others), weights, 3.0, True)
    assert found == pytest.approx(sums(*twin), rel=1e-5)
    kept = np.array([models.unit[0], models.residual[1], models.leverage[1]])
    assert kept == pytest.approx(np.array(twin), abs=1e-6)


@pytest.mark.parametrize("spread", [0.01, 0.3, 3])
def test_no_term_does_better_than_the_bounds(spread):
    rng = np.random.default_rng(0)
    for n_rows in [12, 60, 500] * 5:
        output, first, common = rng.standard_t(2, (3, n_rows))
        model, output = [np.ones(n_rows), first], output + common
        before = exactly(model, output)
        excess, by_residual, _ = sums(*before)
        trials = [
            exactly([*model, common + spread * own], output)
            for own in rng.standard_t(2, (5, n_rows))
        ]
        for trial in trials:
            gain = before[1] @ before[1] - trial[1] @ trial[1]
            assert least_gain(gain + excess - sums(*trial)[0], excess, by_residual) <= gain
        for kept, other in itertools.permutations(trials, 2):
            turn = np.sqrt(2 - 2 * abs(kept[0] @ other[0]))
            excess, by_residual, by_unit = sums(*kept)
            shift = np.linalg.norm(kept[1] - other[1])
            assert excess - sums(*other)[0] <= most_saved(by_residual, by_unit, turn, shift)
