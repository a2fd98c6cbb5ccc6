"""Audits of the default on neighbours that differ only in a cost, a node or a matrix."""

import numpy as np
import pytest

from dpdist import Limit, Outlook, Population, Problem, Question, Sensitivity, Solver, Users
from dpdist.problems import Box, Located, Mapped, Tracking, WithCost
from dpdist.testing import audit
from tests.toys import Script

CLIP = Sensitivity.clipped(l1=1.0, lower=0.0)
BOX = Box(clip=CLIP)
#: For each param: a set, the rest of a user's row, and two values. The user is far too large.
SECRETS = {
    "cost": (WithCost(BOX), {"upper": [99.0, 99.0]}, [[-1, 1], [1, -1]]),
    "node": (Located(BOX, 2), {"lower": [99.0], "upper": [99.0]}, [0, 1]),
    "matrix": (Mapped(BOX, 2, CLIP), {"lower": [99.0], "upper": [99.0]}, [[[1], [0]], [[0], [1]]]),
}
CROWD = 2000


def users_with(secret, values, sizes, counts=None):
    constraint, rest, _ = SECRETS[secret]
    rows = {name: np.outer(sizes, row) for name, row in rest.items()}
    return Users(constraint, rows | {secret: values}, counts)


def neighbours(secret, limits=()):
    """Two problems, each with a crowd of small users who have either value."""
    values, counts = SECRETS[secret][2], [1, CROWD, CROWD]
    own = np.multiply(values, 1e6 if secret == "cost" else 1)  # so that it fills its box
    groups = [users_with(secret, [each, *values], [1, 0.005, 0.005], counts) for each in own]
    objective = Tracking([CROWD, CROWD], weights=1 / CROWD)
    return [Problem(objective, users, limits=limits) for users in groups]


@pytest.mark.parametrize("secret", SECRETS)
def test_the_default_passes_and_is_exposed_without_clipping(secret, monkeypatch):
    few_examples = users_with(secret, SECRETS[secret][2] * 2, [0.002, 0.002, 0.008, 0.008])
    solver = Solver(0.5, rounds=2, prior=Population(few_examples))  # which makes a solve quick
    assert audit(solver, *neighbours(secret), runs=20) <= 0.5
    monkeypatch.setattr("dpdist.privacy.encoding.clip", lambda answers, sensitivity: answers)
    assert audit(solver, *neighbours(secret), runs=20) > 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("leak", ["cost weight", "weight", "outlook", "nodes"])
def test_it_reads_all_that_an_algorithm_makes_public(leak, monkeypatch):
    solve, seen = Solver.solve, {}

    def peeking(solver, problem):
        seen[leak] = problem.users[0].params["node"][0]
        return solve(solver, problem)

    class Leaky(Script):
        def run(self, setup):
            told = {"cost weight": 0, "weight": 0, "outlook": 0, "nodes": 0} | seen
            zeros = np.zeros(2)
            setup.expect([Outlook(prices=zeros, margin=zeros + told["outlook"], shortfall=zeros)])
            setup.publish(setup.examples(2), [1, 1 + told["nodes"]])
            yield zeros
            return Question(zeros, cost_weight=told["cost weight"], weight=told["weight"])

    monkeypatch.setattr(Solver, "solve", peeking)
    problems = neighbours("node", [Limit(upper=1.0)])
    assert audit(Solver(0.5, algorithm=Leaky(0, 0)), *problems, runs=20) > 0.5
