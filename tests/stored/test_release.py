"""What commit a78a07b offered still imports, and what it wrote still opens."""

import importlib
import json
import pickle
import shutil

import numpy as np
import pytest

from dpdist import (
    Algorithm,
    Budget,
    BudgetError,
    Coordinator,
    Guarantee,
    PublicResult,
    Question,
    Site,
    Solver,
)
from dpdist.mechanisms import Gaussian, L2Laplace, Laplace
from tests.stored.write import HERE, RUNS, problem

MESSAGES = json.loads((HERE / "messages.json").read_text())
PAPER_RUNS = [name for name in RUNS if name.startswith("paper")]


def test_every_name_in_its_reference_imports():
    names = (HERE / "names.txt").read_text().split()
    assert "dpdist.execution:DaskExecutor" in names
    names += ["dpdist.errors:RowError", "dpdist.errors:BudgetError"]
    for module, name in (entry.split(":") for entry in names):
        assert hasattr(importlib.import_module(module), name), f"{module}.{name} is gone"


def test_its_budget_opens_and_goes_on(tmp_path):
    budget = Budget.open(shutil.copy(HERE / "budget.db", tmp_path))
    assert (budget.epsilon, budget.delta, budget.spent) == (4.0, 1e-5, (1.75, 1e-6))
    Solver(2.25, budget=budget).solve(problem())
    with pytest.raises(BudgetError):
        budget.charge(0.01)


def test_its_guarantee_opens():
    text = (HERE / "guarantee.json").read_text()
    guarantee = Guarantee.from_json(text)
    assert (guarantee.epsilon, guarantee.delta, guarantee.mechanism) == (0.5, 1e-6, "Gaussian")
    assert json.loads(text).items() <= json.loads(guarantee.to_json()).items()


def test_its_pickled_public_results_open():
    stored = pickle.loads((HERE / "public_results.pickle").read_bytes())
    expected = [(1.0, Laplace()), (0.5, Gaussian()), (0.25, L2Laplace())]
    for (public, signals), (epsilon, mechanism) in zip(stored, expected, strict=True):
        for opened in (public, PublicResult.from_json(public.to_json())):
            assert opened.signals.tolist() == signals
            assert (opened.guarantee.epsilon, opened.settings.mechanism) == (epsilon, mechanism)
            assert (opened.size, opened.settings.rounds) == (6, 3)
            assert opened.trace == ()


@pytest.mark.parametrize("name", RUNS)
def test_a_site_answers_its_signals_as_it_did(name):
    *requests, final = MESSAGES[name]["signals"]
    site = Site("all", problem().users)
    assert [site.answer(request) for request in requests] == MESSAGES[name]["answers"]
    assert site.finish(final).allocations.tolist() == MESSAGES[name]["allocations"]


@pytest.mark.parametrize("name", PAPER_RUNS)
def test_a_coordinator_turns_its_answers_into_the_same_signals(name):
    options, size = RUNS[name]
    coordinator = Coordinator(Solver(**options), problem(size).description, "all")
    signals, run = [coordinator.signal], {"run": coordinator.signal["run"]}
    signals += [coordinator.advance([answer | run]) for answer in MESSAGES[name]["answers"]]
    for signal, stored in zip(signals, MESSAGES[name]["signals"], strict=True):
        assert signal == stored | run | {"asks": signal["asks"], "cost_weight": 0}


def test_a_coordinator_adds_up_its_integer_answers():
    stored = MESSAGES["default-counted"]
    _, *requests, final = stored["signals"]

    class Replay(Algorithm):
        def shares(self, setup):
            return [0.5, 0.5]

        def run(self, setup):
            for request in requests:
                yield Question(request["values"], radius=request["radius"])
            return final["values"]

    solver = Solver(1e9, algorithm=Replay(), seed=0)
    coordinator = Coordinator(solver, problem("noisy").description, "all")
    for answer in stored["answers"]:
        coordinator.advance([answer | {"run": coordinator.signal["run"]}])
    for k, request in enumerate(requests):
        total = request["grid"] * np.array(stored["answers"][k + 1]["total"], dtype=float)
        np.testing.assert_allclose(coordinator.result.trace[k].answer, total, atol=1e-4)


@pytest.mark.parametrize("name", PAPER_RUNS)
def test_the_papers_algorithm_gives_the_same_bits(name):
    options, size = RUNS[name]
    result = Solver(**options).solve(problem(size))
    signals = [signal["values"] for signal in MESSAGES[name]["signals"] if signal["round"]]
    np.testing.assert_array_equal(result.public.signals, signals)
    np.testing.assert_array_equal(result.private.allocations, MESSAGES[name]["allocations"])
