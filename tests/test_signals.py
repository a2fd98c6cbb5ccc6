"""A signal serves any users, each from their own params."""

import math
import subprocess
import sys

import attrs
import numpy as np
import pytest

from dpdist import (
    InputError,
    PluginError,
    Problem,
    PublicResult,
    Sensitivity,
    Signal,
    Solver,
    Users,
)
from dpdist.problems.ev_charging import synthetic_fleet
from tests.toys import CHARGING, Caps, Distance, caps_problem, fleet_problem

CLIP = Sensitivity.clipped(l1=6.0)


@pytest.mark.parametrize("epsilon", [1.0, math.inf])
@pytest.mark.parametrize("options", [{}, {"eta": 2}, {"algorithm": "projected-gradient"}])
def test_a_solves_own_users_get_their_allocations_to_the_bit(tmp_path, epsilon, options):
    upper = np.random.default_rng(0).uniform(0, 2, (12, 3))
    users = [
        Users(Caps(CLIP), {"upper": upper}, owners=np.arange(12) // 3),
        Users(Caps(Sensitivity(l1=1.0, upper=0.1)), {"upper": upper[:5]}, counts=[1, 2, 3, 4, 5]),
    ]
    problem = Problem(Distance(np.array([4.0, 9.0, 30.0])), users)
    result = Solver(epsilon, rounds=4, seed=0, **options).solve(problem)
    result.public.signal.save(tmp_path / "signal.json")
    from_json = PublicResult.from_json(result.public.to_json()).signal
    for signal in (result.public.signal, Signal.load(tmp_path / "signal.json"), from_json):
        assert signal.respond(users).tobytes() == result.private.allocations.tobytes()
        assert signal.guarantee == result.public.guarantee


def test_a_user_alone_gets_what_they_get_in_a_fleet_and_other_slots_are_refused():
    result, fleet = Solver(1.0, rounds=2).solve(fleet_problem(20)), synthetic_fleet(20)
    one = Users(CHARGING, {name: values[7:8] for name, values in fleet.items()})
    np.testing.assert_array_equal(
        result.public.signal.respond(one)[0], result.private.allocations[7]
    )
    nobody = Users(CHARGING, {name: values[:0] for name, values in fleet.items()})
    assert result.public.signal.respond(nobody).shape == (0, 96)
    with pytest.raises(InputError, match=r"max_rate has 24 columns, but .* 96 slots"):
        result.public.signal.respond(Users(CHARGING, {"max_rate": [[7] * 24], "energy": [1]}))


def test_a_set_that_fails_is_loud():
    class Failing(Caps):
        def project(self, points, *, upper):
            if (upper == 13).any():
                raise ValueError("unlucky")
            return np.clip(points, 0, upper)

    signal = Solver(1.0, rounds=1).solve(caps_problem()).public.signal
    params = {"upper": [[1] * 3, [13] * 3]}
    with pytest.warns(RuntimeWarning, match="first for row 1.*unlucky"):
        allocations = signal.respond(Users(Failing(CLIP), params))
    assert np.isfinite(allocations).all(axis=1).tolist() == [True, False]
    with pytest.raises(PluginError, match="unlucky"):
        signal.respond(Users(Failing(), params))


def test_a_result_that_did_not_record_its_weights_has_no_signal():
    public = Solver(1.0, rounds=1).solve(caps_problem()).public
    assert attrs.evolve(public, weights=(), step_sizes=()).signal is None


def test_responding_needs_no_pandas(tmp_path):
    Solver(1.0, rounds=1).solve(caps_problem()).public.signal.save(tmp_path / "signal.json")
    code = (
        "import sys; sys.modules['pandas'] = None\n"
        "from dpdist import Signal, Users\n"
        "from dpdist.problems import Box\n"
        "print(Signal.load(sys.argv[1]).respond(Users(Box(delta=1), {'upper': [[0, 0, 0]]})))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "signal.json"], capture_output=True
    )
    assert run.stdout.strip() == b"[[0. 0. 0.]]", run.stderr
