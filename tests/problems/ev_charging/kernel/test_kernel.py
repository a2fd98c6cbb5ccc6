"""The compiled path against its oracle, NumPy, and under threads, forks and broken caches."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dpdist import Problem, Sensitivity, Solver, Users
from dpdist._support.waterfill import project_to_total
from dpdist.errors import InputError
from dpdist.execution import LocalExecutor
from dpdist.privacy.encoding import Encoding
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)
from dpdist.problems.ev_charging.kernel import dispatch
from tests.problems.hard_rows import hard_rows

numba = pytest.importorskip("numba")
pytestmark = pytest.mark.skipif(dispatch._kernel() is None, reason="the kernel is switched off")

CHARGING = EVCharging(slot_hours=0.25, rate_limit=5.0, energy_limit=15.0)
POINT = -20 * synthetic_base_load()


def encoding_for(sensitivity, ceiling=2**40):
    return Encoding(sensitivity=sensitivity, grid=2.0**-12, ceiling=ceiling)


def fused(fleet, point=POINT):
    rule = encoding_for(CHARGING.sensitivity())
    return CHARGING.sum_reports(point, rule, np.ones(len(fleet["energy"]), np.int64), **fleet)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("ceiling", [2**40, 9000])
@pytest.mark.parametrize(
    "sensitivity",
    [
        Sensitivity.clipped(l1=17.0, lower=0, upper=4.1),
        Sensitivity.clipped(l1=17.0),
        Sensitivity(l1=3.0, lower=0, upper=4.1),
        Sensitivity(l1=3.0),
    ],
)
def test_fused_sum_equals_the_steps_taken_one_by_one(sensitivity, ceiling):
    rng = np.random.default_rng(0)
    caps = rng.uniform(0, 9, (501, 13)) * (rng.random((501, 13)) < rng.random((501, 1)))
    totals = rng.uniform(-0.1, 1.1, 501).clip(0, 1) * caps.sum(axis=1)
    counts, rule = rng.integers(0, 1000, 501), encoding_for(sensitivity, ceiling)
    # The last point is too spread out to search, so some of its rows fall back to NumPy.
    for point in [np.zeros(13), 4 * rng.normal(size=13), 1e9 + POINT[:13], -(9e9 ** np.arange(13))]:
        steps = rule.encode(project_to_total(np.broadcast_to(point, caps.shape), caps, totals))
        assert np.array_equal(
            dispatch.sum_reports(point, rule, counts, caps, totals), counts @ steps
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_row_however_broken_reports_beyond_the_clip():
    rng = np.random.default_rng(1)
    points, caps, totals = hard_rows(rng, 600, 11)
    poison = [np.nan, np.inf, -np.inf, -5.0, 1e308, 5e-324]
    caps = np.where(rng.random(caps.shape) < 0.05, rng.choice(poison, caps.shape), caps)
    totals = np.where(rng.random(600) < 0.2, rng.choice(poison, 600), totals)
    rule = encoding_for(Sensitivity.clipped(l1=10.0, lower=0, upper=3.0))
    for point, cap, total in zip(points, caps, totals, strict=True):
        report = dispatch.sum_reports(point, rule, np.ones(1, np.int64), cap[None], total[None])
        assert (report >= 0).all()
        assert (report <= 3.0 / rule.grid).all()
        assert report.sum() <= 10.0 / rule.grid + len(report) / 2


def test_a_broken_row_leaves_the_others_alone():
    fleet = synthetic_fleet(40)
    sound = fused({name: np.delete(array, 5, axis=0) for name, array in fleet.items()})
    fleet["max_rate"][5], fleet["energy"][5] = np.nan, np.nan
    assert np.array_equal(fused(fleet), sound)


def test_ordinary_rows_need_no_fallback(monkeypatch):
    monkeypatch.delattr(dispatch, "project_to_total")
    fleet = synthetic_fleet(3000)
    for point in (0 * POINT, POINT, 1e4 * POINT, POINT + 1e9, POINT.round()):
        rates = CHARGING.project(np.broadcast_to(point, (3000, 96)), **fleet)
        np.testing.assert_allclose(rates.sum(axis=1) / 4, fleet["energy"], rtol=1e-13)


def test_what_the_kernel_does_not_cover_takes_the_general_path():
    fleet, counts = synthetic_fleet(3), np.ones(3, np.int64)
    for rule in [
        encoding_for(Sensitivity.clipped(l2=5.0)),
        encoding_for(CHARGING.sensitivity(), ceiling=2**60),
    ]:
        assert CHARGING.sum_reports(POINT, rule, counts, **fleet) is None
    assert fused(fleet, np.full(96, np.nan)) is None


@pytest.mark.parametrize("slots", [1, 95, 97])
def test_a_point_of_the_wrong_length_is_refused(slots):
    with pytest.raises(InputError, match="one column for each slot"):
        fused(synthetic_fleet(3), np.zeros(slots))


@pytest.mark.parametrize(("epsilon", "votes"), [(0.5, True), (500.0, False)])
def test_signals_have_the_same_bits_for_any_threads_chunks_and_path(monkeypatch, epsilon, votes):
    fleet = synthetic_fleet(500)
    fleet["max_rate"] = fleet["max_rate"].reshape(500, 24, 4).mean(axis=2)
    hourly = EVCharging(slot_hours=1.0, rate_limit=5.0, energy_limit=15.0)
    objective = LoadVariance(synthetic_base_load()[::4], households=1000)
    problem = Problem(objective, Users(hourly, fleet))
    monkeypatch.setattr(dispatch, "_ENTRIES_PER_THREAD", 1000)

    def solve(threads, chunk_rows=None):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        executor = LocalExecutor(chunk_rows=chunk_rows)
        return Solver(epsilon, rounds=3, seed=0, executor=executor).solve(problem)

    first = solve(1)
    assert any(row.cells for row in first.public.trace) == votes
    for other in (solve(2), solve(7), solve(3, 133), solve(1, 17)):
        assert np.array_equal(other.public.signals, first.public.signals)
        assert np.array_equal(other.private.allocations, first.private.allocations)

    monkeypatch.setenv("DPDIST_DISABLE_NUMBA", "1")
    assert fused(synthetic_fleet(3)) is None
    np.testing.assert_allclose(solve(1).private.allocations, first.private.allocations, atol=1e-5)


def test_many_threads_may_call_at_once(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    fleets = [synthetic_fleet(2500, seed=seed) for seed in range(6)] * 4
    with ThreadPoolExecutor(6) as pool:
        assert np.array_equal(list(pool.map(fused, fleets)), [fused(fleet) for fleet in fleets])


SETUP = """
    import os, sys
    import numpy as np
    from dpdist.problems.ev_charging import EVCharging, synthetic_fleet
    charging, fleet = EVCharging(slot_hours=0.25, energy_limit=40.0), synthetic_fleet(3000)
    def energy():
        rates = charging.minimize_linear(np.arange(96.0), **fleet)
        return round(rates.sum() / 4 / fleet["energy"].sum(), 9)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_works_after_a_fork_and_while_the_interpreter_exits():
    code = """
    import atexit
    print("numba" in sys.modules, energy(), "numba" in sys.modules, flush=True)
    if os.fork() == 0:
        print(energy(), flush=True)
        os._exit(0)
    os.wait()
    atexit.register(lambda: print(energy()))
    """
    assert run_python(SETUP + code, NUMBA_NUM_THREADS="2").split() == [
        *("False", "1.0", "True"),
        *("1.0", "1.0"),
    ]


def test_a_new_process_loads_the_kernel_from_the_cache():
    CHARGING.project(np.zeros((3, 96)), **synthetic_fleet(3))
    code = SETUP + "    charging.project(fleet['max_rate'], **fleet)"
    assert "data loaded" in run_python(code, NUMBA_DEBUG_CACHE="1")


def double(x):
    return 2 * x


def test_compiles_past_a_damaged_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compile_ = dispatch._kernel()._entry(numba.float64)
    compile_(double)(1.0)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"damaged")
    assert compile_(double)(1.5) == 3.0


def test_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError("read-only file system")

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert dispatch._kernel()._entry(numba.float64)(double)(1.5) == 3.0
