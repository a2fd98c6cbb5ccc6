"""Write the files in this folder. They are to stay as commit a78a07b wrote them.

PYTHONPATH=CHECKOUT_OF_A78A07B python tests/stored/write.py
"""

import importlib
import json
import pickle
import re
from pathlib import Path

import numpy as np

import dpdist
from dpdist import Budget, Coordinator, Problem, Sensitivity, Site, Solver, Users

HERE = Path(__file__).parent
#: Each run uses only arithmetic that IEEE 754 rounds in one way, so any machine repeats it.
PAPER = {"algorithm": "projected-gradient", "mechanism": "laplace", "rounds": 4, "seed": 7}
RUNS = {
    "paper": (PAPER | {"epsilon": 50.0}, None),
    "paper-counted": (PAPER | {"epsilon": 200.0, "eta": 3}, "noisy"),
    "paper-noiseless": (PAPER | {"epsilon": float("inf")}, None),
    "default-counted": ({"epsilon": 200.0, "rounds": 3, "seed": 7}, "noisy"),
}


class Caps(dpdist.ConstraintSet):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper)

    def sensitivity(self):
        return Sensitivity.clipped(l2=2.0, lower=0.0)


class Distance(dpdist.Objective):
    dimension, lipschitz, target = 3, 1.0, np.array([1.0, 4.0, 9.0])

    def value(self, x):
        return 0.5 * float(np.sum((x - self.target) ** 2))

    def gradient(self, x):
        return x - self.target


def problem(size=None):
    upper = (np.arange(18).reshape(6, 3) * 7 % 11) / 5
    return Problem(Distance(), Users(Caps(), {"upper": upper}), size=size)


def transcript(options, size):
    case = problem(size)
    coordinator = Coordinator(Solver(**options), case.description, "all")
    site, signals, answers = Site("all", case.users), [coordinator.signal], []
    while not signals[-1]["final"]:
        answers.append(site.answer(signals[-1]))
        signals.append(coordinator.advance(answers[-1:]))
    allocations = site.finish(signals[-1]).allocations.tolist()
    return {"signals": signals, "answers": answers, "allocations": allocations}


def public_names():
    pages = (Path(dpdist.__file__).parents[1] / "docs" / "reference").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    for module in sorted(re.findall(r"automodule:: (\S+)", text)):
        yield from (f"{module}:{name}\n" for name in importlib.import_module(module).__all__)


if __name__ == "__main__":
    runs = {name: transcript(*run) for name, run in RUNS.items()}
    (HERE / "messages.json").write_text(json.dumps(runs) + "\n")
    (HERE / "names.txt").write_text("".join(public_names()))
    (HERE / "budget.db").unlink(missing_ok=True)
    budget = Budget(4.0, 1e-5, path=HERE / "budget.db")
    solvers = [
        Solver(1.0, rounds=3, budget=budget),
        Solver(0.5, delta=1e-6, mechanism="gaussian", rounds=3, budget=budget),
        Solver(0.25, algorithm="projected-gradient", rounds=3, budget=budget),
    ]
    results = [solver.solve(problem()).public for solver in solvers]
    stored = [(public, public.signals.tolist()) for public in results]
    (HERE / "public_results.pickle").write_bytes(pickle.dumps(stored))
    (HERE / "guarantee.json").write_text(results[1].guarantee.to_json())
