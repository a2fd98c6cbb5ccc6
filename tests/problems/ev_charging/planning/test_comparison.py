import attrs
import numpy as np
import pytest

from dpdist import Budget, InputError, Problem, Solver, Users, optimum
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.problems.ev_charging.planning import Horizon, compare, plot_loads
from dpdist.problems.ev_charging.planning.comparison import legend_of
from dpdist.problems.ev_charging.planning.merging import merged_users
from tests.problems.ev_charging.planning.logs import random_rows, schedule
from tests.toys import Distance

CHARGING = EVCharging(slot_hours=1.0, energy_limit=40.0)


def solved(base, households=1):
    users = Users(CHARGING, {"max_rate": [[3, 3, 3]], "energy": [4]}, counts=[2])
    problem = Problem(LoadVariance(base, households=households), users)
    return compare(problem, Solver(1.0, seed=0).solve(problem))


def test_figures_match_a_worked_example():
    comparison = solved([2.5, 0.5, 0.5], households=2)
    assert comparison.base_load.tolist() == [5, 1, 1]
    assert comparison.figures["uncontrolled"] == pytest.approx(
        {"peak_kw": 11, "variance_kw2": 56 / 3, "cost": 131 / 8, "above_optimal": 56 / 75}, rel=1e-4
    )
    np.testing.assert_allclose(comparison.loads["optimal"], 5, atol=0.03)
    assert comparison.costs["optimal"] - comparison.gap <= 75 / 8 + 1e-12
    assert str(comparison).splitlines()[1].split()[:2] == ["uncontrolled", "11.000"]


def test_the_legend_says_when_private_is_no_better_than_no_data():
    comparison = solved([5, 1, 1])
    for private, is_said in [(9.9, False), (10, True), (10.1, True)]:
        changed = attrs.evolve(
            comparison, costs=comparison.costs | {"no-data": 10, "private": private}
        )
        assert ("no better than no-data" in legend_of(changed)[-1]) == is_said


def test_the_optimum_is_sharp_beside_a_huge_base_load():
    comparison = solved(np.array([5, 1, 1]) + 1e4)
    np.testing.assert_allclose(comparison.loads["optimal"] - 1e4, 5, atol=0.1)


def test_other_problems_are_refused():
    problem = Problem(LoadVariance([1.0]), Users(CHARGING, {"max_rate": [[3]], "energy": [1]}))
    result = Solver(1.0).solve(problem)
    with pytest.raises(InputError, match="LoadVariance and EVCharging"):
        compare(Problem(Distance(np.ones(1)), problem.users), result)


def charging_load(made, way):
    return made.comparison.loads[way] - made.comparison.base_load


def test_uncontrolled_starts_at_plug_in_and_never_at_the_edge():
    rows = [
        ("a", "ann", "2025-01-15 12:30", "2025-01-15 16:00", 6.0, 4.0),
        ("b", "bo", "2025-01-15 10:00", "2025-01-15 14:00", 4.0, 11.0),
    ]
    dated = schedule(rows, end="16:00", slot_minutes=60)
    np.testing.assert_allclose(charging_load(dated, "uncontrolled"), [2 + 1, 4 + 1, 0, 0])
    folded = charging_load(schedule(rows, slot_minutes=60, fold_days=True), "uncontrolled")
    np.testing.assert_allclose(folded, [2, 4] + [0] * 20 + [4, 0], atol=1e-12)


@pytest.mark.parametrize("fold", [False, True])
def test_every_way_delivers_the_same_energy_and_spends_nothing_more(fold):
    budget = Budget(2.0)
    made = schedule(random_rows(0), fold_days=fold, solver=Solver(1.0, budget=budget))
    for way in ("uncontrolled", "no-data", "private", "optimal"):
        assert charging_load(made, way).sum() / 4 == pytest.approx(made.energy["scheduled"])
    assert budget.spent == (1.0, 0.0)


def test_the_plot_draws_each_load_on_the_clock():
    made = schedule(random_rows(0), "2019-10-26 12:00", slot_minutes=60, households=5000)
    (axes,) = plot_loads(made.comparison, made.horizon).axes
    drawn = {patch.get_label(): patch.get_data().values for patch in axes.patches}
    assert axes.get_ylabel() == "Total load (MW)"
    for name, load in {"base": made.comparison.base_load, **made.comparison.loads}.items():
        np.testing.assert_allclose(drawn[name], load / 1000)
    ticks = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
    assert (ticks["00:00\n2019-10-27"], ticks["03:00"]) == (12, 16)
    with pytest.raises(InputError, match="25 slots and the horizon 96"):
        plot_loads(made.comparison, Horizon("2025-01-15"))


@pytest.mark.parametrize("fold", [False, True])
def test_merged_rows_can_make_the_same_loads_as_the_fleet(fold):
    rows = random_rows(3, 1500, first="2019-10-26", days=2, longest=30)
    made = schedule(rows, "2019-10-26 12:00", fold_days=fold, slot_minutes=180 if fold else 300)
    (users,) = made.problem.users
    merged = merged_users(made._fleet, users.constraint)
    assert len(merged.params["energy"]) < len(users.params["energy"]) / 3
    # Two convex sets are equal if each direction has the same least value on both.
    for direction in np.random.default_rng(0).normal(size=(50, made.horizon.slots)):
        whole = users.constraint.minimize_linear(direction, **users.params).sum(axis=0)
        few = merged.counts @ users.constraint.minimize_linear(direction, **merged.params)
        np.testing.assert_allclose(few, whole, rtol=1e-9)
    assert made.comparison.costs["optimal"] == pytest.approx(optimum(made.problem).cost, rel=2e-5)
