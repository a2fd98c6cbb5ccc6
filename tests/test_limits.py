import pickle
import warnings

import attrs
import numpy as np
import pytest
import scipy.sparse

from dpdist import (
    Coordinator,
    InputError,
    Limit,
    Outlook,
    Problem,
    PublicResult,
    Signal,
    Site,
    Solver,
    Users,
)
from dpdist.limits import no_warnings_of_limits
from dpdist.problems import Linear
from tests.toys import Caps, Descent, Distance, Script

TOTAL = np.array([1.0, 2.0, 4.0])
USERS = Users(Caps(), {"upper": [TOTAL / 2]}, counts=[2])
FULL_POWER = Script(np.zeros(3), np.full(3, 9.0))
SUMS = np.array([[1.0, 1.0, 0.0], [0.0, -1.0, 1.0]])  # 3 and 2


def problem_with(limits):
    return Problem(Linear([1.0, 1.0, 1.0]), USERS, limits=limits)


def solved(limits, algorithm=FULL_POWER):
    return Solver(1.0, algorithm=algorithm).solve(problem_with(limits))


@pytest.mark.parametrize(
    ("limits", "violation", "where"),
    [
        (Limit(upper=3), 1.0, r"1 in row 2 of limits\[0\]\."),
        ([Limit(lower=2.5)], 1.5, r"1.5 in row 0 of limits\[0\], the most among 2"),
        ([Limit(upper=9), Limit(upper=[np.inf, 0.5, 4])], 1.5, r"row 1 of limits\[1\]"),
        ([Limit(upper=5, matrix=[1, 1, 1])], 2.0, "row 0"),
        ([Limit(lower=[3, 2.25], upper=[3, 2.25], matrix=SUMS)], 0.25, "row 1"),
        ([Limit(upper=2.5, matrix=scipy.sparse.coo_matrix(SUMS))], 0.5, "row 0"),
        ((Limit(lower=1, matrix=scipy.sparse.csc_array(-SUMS)) for _ in "a"), 4.0, "row 0"),
    ],
)
def test_a_limit_that_does_not_hold_is_measured_and_named(limits, violation, where):
    with pytest.warns(RuntimeWarning, match=f"A limit does not hold.*{where}"):
        private = solved(limits).private
    assert private.violation == private.trace.violation[-1] == violation
    assert pickle.loads(pickle.dumps(private)).violation == violation


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "limits",
    [None, [], Limit(lower=TOTAL, upper=TOTAL * (1 + 1e-15)), Limit(upper=TOTAL * (1 - 1e-12))],
)
def test_a_limit_that_holds_up_to_rounding_has_no_violation(limits):
    assert solved(limits).private.violation == 0.0


def test_a_limit_keeps_copies_of_its_numbers():
    upper, matrix = np.array([3.0, 2.0]), scipy.sparse.csr_array(SUMS)
    limit = Limit(upper=upper, matrix=matrix)
    upper[:], matrix.data[:] = 0.0, 9.0
    assert solved([pickle.loads(pickle.dumps(limit))]).private.violation == 0.0


def test_a_site_measures_the_limits_that_it_is_given():
    problem, site = problem_with([Limit(upper=3)]), Site("all", USERS)
    coordinator = Coordinator(Solver(1.0, algorithm=FULL_POWER), problem.description, "all")
    final = coordinator.advance([site.answer(coordinator.signal)])
    with pytest.raises(InputError, match=r"limits\[0\] has 2 entries"):
        site.finish(final, limits=[Limit(upper=[1, 2])])
    with pytest.warns(RuntimeWarning, match="A limit does not hold"):
        assert site.finish(final, limits=problem.limits).violation == 1.0
    assert "the limits on the total" in coordinator.result.guarantee.public


class Expecting(Script):
    def __init__(self, shortfall):
        super().__init__(*FULL_POWER.signals)
        self.outlook = Outlook(prices=[0.5, 0.0], margin=[1.0, 1.0], shortfall=[0.0, shortfall])

    def run(self, setup):
        setup.expect([self.outlook])
        return (yield from super().run(setup))


@pytest.mark.parametrize(
    ("shortfall", "expected"),
    [(0.0, []), (0.25, ["short by 0.25 in row 1"]), (3.0, ["miss them by 2 in row 1"])],
)
def test_an_outlook_is_told_and_saved(shortfall, expected, tmp_path):
    algorithm = Expecting(shortfall)
    with warnings.catch_warnings(record=True, action="always") as caught:
        public = solved([Limit(upper=9, matrix=SUMS)], algorithm).public
    assert all(words in str(each.message) for words, each in zip(expected, caught, strict=True))
    assert public.prices[0].tolist() == [0.5, 0.0]
    public.signal.save(tmp_path / "signal.json")
    copies = PublicResult.from_json(public.to_json()), pickle.loads(pickle.dumps(public))
    for copy in (*copies, Signal.load(tmp_path / "signal.json")):
        assert copy.outlooks == (algorithm.outlook,)


@pytest.mark.parametrize("shortfall", [0.25, 3.0])
def test_simulations_silence_the_warnings_about_limits_and_no_others(shortfall):
    with warnings.catch_warnings(record=True, action="always") as caught, no_warnings_of_limits():
        assert solved([Limit(upper=1, matrix=SUMS)], Expecting(shortfall)).private.violation == 2
        warnings.warn("The limits of a plugin", RuntimeWarning, stacklevel=1)
    assert [str(each.message) for each in caught] == ["The limits of a plugin"]


@pytest.mark.parametrize("algorithm", [Descent(), "projected-gradient"])
def test_an_algorithm_that_would_ignore_a_limit_is_refused(algorithm):
    problem = attrs.evolve(problem_with([Limit(upper=3)]), objective=Distance(TOTAL))
    with pytest.raises(InputError, match="does not handle limits"):
        Solver(1.0, algorithm=algorithm).solve(problem)
    with pytest.raises(InputError, match="lipschitz is 0"):
        solved([], algorithm)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no bound"),
        ({"upper": [1, np.nan, 1]}, r"upper\[1\] is nan"),
        ({"upper": [1, None, 1]}, r"upper\[1\] is nan"),
        ({"upper": np.ma.masked_equal([1, 0, 1], 0)}, r"upper\[1\] is nan"),
        ({"lower": np.inf}, r"lower\[0\] is inf"),
        ({"upper": "3"}, "real numbers"),
        ({"upper": []}, "has shape"),
        ({"upper": np.ones((2, 3))}, "ravel"),
        ({"lower": [0, 2, 0], "upper": 1}, "above its upper in row 1"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "lower has 2, upper has 3"),
        ({"upper": [1, 1, 1], "matrix": SUMS}, "upper has 3, matrix has 2"),
        ({"upper": 1, "matrix": [[0, 0, 0], [0, 0, np.inf]]}, r"matrix\[1, 2\] is inf"),
        ({"upper": 1, "matrix": scipy.sparse.csr_array(1j * SUMS)}, "complex"),
        ({"upper": 1, "matrix": np.ones((1, 1, 3))}, "matrix has shape"),
        ({"upper": [1, 1]}, r"limits\[0\] has 2 entries, but the objective has 3"),
        ({"upper": 1, "matrix": SUMS.T}, r"limits\[0\] has 2 columns"),
    ],
)
def test_a_bad_limit_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        problem_with([Limit(**arguments)])


def test_bad_limits_and_confidence_are_named():
    with pytest.raises(InputError, match=r"Limit\(upper"):
        problem_with([3.0])
    for confidence in (0, 1, 95, np.nan):
        with pytest.raises(InputError, match="confidence is"):
            Solver(1.0, confidence=confidence)
