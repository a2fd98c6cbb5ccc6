import json
import math
import pickle

import attrs
import pytest

from dpdist import Guarantee, InputError, Solver
from tests.toys import caps_problem, fleet_problem

VERSION_1 = """{
  "format_version": 1, "epsilon": 0.5, "delta": 1e-06, "unit": "person",
  "adjacency": ["the whole record"], "public": ["the objective"], "mechanism": "Gaussian",
  "releases": 4, "float_safe": true, "simulation": false, "statement": "..."
}"""


def test_it_says_everything_in_words():
    words = " ".join(str(Solver(0.5, rounds=3).solve(fleet_problem()).public.guarantee).split())
    for fact in ["one user", "whole charging record", "epsilon = 0.5", "delta = 0", "tion), 300"]:
        assert fact in words
    for label in ["Protected", "Adjacency", "Public", "Trusted", "Publish"]:
        assert f"{label}:" in words


@pytest.mark.parametrize(
    ("options", "safe"),
    [
        ({}, True),
        ({"mechanism": "gaussian", "delta": 1e-6}, True),
        ({"mechanism": "l2-laplace"}, False),
        ({"algorithm": "projected-gradient", "mechanism": "laplace"}, False),
        ({"epsilon": math.inf}, False),
    ],
)
def test_float_safety_is_claimed_only_for_exact_sums_and_noise(options, safe):
    solver = Solver(**{"epsilon": 1.0, "rounds": 3, **options})
    guarantee = solver.solve(caps_problem()).public.guarantee
    assert guarantee.float_safe is safe
    assert guarantee.delta == options.get("delta", 0)
    json.loads(guarantee.to_json(), parse_constant=pytest.fail)
    assert Guarantee.from_json(guarantee.to_json()) == guarantee


def test_a_version_1_file_opens():
    guarantee = Guarantee.from_json(VERSION_1)
    assert (guarantee.epsilon, guarantee.delta, guarantee.unit) == (0.5, 1e-6, "person")
    assert guarantee.adjacency == ("the whole record",)
    assert guarantee.conditions == ()
    assert json.loads(guarantee.to_json())["conditions"] == []


def test_conditions_come_before_any_claim_and_are_saved():
    conditions = ("The dates were guessed.", "Give --format.")
    guarantee = attrs.evolve(Guarantee.from_json(VERSION_1), conditions=conditions)
    assert str(guarantee).startswith("CONDITIONAL: only under the conditions below")
    assert all(f"Condition: {condition}" in str(guarantee) for condition in conditions)
    assert json.loads(guarantee.to_json())["conditions"] == list(conditions)
    assert Guarantee.from_json(guarantee.to_json()) == guarantee
    assert pickle.loads(pickle.dumps(guarantee)) == guarantee


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format_version": 1}', '{"format_version": 9}'])
def test_other_text_is_refused(text):
    with pytest.raises(InputError):
        Guarantee.from_json(text)
