import numpy as np
import pandas as pd
import pytest

from dpdist import InputError, Sensitivity, Users
from dpdist.problems import BoundedSum

SET = BoundedSum(clip=Sensitivity.clipped(l1=9.0))
VALUES = {"min_total": [1.0, 2.0, 3.0, 4.0], "counts": [1, 2, 3, 4], "owners": list("aabb")}
each_argument = pytest.mark.parametrize("name", VALUES)


def users(index, name, value):
    params = {"upper": pd.DataFrame(np.full((4, 2), 7.0), index=index), "min_total": np.ones(4)}
    if name == "min_total":
        return Users(SET, params | {name: value})
    return Users(SET, params, **{name: value})


@each_argument
@pytest.mark.parametrize(
    ("index", "other"),
    [
        (range(4), [0, 2, 1, 3]),
        ([0, 2, 1, 3], range(4)),
        (list("wxyz"), list("zyxw")),
        (list("wxwx"), list("wwxx")),
        (list("wxxx"), list("wwwx")),
        (list("vwxy"), list("wxyz")),
        (list("wxyz"), list("wxyq")),
        ([1, 2, 4, 5], [1, 3, 4, 5]),
        ([[1, 1, 2, 2], [1, 2, 1, 2]], [[1, 2, 1, 2], [1, 1, 2, 2]]),
        ([[1, 1, 2, 2], [1, 2, 1, 2]], [[1, 2, 2, 3], [2, 1, 2, 1]]),
    ],
)
def test_labels_that_contradict_the_positions_are_refused(name, index, other):
    value = pd.Series(VALUES[name], index=other)
    with pytest.raises(InputError, match=f"upper and {name} .*different orders"):
        users(index, name, value)
    users(index, name, value.to_numpy())  # the remedy


@each_argument
@pytest.mark.parametrize(
    ("index", "other"),
    [
        ([3, 0, 2, 1], [3, 0, 2, 1]),
        (list("wwxx"), list("wwxx")),
        (list("wxyz"), range(4)),
        ([5, 0, 2, 7], range(4)),  # a filtered frame beside a fresh series
        ([0, 1, 0, 1], range(4)),  # two frames, joined
        (pd.Index([1, 2, 3, 4], name="vehicle"), [0, 2, 5, 6]),
        ([[1, 1, 2, 2], [1, 2, 1, 2]], range(4)),
    ],
)
def test_equal_or_unrelated_labels_are_matched_by_position(name, index, other):
    expected = {"min_total": 4, "counts": 10, "owners": 2}[name]
    assert users(index, name, pd.Series(VALUES[name], index=other)).size == expected


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_another_order_that_changes_no_value_is_accepted(dtype):
    owners = pd.Series(list("aabb"), index=[1, 0, 3, 2], dtype=dtype)
    assert users(range(4), "owners", owners).size == 2


def test_every_two_arguments_are_compared():
    params = {
        "upper": pd.DataFrame(np.full((2, 2), 7.0)),
        "min_total": pd.Series([1.0, 2.0], index=["a", "b"]),
    }
    with pytest.raises(InputError, match="min_total and counts"):
        Users(SET, params, counts=pd.Series([5, 9], index=["b", "a"]))


@pytest.mark.parametrize("levels", ["user", ["user", "day"]])
def test_an_index_that_is_sorted_by_itself_is_refused(levels):
    index = pd.DataFrame({"user": list("abab"), "day": [1, 1, 2, 2]}).set_index(levels).index
    owners = index.get_level_values("user").sort_values()
    with pytest.raises(InputError, match="index of upper in a different order"):
        users(index, "owners", owners)
    assert users(index.sort_values(), "owners", owners).size == 2


def test_the_same_columns_in_another_order_are_refused():
    upper = pd.DataFrame([[7.0, 1.0]], columns=["night", "day"])
    with pytest.raises(InputError, match=r"lower\[upper.columns\]"):
        Users(SET, {"upper": upper, "lower": upper[["day", "night"]] / 10})
