"""Plugins as their users meet them: built, installed by pip, and found by a fresh process."""

import json

import pytest

from dpdist.testing import new_plugin
from tests.testing.installing import command, install, run

FOUR_KINDS = """
import collections

import dpdist
import numpy as np

calls = collections.Counter()


class Level(dpdist.Objective):
    dimension, lipschitz = 3, 1.0
    target = np.array([200.0, 500.0, 800.0])

    def value(self, x):
        return float(np.sum((x - self.target) ** 2) / 2)

    def gradient(self, x):
        calls["objective"] += 1
        return x - self.target


class Capped(dpdist.ConstraintSet):
    def project(self, points, *, upper):
        calls["set"] += 1
        return np.clip(points, 0.0, upper)

    def sensitivity(self):
        return dpdist.Sensitivity.clipped(l1=3.0)


class PlainLaplace(dpdist.Mechanism):
    norm = "l1"

    def perturb(self, values, scale, rng):
        calls["mechanism"] += 1
        return values + [scale * (rng.expovariate(1) - rng.expovariate(1)) for _ in values]

    def deviation(self, dimension):
        return 2**0.5


class Harmonic(dpdist.StepSchedule):
    def step(self, k):
        return 1 / k


@dpdist.hookimpl
def dpdist_objectives():
    return {"level": Level}


@dpdist.hookimpl
def dpdist_constraint_sets():
    return {"capped": Capped}


@dpdist.hookimpl
def dpdist_mechanisms():
    return {"plain-laplace": PlainLaplace}


@dpdist.hookimpl
def dpdist_schedules():
    return {"harmonic": Harmonic}
"""

SOLVE = """
import json, sys

import numpy as np
from dpdist import Problem, Solver, Users

problem = Problem("level", Users("capped", {"upper": np.ones((1000, 3))}))
solver = Solver(epsilon=5.0, mechanism="plain-laplace", schedule="harmonic", rounds=4, seed=0)
result = solver.solve(problem)
print(json.dumps({
    "aggregate": result.private.aggregate.tolist(),
    "steps": result.public.settings.steps,
    "calls": sys.modules["four_kinds"].calls,
}))
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("installed")
    # The broken one sorts first, so a loader that stopped at it would miss the other.
    sources = {"a_broken_one": "import a_module_that_is_missing\n", "four_kinds": FOUR_KINDS}
    for name, source in sources.items():
        (new_plugin(name, root) / name / "__init__.py").write_text(source)
    install(root / "site", *(root / name for name in sources))
    return root / "site"


def test_a_solve_uses_one_component_of_each_kind_by_name_beside_a_broken_plugin(site):
    outcome = json.loads(run(site, "-c", SOLVE))
    assert outcome["aggregate"] == pytest.approx([200, 500, 800], abs=25)
    assert outcome["steps"] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])
    assert outcome["calls"].keys() == {"objective", "set", "mechanism"}
    assert outcome["calls"]["mechanism"] == 3  # one release between each two broadcasts


def test_the_listing_shows_the_four_components_and_why_the_other_plugin_failed(site):
    listing = command(site, "plugins")
    assert "a-broken-one (a-broken-one 0.1.0)  FAILED" in listing
    assert "No module named 'a_module_that_is_missing'" in listing
    for line in ("sets: capped", "mechanisms: plain-laplace", "objectives: level", "s: harmonic"):
        assert f"{line}\n" in listing
