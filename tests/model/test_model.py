import numpy as np
import pandas as pd
import pytest

from dpdist import Description, Group, InputError, Problem, RowError, Sensitivity, Solver, Users
from dpdist.problems.ev_charging import LoadVariance
from tests.toys import CHARGING, Caps, Descent, Distance, caps_problem

UPPER = [[1, 2, 0], [3, 1, 2]]
CLIPPED = Caps(Sensitivity.clipped(l1=2.0))


def frozen(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.array,
        lambda rows: np.array(rows, dtype=np.float32),
        lambda rows: np.array(rows, dtype=np.uint8),
        lambda rows: np.array(rows, dtype=">f8"),
        lambda rows: frozen(np.array(rows, dtype=float)),
        lambda rows: np.asfortranarray(rows, dtype=float),
        pd.DataFrame,
        lambda rows: pd.DataFrame(rows).astype("Int64"),
        lambda rows: pd.Series([np.array(row) for row in rows]),
    ],
)
def test_every_array_form_gives_the_same_solve(form):
    solver = Solver(1.0, algorithm=Descent(), seed=0)
    expected = solver.solve(caps_problem(upper=np.array(UPPER, dtype=float)))
    result = solver.solve(caps_problem(upper=form(UPPER)))
    np.testing.assert_array_equal(result.private.allocations, expected.private.allocations)


def test_a_memory_map_is_used_in_place(tmp_path):
    np.save(tmp_path / "upper.npy", np.array(UPPER, dtype=np.float32))
    mapped = np.load(tmp_path / "upper.npy", mmap_mode="r")
    problem = caps_problem(upper=mapped)
    assert np.shares_memory(problem.users[0].params["upper"], mapped)
    solver = Solver(1.0, rounds=4, seed=0)
    expected = solver.solve(caps_problem(upper=UPPER)).private.allocations
    np.testing.assert_array_equal(solver.solve(problem).private.allocations, expected)


def test_inputs_stay_the_callers():
    upper = np.array(UPPER, dtype=float)
    problem = caps_problem(upper=upper)
    Solver(1.0, rounds=3).solve(problem)
    np.testing.assert_array_equal(upper, UPPER)
    upper[:] = np.nan
    np.testing.assert_array_equal(problem.users[0].params["upper"], UPPER)


@pytest.mark.parametrize(
    "upper",
    [
        [[1, 2], [3, np.nan]],
        [[1, 2], [np.inf, 1]],
        [[1, 2], [None, 1]],
        [[1, 2], ["3", 1]],
        [[1, 2], [3]],
        np.ma.masked_equal([[1, 2], [3, 9]], 9),
        pd.DataFrame([[1, 2], [3, None]], dtype="Int64"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_field(upper):
    with pytest.raises(RowError, match="row 1, upper") as caught:
        Users(Caps(), {"upper": upper})
    assert (caught.value.row, caught.value.field) == (1, "upper")


def test_rows_are_numbered_across_chunks():
    params = {"max_rate": np.ones((30_000, 96)), "energy": np.ones(30_000)}
    params["energy"][29_001] = 500
    with pytest.raises(RowError, match="row 29001, energy"):
        Users(CHARGING, params)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ([[1.0]], {}, "Give a dict"),
        ({}, {}, "is empty"),
        ({"uper": UPPER}, {}, r"takes \['upper'\]"),
        ({"upper": 3.0}, {}, "single value"),
        ({"upper": [[1j]]}, {}, "real numbers"),
        ({"upper": UPPER}, {"counts": [1]}, "one count per row"),
        ({"upper": UPPER}, {"counts": [1, 0.5]}, "row 1, counts"),
        ({"upper": UPPER}, {"counts": [-1, 1]}, "row 0, counts"),
        ({"upper": UPPER}, {"counts": [2**62, 2**62]}, "overflow"),
        ({"upper": UPPER}, {"owners": ["a", "a"]}, "Sensitivity.clipped"),
        ({"upper": UPPER}, {"owners": [1, 1], "counts": [1, 1]}, "Both counts and owners"),
    ],
)
def test_bad_arguments_come_with_a_remedy(params, options, message):
    with pytest.raises(InputError, match=message):
        Users(Caps(), params, **options)


def test_params_must_agree_on_their_users():
    rates = pd.DataFrame([[7, 7], [0, 7]], index=["a", "b"])
    with pytest.raises(InputError, match="max_rate has 2, energy has 1"):
        Users(CHARGING, {"max_rate": rates, "energy": [1]})
    with pytest.raises(InputError, match="different orders"):
        Users(CHARGING, {"max_rate": rates, "energy": pd.Series([1, 0.5], index=["b", "a"])})


@pytest.mark.parametrize(
    ("owners", "message"),
    [
        (["a", "b", "a"], "row 2, owners.*Sort"),
        (["a", None, "b"], "row 1, owners.*missing"),
        ([1.0, np.nan, 2.0], "row 1, owners.*missing"),
        (pd.array(["a", None, "b"], dtype="string"), "row 1, owners.*missing"),
    ],
)
def test_owners_are_present_and_adjacent(owners, message):
    with pytest.raises(RowError, match=message):
        Users(CLIPPED, {"upper": np.ones((3, 2))}, owners=owners)


@pytest.mark.parametrize("slots", [1, 95])
def test_params_and_objective_must_agree_on_slots(slots):
    users = Users(CHARGING, {"max_rate": np.full((2, slots), 7.0), "energy": [1, 1]})
    with pytest.raises(InputError, match=f"max_rate has {slots} columns.*96 slots"):
        Solver(1.0).solve(Problem(LoadVariance(np.ones(96)), users))


def test_a_private_size_needs_clipping():
    with pytest.raises(InputError, match="whole records"):
        caps_problem(size=100)
    assert caps_problem(CLIPPED, size=100).description.groups == (Group(CLIPPED, None),)


def test_a_description_states_the_size_once():
    objective = Distance(np.ones(3))
    with pytest.raises(InputError, match="has no size"):
        Description(objective, Group(CLIPPED))
    with pytest.raises(InputError, match="one or the other"):
        Description(objective, Group(CLIPPED, 3), size=5)
    with pytest.raises(InputError, match="no users"):
        Problem(objective, Users(CLIPPED, {"upper": np.ones((0, 3))}))


def test_reprs_hold_no_data():
    assert "123.25" not in repr(caps_problem(upper=np.full((2, 3), 123.25)))


def test_an_owners_rows_are_added_in_their_order_whatever_the_others_hold():
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(5), [1, 40, 3, 200, 9])
    values = rng.normal(size=(len(owners), 3)) * 10.0 ** rng.integers(-8, 8, (len(owners), 1))
    values[0], values[41] = np.nan, np.inf
    shard = Users(CLIPPED, {"upper": np.ones(values.shape)}, owners=owners)._shard()
    expected = [values[owners == owner].cumsum(axis=0)[-1] for owner in range(5)]
    np.testing.assert_array_equal(shard.by_owner(values), expected)
