"""At any ε and δ a mechanism, and a whole solve, answers or says which of them to change."""

import math

import pytest

from dpdist import Budget, InputError, Sensitivity, Solver
from dpdist.mechanisms import Gaussian, L2Laplace, Laplace
from tests.toys import Caps, Recorder, caps_problem

pytestmark = pytest.mark.filterwarnings("error")
each_epsilon = pytest.mark.parametrize("epsilon", [5e-324, 1e-300, 1e-30, 1e30, 1.7e308])
MECHANISMS = [
    *((pure, 0.0) for pure in (Laplace(), L2Laplace(), Recorder())),
    *((Gaussian(), d) for d in (5e-324, 1e-6, 1 - 2**-53)),
]


def answer_or_refusal(call):
    try:
        return call()
    except InputError as error:
        refusal = str(error)
    assert "epsilon" in refusal
    return None


@each_epsilon
@pytest.mark.parametrize(("mechanism", "delta"), MECHANISMS)
def test_a_calibration_holds_or_is_refused(mechanism, delta, epsilon):
    multipliers = answer_or_refusal(lambda: mechanism.calibrate(epsilon, delta, [0.5, 0.5]))
    if multipliers is None:
        assert epsilon < 1e-300
    else:
        assert mechanism.compose(multipliers, delta)[0] <= epsilon * (1 + 1e-12)


@each_epsilon
@pytest.mark.parametrize(
    ("mechanism", "delta", "size"),
    # The count has Laplace noise whatever the mechanism, so one of each kind of privacy is enough.
    [
        *((*each, None) for each in MECHANISMS),
        (Laplace(), 0.0, "noisy"),
        (Gaussian(), 1e-6, "noisy"),
    ],
)
@pytest.mark.parametrize("algorithm", ["mirror-descent", "projected-gradient"])
def test_a_solve_ends_or_is_refused_for_free(algorithm, size, mechanism, delta, epsilon):
    budget = Budget(epsilon, delta)
    options = {"algorithm": algorithm, "mechanism": mechanism, "rounds": 3, "budget": budget}
    problem = caps_problem(Caps(Sensitivity.clipped(l1=2.0)), size=size)
    found = answer_or_refusal(lambda: Solver(epsilon, delta=delta, **options).solve(problem))
    if found is None:
        assert epsilon < 1
        assert budget.spent == (0.0, 0.0)
    else:
        assert math.isfinite(found.private.cost)
