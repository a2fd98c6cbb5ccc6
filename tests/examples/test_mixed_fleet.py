import functools

import numpy as np
import pytest

from dpdist import Solver, optimum

pytest.importorskip("dpdist_storage")
pytest.importorskip("matplotlib")
cp = pytest.importorskip("cvxpy")

from examples import mixed_fleet  # noqa: E402
from examples.mixed_fleet import OUTDOOR, SLOT_HOURS, TARIFF, town  # noqa: E402


def cost_by_cvxpy(problem):
    """The same town, written out from the documented models."""
    car, cell, pump = (
        {name: values.reshape(len(values), -1) for name, values in users.params.items()}
        for users in problem.users
    )
    cars, cells, pumps = (cp.Variable((users.size, 96)) for users in problem.users)
    energy, indoors = cp.Variable((cells.shape[0], 97)), cp.Variable((pumps.shape[0], 97))
    kept = np.exp(-SLOT_HOURS * pump["heat_loss"] / pump["heat_capacity"])
    settles_at = OUTDOOR[None, :] + cp.multiply(pump["cop"] / pump["heat_loss"], pumps)
    limits = [
        cars >= 0,
        cars <= car["max_rate"],
        SLOT_HOURS * cp.sum(cars, axis=1, keepdims=True) == car["energy"],
        cells >= -cell["max_discharge"],
        cells <= cell["max_charge"],
        energy[:, :1] == cell["initial_energy"],
        energy[:, 1:] == energy[:, :-1] + SLOT_HOURS * cells,
        energy[:, 1:] >= cell["min_energy"],
        energy[:, 1:] <= cell["max_energy"],
        energy[:, -1:] >= cell["final_energy"],
        pumps >= 0,
        pumps <= pump["max_power"],
        indoors[:, :1] == pump["initial_temperature"],
        indoors[:, 1:] == cp.multiply(kept, indoors[:, :-1]) + cp.multiply(1 - kept, settles_at),
        indoors[:, 1:] >= pump["min_temperature"],
        indoors[:, 1:] <= pump["max_temperature"],
    ]
    size = sum(users.size for users in problem.users)
    capacity = mixed_fleet.capacity(size)
    total = cp.sum(cp.vstack([cars, cells, pumps]), axis=0)
    load = mixed_fleet.base_load(size) + total
    squares = cp.sum_squares(load) + 4 * cp.sum_squares(cp.pos(load - capacity))
    cost = SLOT_HOURS * (TARIFF @ total + 0.1 / capacity * squares / 2)
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, canon_backend="SCIPY")


def test_optimum_agrees_with_cvxpy():
    problem = town(20)
    best, expected = optimum(problem, tolerance=1e-6), cost_by_cvxpy(problem)
    assert best.cost == pytest.approx(expected, rel=1e-5)
    assert best.certified
    assert best.cost - best.gap <= expected * (1 + 1e-8)


def test_the_script_compares_the_plans_and_plots_them(tmp_path, capsys, monkeypatch):
    # The default algorithm takes seconds even for five devices, and the gallery runs it.
    quick = functools.partial(Solver, algorithm="projected-gradient")
    monkeypatch.setattr(mixed_fleet, "Solver", quick)
    options = ["--size", "5", "--epsilon", "0.5", "--seed", "1"]
    mixed_fleet.main([*options, "--out", str(tmp_path / "plot.png")])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    labels = [line[:20].strip() for line in capsys.readouterr().out.splitlines()]
    assert {"no data", "private, ε = 0.5", "optimum"} <= set(labels)
