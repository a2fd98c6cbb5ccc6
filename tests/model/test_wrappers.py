"""Costs, nodes and maps, against a closed form on boxes that takes one user at a time."""

import itertools
import math
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from distributed import Client

from dpdist import (
    Coordinator,
    InputError,
    PluginError,
    Population,
    Problem,
    PublicResult,
    Question,
    RowError,
    Sensitivity,
    Signal,
    Site,
    Solver,
    Users,
)
from dpdist.execution import DaskExecutor, LocalExecutor
from dpdist.problems import Ball, Box, Located, Mapped, WithCost
from tests.toys import Distance, Priced, Says, Script

CLIP = Sensitivity.clipped(l1=1000.0)
ROWS, WIDTH, NODES, MAPPED = 7, 3, 2, 4
WRAPPERS = ("cost", "node", "matrix")
ORDERS = [order for size in (1, 2, 3) for order in itertools.permutations(WRAPPERS, size)]
ALL = ("cost", "matrix", "node")  # from the inside out


def wrapped(order):
    """A set, its params, and for each user the whole matrix from the allocation to the total."""
    rng = np.random.default_rng(0)
    constraint, params = Box(clip=CLIP), {"upper": rng.uniform(0.5, 2.0, (ROWS, WIDTH))}
    maps = np.array([np.eye(WIDTH)] * ROWS)
    for name in order:
        if name == "cost":
            constraint = WithCost(constraint)
            params["cost"], params["preferred"] = rng.normal(0, 0.5, (2, ROWS, WIDTH))
            params["stiffness"] = rng.choice([0.0, 0.5, 2.0], ROWS)
        elif name == "node":
            constraint, params["node"] = Located(constraint, NODES), rng.integers(NODES, size=ROWS)
            pairs = zip(np.eye(NODES)[params["node"]], maps, strict=True)
            maps = np.array([np.kron(place[:, None], each) for place, each in pairs])
        else:
            constraint, shape = Mapped(constraint, MAPPED, CLIP), (ROWS, MAPPED, maps.shape[1])
            params["matrix"] = rng.normal(size=shape) * (rng.random(shape) < 0.6)
            maps = params["matrix"] @ maps
    return constraint, params, maps


def script_for(dimension):
    first, last = np.random.default_rng(1).normal(0.5, 1.0, (2, dimension))
    return Script(Question(first, cost_weight=0.7), Question(last, cost_weight=2.0, weight=0.25))


def problem_of(users, dimension):
    return Problem(Distance(np.ones(dimension)), users)


def solved(users, dimension, **options):
    solver = Solver(math.inf, algorithm=script_for(dimension), **options)
    return solver.solve(problem_of(users, dimension))


def assert_right(result, params, maps, counts=(1,) * ROWS):
    cost, preferred = params.get("cost", 0), params.get("preferred", 0)
    stiffness = params.get("stiffness", np.zeros(ROWS))[:, None]

    def best(question):
        weight, pulled = question.cost_weight, question.point @ maps
        free = (pulled - weight * cost + weight * stiffness * preferred) / (1 + weight * stiffness)
        return np.clip(free, 0, params["upper"])

    def total(allocations):
        return np.einsum("u,utd,ud->t", counts, maps, allocations)

    first, last = map(best, script_for(maps.shape[1]).signals)
    expected, private = 0.75 * first + 0.25 * last, result.private
    own = (cost * expected + stiffness / 2 * (expected - preferred) ** 2).sum(axis=1)
    np.testing.assert_allclose(result.public.trace[0].answer, total(first), atol=0.02 * sum(counts))
    np.testing.assert_allclose(private.allocations, expected, atol=1e-12)
    np.testing.assert_allclose(private.aggregate, total(expected), atol=1e-12)
    assert private.cost == pytest.approx(((total(expected) - 1) ** 2).sum() / 2 + own @ counts)
    assert private.trace.cost[-1] == pytest.approx(private.cost)
    assert private.trace.violation.max() < 1e-12
    assert private.clipped.size == private.failed.size == 0


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
def test_every_order_of_nesting_with_rows_counts_and_owners(order):
    constraint, params, maps = wrapped(order)
    counts, dimension = np.arange(1, ROWS + 1), maps.shape[1]
    assert_right(solved(Users(constraint, params), dimension), params, maps)
    assert_right(solved(Users(constraint, params, counts), dimension), params, maps, counts)
    owned = Users(constraint, params, owners=list("abbbcdd"))
    assert_right(solved(owned, dimension, executor=LocalExecutor(chunk_rows=2)), params, maps)


def test_a_cost_adds_to_that_of_the_set_inside():
    rng = np.random.default_rng(0)
    points, cost, preferred = rng.normal(size=(3, 4, WIDTH))
    params = {"upper": np.ones((4, WIDTH)), "price": rng.random(4), "cost": cost}
    params |= {"stiffness": np.array([0.0, 2.0, 0.5, 2.0]), "preferred": preferred}
    constraint = WithCost(Priced())

    def balance(flat):
        x = flat.reshape(points.shape)
        terms = params["price"][:, None] * x**2 / 2 + cost * x
        terms += params["stiffness"][:, None] * (x - preferred) ** 2 / 2
        np.testing.assert_allclose(constraint.private_cost(x, **params), terms.sum(axis=1))
        return 1.5 * terms.sum() + ((x - points) ** 2).sum() / 2

    best = scipy.optimize.minimize(balance, np.zeros(12), bounds=[(0, 1)] * 12, tol=1e-14)
    found = constraint.project_with_cost(points, 1.5, **params)
    np.testing.assert_allclose(found.ravel(), best.x, atol=1e-6)


def flat(matrix):
    return matrix.reshape(len(matrix), -1)


SPARSE_FORMS = {
    "list": lambda matrix: list(map(scipy.sparse.csr_array, matrix)),
    "mixed tuple": lambda matrix: tuple(
        scipy.sparse.coo_matrix(each).asformat(form)
        for each, form in zip(
            matrix, ("csc", "lil", "dok", "dia", "bsr", "coo", "csr"), strict=True
        )
    ),
    "flat array": lambda matrix: scipy.sparse.csc_array(flat(matrix)),
    "flat matrix": lambda matrix: scipy.sparse.csr_matrix(flat(matrix)),
    "three axes": scipy.sparse.coo_array,
}


@pytest.mark.parametrize("form", SPARSE_FORMS)
@pytest.mark.parametrize("order", [ALL, ("node", "matrix")], ids="-".join)
def test_each_sparse_form_acts_as_the_dense_matrix(form, order):
    if form == "three axes":
        pytest.importorskip("scipy", minversion="1.15")
    constraint, params, maps = wrapped(order)
    params["matrix"][3] = maps[3] = 0.0
    users = Users(constraint, params | {"matrix": SPARSE_FORMS[form](params["matrix"])})
    assert_right(solved(users, maps.shape[1], executor=LocalExecutor(chunk_rows=3)), params, maps)


def test_dask_gives_the_same_with_lazy_and_sparse_params():
    constraint, params, maps = wrapped(ALL)
    lazy = {name: da.from_array(values, chunks=4) for name, values in params.items()}
    sparse = {"matrix": SPARSE_FORMS["list"](params["matrix"])}
    loopback = {"host": "tcp://127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(processes=False, set_as_default=False, threads_per_worker=2, **loopback) as client:
        executor = DaskExecutor(client)
        for given in (lazy, lazy | sparse, params | sparse):
            users = Users(constraint, given, owners=list("abbbbcd"))
            assert_right(solved(users, maps.shape[1], executor=executor), params, maps)
        astray = lazy | {"node": da.from_array(np.arange(ROWS) // 3, chunks=4)}
        with pytest.raises(RowError, match="row 6, node"):
            solved(Users(constraint, astray), maps.shape[1], executor=executor)


def test_separate_sites_give_what_one_solve_gives():
    constraint, params, maps = wrapped(ALL)
    params["matrix"] = scipy.sparse.csr_array(flat(params["matrix"]))
    problem = problem_of(Users(constraint, params), maps.shape[1])
    solver = Solver(1.0, seed=0, algorithm=script_for(maps.shape[1]))
    parts = {"north": slice(3), "empty": slice(0), "south": slice(3, None)}
    sites = [
        Site(name, Users(constraint, {key: values[rows] for key, values in params.items()}))
        for name, rows in parts.items()
    ]
    coordinator = Coordinator(solver, problem.description, parts)
    signal = coordinator.advance([site.answer(coordinator.signal) for site in sites])
    whole, (north, empty, south) = solver.solve(problem), (site.finish(signal) for site in sites)
    assert coordinator.result.trace == whole.public.trace
    found = np.vstack([north.allocations, south.allocations])
    np.testing.assert_array_equal(found, whole.private.allocations)
    np.testing.assert_allclose(north.aggregate + south.aggregate, whole.private.aggregate)
    assert not empty.aggregate.any()


def test_saved_signals_and_results_give_the_same_allocations(tmp_path):
    constraint, params, maps = wrapped(ALL)
    users = Users(constraint, params | {"matrix": SPARSE_FORMS["list"](params["matrix"])})
    result, users = pickle.loads(pickle.dumps((solved(users, maps.shape[1]), users)))
    result.public.signal.save(tmp_path / "signal.json")
    from_json = PublicResult.from_json(result.public.to_json())
    assert from_json.cost_weights == (0.7, 2.0)
    for signal in (result.public.signal, from_json.signal, Signal.load(tmp_path / "signal.json")):
        np.testing.assert_array_equal(signal.respond(users), result.private.allocations)
    assert result.private.cost == solved(users, maps.shape[1]).private.cost


@pytest.mark.parametrize("form", [np.array, SPARSE_FORMS["list"]], ids=["dense", "sparse"])
def test_a_saved_population_opens_whole_and_answers_as_its_users_do(form, tmp_path):
    constraint, params, maps = wrapped(ALL)
    population = Population(Users(constraint, params | {"matrix": form(params["matrix"])}))
    population.save(tmp_path / "population.json")
    loaded = Population.load(tmp_path / "population.json")
    assert loaded == population
    point = np.linspace(-1, 1, maps.shape[1])
    expected = np.einsum("utd,ud->ut", maps, np.clip(point @ maps, 0, params["upper"]))
    np.testing.assert_allclose(loaded._examples.respond(point), expected, atol=1e-12)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_groups_of_different_widths_are_padded_with_zeros(order):
    groups = [
        Users(Located(Box(clip=CLIP), 2), {"upper": [[1.0, 2.0]], "node": [1]}),
        Users(Box(delta=1.0), {"upper": [[3.0] * 4] * 2}),
        Users(Mapped(Box(delta=1.0), 4, CLIP), {"upper": [[4.0] * 5], "matrix": [np.eye(4, 5)]}),
    ]
    expected = [[[1, 2]], [[3] * 4] * 2, [[4, 4, 4, 4, 0]]]
    users, signal = [groups[index] for index in order], np.full(4, 9.0)
    result = Solver(1.0, algorithm=Script(signal, signal)).solve(problem_of(users, 4))
    assert [each.tolist() for each in result.private.by_group] == [expected[i] for i in order]
    assert [rows.tolist() for _, rows in result.private.chunks()] == [expected[i] for i in order]
    padded = [row + [0] * (5 - len(row)) for index in order for row in expected[index]]
    assert result.private.allocations.tolist() == padded
    assert result.public.signal.respond(users).tolist() == padded
    assert result.private.aggregate.tolist() == [10, 10, 11, 12]


def test_clipped_rows_are_judged_by_what_they_add_to_the_total():
    def clipped(constraint, value, owners=None, **params):
        params |= {"value": value, "fault": [0] * len(value)}
        return solved(Users(constraint, params, owners=owners), 2).private.clipped.tolist()

    matrix = [[[1.0], [1.5]], [[0.1], [0.1]]]
    assert clipped(Mapped(Says(), 2, Says().rule), [[1.0], [9.0]], matrix=matrix) == [0]
    opposed, node = [[1.5], [-1.5]] * 2, [0, 0, 0, 1]
    assert clipped(Located(Says(), 2), opposed, list("aabb"), node=node) == [2, 3]


@pytest.mark.parametrize("chunk_rows", [None, 1])
def test_a_mapped_row_that_fails_is_lost_alone(chunk_rows):
    params = {"value": np.ones((3, 3)), "fault": [0, 3, 0], "matrix": np.ones((3, 2, 3))}
    users = Users(Mapped(Says(), 2, CLIP), params)
    with pytest.warns(RuntimeWarning, match="failed for 1 of 3"):
        private = solved(users, 2, executor=LocalExecutor(chunk_rows=chunk_rows)).private
    assert private.failed.tolist() == [1]
    assert np.isfinite(private.allocations).all(axis=1).tolist() == [True, False, True]
    assert private.partial_aggregate.tolist() == [6, 6]


def with_entry(value, row=4):
    def change(values):
        values = np.array(values, dtype=float)
        values.reshape(ROWS, -1)[row, -1] = value
        return values

    return change


def sparse_list(change):
    return lambda matrix: [scipy.sparse.csr_array(each) for each in change(matrix)]


@pytest.mark.parametrize(
    ("field", "change", "message"),
    [
        *(("node", with_entry(bad), "row 4, node") for bad in (NODES, -1, 0.5, np.nan)),
        *((name, with_entry(np.nan), f"row 4, {name}") for name in ("cost", "matrix", "preferred")),
        ("stiffness", with_entry(-1.0), "row 4, stiffness"),
        ("upper", with_entry(-1.0), "row 4, upper"),
        ("matrix", sparse_list(with_entry(np.inf)), "row 4, matrix"),
        ("matrix", sparse_list(lambda m: [*m[:4], m[4].T, *m[5:]]), "row 4, matrix"),
        ("matrix", lambda m: [*m[:4], m[4].T, *m[5:]], "row 4, matrix"),
        ("matrix", lambda m: [*m[:4], scipy.sparse.csr_array(m[4]), *m[5:]], "matrix mixes"),
        ("matrix", lambda m: m.swapaxes(1, 2), r"matrix has rows of shape \(3, 4\)"),
        ("matrix", sparse_list(lambda m: m.swapaxes(1, 2)), r"matrix has rows of shape \(3, 4\)"),
        ("matrix", lambda m: scipy.sparse.csr_array(flat(m)[:, 1:]), "matrix has rows of shape"),
        ("matrix", sparse_list(lambda m: 1j * m), "matrix holds complex"),
        ("matrix", flat, "matrix has rows of shape"),
        ("matrix", lambda m: m[:, :, :2], "upper has shape"),
        ("node", lambda node: node[:, None], "node has shape"),
        ("node", scipy.sparse.coo_array, "node is a sparse vector"),
        ("stiffness", lambda each: each[:, None], "stiffness has shape"),
        ("cost", lambda cost: cost[:, 0], "cost has rows of shape"),
        ("cost", scipy.sparse.csr_array, "cost is sparse"),
        ("preferred", lambda each: each[:, :1], "preferred has rows of shape"),
        *((name, None, f"{name} is missing") for name in ("node", "matrix")),
        ("stiffness", None, "preferred has no effect"),
        ("upper", None, "upper"),
    ],
)
def test_bad_params_are_named_before_any_charge(field, change, message):
    constraint, params, maps = wrapped(ALL)
    values = params.pop(field)
    params |= {field: change(values)} if change else {}
    with pytest.raises(InputError, match=message) as caught:
        solved(Users(constraint, params), maps.shape[1])
    assert not hasattr(caught.value, "public_result")


@pytest.mark.parametrize(
    ("order", "dimension", "message"),
    [
        (("node",), 7, "do not divide among 2 nodes"),
        (("node",), 8, "upper has 3 columns, but the objective has 4 slots per node"),
        (("matrix",), 5, "Mapped has the dimension 4"),
        (("cost",), 4, "has 3 columns"),
    ],
)
def test_an_objective_of_another_length_is_refused(order, dimension, message):
    with pytest.raises(InputError, match=message):
        solved(Users(*wrapped(order)[:2]), dimension)


def test_other_mistakes_are_explained():
    constraint, params, _ = wrapped(("node", "matrix"))
    with pytest.raises(InputError, match="5 columns, which do not divide among the 2 nodes"):
        Users(constraint, params | {"matrix": params["matrix"][:, :, :5]})
    with pytest.raises(PluginError, match="upper is sparse"):
        Users(constraint, params | {"upper": scipy.sparse.csr_array(params["upper"])})
    with pytest.raises(InputError, match="Use each wrapper once"):
        Located(constraint, 2)
    with pytest.raises(InputError, match="cost has rows of shape"):
        solved(Users(WithCost(Ball(clip=CLIP)), {"radius": [1.0], "cost": [[1.0, 2.0]]}), 3)
