import importlib
import os
import signal
import sys

import attrs
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from dpdist import (
    Budget,
    InputError,
    PluginError,
    Problem,
    RowError,
    Sensitivity,
    Solver,
    Users,
    optimum,
)
from dpdist.execution import DaskExecutor
from dpdist.mechanisms import Laplace
from dpdist.problems.ev_charging import synthetic_fleet
from tests.toys import CHARGING, Caps, Descent, caps_problem, fleet_problem

pytestmark = pytest.mark.usefixtures("steer_quickly")
SIZE = 400
ALGORITHMS = ["mirror-descent", "projected-gradient"]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def lazy_fleet(params=None):
    """Dask params that refuse to be computed in this process."""
    home = os.getpid()

    def away(block):
        assert os.getpid() != home, "params passed through the client"
        return block

    params = params or synthetic_fleet(SIZE)
    rates = da.from_array(params["max_rate"], chunks=(130, 50))
    return {"max_rate": rates.map_blocks(away, meta=rates._meta), "energy": params["energy"]}


def assert_same(found, expected):
    if found.public.settings.algorithm != "projected-gradient":
        assert found.public.signals.tobytes() == expected.public.signals.tobytes()
    np.testing.assert_allclose(found.public.signals, expected.public.signals, rtol=1e-9)
    np.testing.assert_allclose(found.private.allocations, expected.private.allocations, atol=1e-9)
    assert found.private.cost == pytest.approx(expected.private.cost, rel=1e-12)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, Descent()])
def test_dask_matches_one_process(client, algorithm, lazy):
    solver = Solver(1.0, algorithm=algorithm, rounds=5, seed=0)
    remote = attrs.evolve(solver, executor=DaskExecutor(client, chunk_rows=64))
    found = remote.solve(fleet_problem(SIZE, lazy_fleet() if lazy else None))
    expected = solver.solve(fleet_problem(SIZE))
    assert bool(found.public.trace[0].cells) == (algorithm == "mirror-descent")
    assert_same(found, expected)
    np.testing.assert_allclose(found.private.trace.cost, expected.private.trace.cost, rtol=1e-9)


# Dask rebuilds lazy shards, and we send the others again. Only the paper's algorithm has a state.
@pytest.mark.parametrize(
    ("algorithm", "lazy"),
    [("mirror-descent", False), ("projected-gradient", False), ("projected-gradient", True)],
)
def test_a_killed_worker_changes_nothing_and_draws_no_noise(client, algorithm, lazy):
    draws = []

    class Counting(Laplace):
        def perturb(self, values, scale, rng):
            draws.append(scale)
            return super().perturb(values, scale, rng)

    def kill_a_worker(done, total):
        if done == 2:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)

    client.wait_for_workers(2, timeout=60)
    solver = Solver(1.0, algorithm=algorithm, mechanism=Counting(), rounds=5, seed=0)
    budget = Budget(1.0)
    remote = attrs.evolve(
        solver, executor=DaskExecutor(client), progress=kill_a_worker, budget=budget
    )
    found = remote.solve(fleet_problem(SIZE, lazy_fleet() if lazy else None))
    assert (len(draws), budget.spent[0]) == (4, 1.0)
    assert_same(found, solver.solve(fleet_problem(SIZE)))


@pytest.mark.parametrize(("epsilon", "votes"), [(1.0, False), (0.003, True)])
def test_groups_counts_and_owners_survive_sharding(client, epsilon, votes):
    def problem(params):
        owned = Users(CHARGING, params, owners=np.arange(SIZE) // 7)
        counted = Users(CHARGING, params, counts=np.arange(SIZE) + 1)
        return Problem(fleet_problem(SIZE).objective, [owned, counted])

    solver = Solver(epsilon, rounds=3, seed=0)
    found = attrs.evolve(solver, executor=DaskExecutor(client)).solve(problem(lazy_fleet()))
    assert bool(found.public.trace[-2].cells) == votes
    assert_same(found, solver.solve(problem(synthetic_fleet(SIZE))))


def test_optimum_runs_on_the_workers(client):
    problem = fleet_problem(SIZE, lazy_fleet())
    found = optimum(problem, tolerance=1e-4, executor=DaskExecutor(client))
    assert 0 <= found.cost - optimum(fleet_problem(SIZE)).cost + 1e-5 <= found.gap + 1e-5


def test_bad_rows_are_refused_on_the_workers_before_any_charge(client):
    params, budget = synthetic_fleet(SIZE), Budget(1.0)
    params["max_rate"][333, 5] = np.nan
    solver = Solver(1.0, rounds=3, budget=budget, executor=DaskExecutor(client))
    with pytest.raises(RowError, match="row 333, max_rate"):
        solver.solve(fleet_problem(SIZE, lazy_fleet(params)))
    assert budget.spent[0] == 0


def test_a_solve_leaves_nothing_on_the_workers(client):
    solver = Solver(1.0, algorithm="projected-gradient", rounds=3, executor=DaskExecutor(client))
    before = set(client.futures)
    result = solver.solve(fleet_problem(SIZE))
    client.nthreads()  # a round trip, so the client's loop has seen the releases
    assert set(client.futures) <= before
    assert result.private.allocations.shape == (SIZE, 96)


def test_a_result_outlives_its_client(client):
    params = {name: da.from_array(array, 150) for name, array in synthetic_fleet(SIZE).items()}
    solver = Solver(1.0, rounds=3, seed=0)
    with Client(client.cluster, set_as_default=False) as brief:
        remote = attrs.evolve(solver, executor=DaskExecutor(brief))
        found = remote.solve(fleet_problem(SIZE, params))
    assert_same(found, solver.solve(fleet_problem(SIZE)))
    with pytest.raises(InputError, match="closed"):
        remote.solve(fleet_problem(SIZE))


def set_that_needs(works):
    class Needy(Caps):
        def project(self, points, *, upper):
            if not works(upper):
                raise ModuleNotFoundError("No module named 'solver'")
            return np.clip(points, 0, upper)

    return Needy(Sensitivity.clipped(l1=3.0))


@pytest.mark.parametrize("form", [np.asarray, lambda upper: da.from_array(upper, chunks=(3, 3))])
@pytest.mark.parametrize("which", [0, 1])
def test_one_worker_that_cannot_run_the_set_is_named_before_any_charge(client, which, form):
    client.wait_for_workers(2, timeout=60)
    worker, process = sorted(client.run(os.getpid).items())[which]
    problem = caps_problem(
        set_that_needs(lambda _: os.getpid() != process), upper=form(np.ones((40, 3)))
    )
    solver = Solver(1.0, rounds=3, budget=Budget(1.0), executor=DaskExecutor(client))
    with pytest.raises(PluginError, match=f"{worker} cannot run.*No module named 'solver'"):
        solver.solve(problem)
    assert solver.budget.spent[0] == 0


def test_workers_that_lack_the_sets_module_are_named_before_any_charge(
    client, tmp_path, monkeypatch
):
    (tmp_path / "only_here.py").write_text("from tests.toys import Caps\nclass Own(Caps): ...")
    monkeypatch.syspath_prepend(tmp_path)
    problem = caps_problem(importlib.import_module("only_here").Own(Sensitivity.clipped(l1=3.0)))
    solver = Solver(1.0, rounds=3, budget=Budget(1.0), executor=DaskExecutor(client))
    with pytest.raises(PluginError, match=r"cannot run.*only_here"):
        solver.solve(problem)
    assert solver.budget.spent[0] == 0
    del sys.modules["only_here"]


@pytest.mark.parametrize("form", [np.asarray, lambda upper: da.from_array(upper, chunks=(1, 3))])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_failing_row_that_is_alone_in_its_shard_is_reported_not_refused(client, algorithm, form):
    upper = np.array([[13.0] * 3, [1.0] * 3, [13.0] * 3, [1.0] * 3])
    problem = caps_problem(set_that_needs(lambda upper: upper.max() < 13), upper=form(upper))
    solver = Solver(1.0, algorithm=algorithm, rounds=3, executor=DaskExecutor(client))
    with pytest.warns(RuntimeWarning, match="2 of 4 rows.*No module named 'solver'"):
        private = solver.solve(problem).private
    assert private.failed.tolist() == [0, 2]
    assert np.isnan(private.cost)
    np.testing.assert_allclose(private.partial_aggregate, private.allocations[1::2].sum(axis=0))
