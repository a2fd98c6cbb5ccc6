import pickle

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from dpdist import InputError, Objective, PluginError, Problem, Users, optimum, registry
from dpdist.problems import Box, SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.ev_charging import LoadVariance
from dpdist.testing import check_objective

BASE = np.array([3.0, -1.0, 0.5, 2.0])
OBJECTIVES = {
    "tracking": Tracking(BASE, weights=[2.0, 0.0, 0.5, 1.0], prices=[1.0, -2.0, 0.0, 0.3]),
    "smooth-peak": SmoothPeak(BASE, smoothing=0.7),
    "soft-capacity": SoftCapacity(BASE, capacity=[2.0, 2.0, 1.0, 4.0]),
    "weighted-sum": WeightedSum(
        [LoadVariance(BASE, households=2), SmoothPeak(BASE, 1.0), SoftCapacity(BASE, 2.5)],
        weights=[1.0, 0.5, 3.0],
    ),
}
each_objective = pytest.mark.parametrize("name", OBJECTIVES)


@each_objective
def test_conforms_with_a_nearly_tight_lipschitz_constant(name):
    assert check_objective(OBJECTIVES[name], effort=0.5).tightness["lipschitz"] > 0.8


@each_objective
def test_is_registered_and_compares_by_value(name):
    objective = OBJECTIVES[name]
    copy = pickle.loads(pickle.dumps(objective))
    assert registry.objectives[name] is type(objective)
    assert copy == objective
    assert hash(copy) == hash(objective)


def test_different_settings_compare_unequal():
    assert Tracking(BASE) != Tracking(BASE, prices=1.0)


def test_tracking_has_its_closed_form_minimum():
    weights, prices = np.array([2.0, 1.0, 0.5, 1.0]), np.array([1.0, -2.0, 0.0, 0.3])
    users = Users(Box(delta=1.0), {"lower": np.full((2, 4), -5), "upper": np.full((2, 4), 5)})
    best = optimum(Problem(Tracking(BASE, weights, prices), users), tolerance=1e-12)
    np.testing.assert_allclose(best.aggregate, BASE - prices / weights, atol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e6, 1e300])
def test_smooth_peak_is_a_log_sum_exp_that_never_overflows(scale):
    x, peak = scale * np.array([1.0, 2.0, -3.0, 2.0]), OBJECTIVES["smooth-peak"]
    with np.errstate(all="raise"):
        value, gradient = peak.value(x), peak.gradient(x)
    assert value == pytest.approx(0.7 * logsumexp((BASE + x) / 0.7))
    np.testing.assert_allclose(gradient, softmax((BASE + x) / 0.7))


def test_soft_capacity_charges_only_for_the_excess():
    assert SoftCapacity(BASE, 3.0).value(np.zeros(4)) == 0
    assert SoftCapacity(BASE, 3.0).value(np.full(4, 2.0)) == (2**2 + 1**2) / 2


def test_a_sum_weighs_its_terms_and_may_be_nested():
    one, two = Tracking(BASE), SoftCapacity(BASE, 1.0)
    nested, x = WeightedSum([WeightedSum([one, two], [2, 3]), one], 0.5), np.ones(4)
    assert nested.value(x) == pytest.approx(1.5 * one.value(x) + 1.5 * two.value(x))
    assert nested.time_series
    assert not WeightedSum([one]).time_series


@pytest.mark.parametrize("result", [np.zeros(1), np.full(4, np.nan)])
def test_a_sum_names_the_term_that_misbehaves(result):
    class Faulty(Objective):
        dimension, lipschitz = 4, 1.0

        def value(self, x):
            return 0.0

        def gradient(self, x):
            return result

    with pytest.raises(PluginError, match=r"Faulty\.gradient"):
        WeightedSum([Tracking(BASE), Faulty()]).gradient(np.zeros(4))


def test_later_changes_to_the_arguments_do_not_reach_it():
    target = BASE.copy()
    objective = Tracking(target)
    target += 1
    assert objective.value(BASE) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Tracking([1.0, np.nan]), r"target\[1\] is nan"),
        (lambda: Tracking(BASE, weights=[1, -1, 1, 1]), r"weights\[1\] is -1.0"),
        (lambda: Tracking(BASE, prices=[1, 2]), "prices has 2 entries for 4 slots"),
        (lambda: Tracking(BASE, prices="cheap"), "prices must hold real numbers"),
        (lambda: SmoothPeak(BASE, smoothing=0), "smoothing is 0"),
        (lambda: SoftCapacity(BASE, np.inf), r"capacity\[0\] is inf"),
        (lambda: SoftCapacity(1.0, 2.0), "base_load has shape"),
        (lambda: WeightedSum([]), "lists no objective"),
        (lambda: WeightedSum(Tracking(BASE)), "Give a list"),
        (lambda: WeightedSum([(2, Tracking(BASE))]), r"terms\[0\] is a tuple"),
        (lambda: WeightedSum([Tracking(BASE), Tracking([1])]), r"terms\[1\] has 1 slots"),
        (lambda: WeightedSum([Tracking(BASE)], [1, 2]), "weights has 2 entries for 1 term"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
