"""The fit of the examples' weights, against a general optimizer and the linear formulas."""

import numpy as np
import pytest
import scipy.optimize

from dpdist.algorithms.mirror_descent.weights import Weights

EXAMPLES, TRUST = 30, 50.0


def fitted(rows, answers, variance):
    """With neighbourhoods held fixed, the prior is a plain relative entropy."""
    weights = Weights(np.full((1, EXAMPLES), 1 / EXAMPLES), TRUST, trust_in_regions=1e9)
    weights.add(rows, answers)
    weights.fit(variance * np.eye(len(answers)))
    return weights


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_trade_misfit_against_entropy(seed):
    rng, variance = np.random.default_rng(seed), 1e-4
    rows = rng.random((6, EXAMPLES))
    answers = rows @ rng.dirichlet(np.ones(EXAMPLES))

    def loss(logs):
        weights = np.exp(logs)
        entropy = weights @ (logs + np.log(EXAMPLES) - 1)
        return TRUST * entropy + ((rows @ weights - answers) ** 2).sum() / (2 * variance)

    best = scipy.optimize.minimize(loss, np.full(EXAMPLES, -np.log(EXAMPLES))).x
    np.testing.assert_allclose(fitted(rows, answers, variance).values, np.exp(best), rtol=0.02)


def test_answers_as_expected_leave_the_weights_and_cut_the_variance_as_for_a_normal_law():
    rng, variance = np.random.default_rng(0), 1e-3
    rows, values = rng.random((6, EXAMPLES)), rng.random((EXAMPLES, 4))
    weights = fitted(rows, rows.mean(axis=1), variance)
    np.testing.assert_allclose(weights.values, 1 / EXAMPLES)
    precision = TRUST * EXAMPLES * np.eye(EXAMPLES) + rows.T @ rows / variance
    prior, told = weights.variance(values, np.zeros((6, 4)))
    expected = np.diag(values.T @ np.linalg.solve(precision, values))
    np.testing.assert_allclose(prior - told, expected, rtol=1e-4)
