import attrs
import numpy as np
import pytest

from dpdist import InputError, Sensitivity
from dpdist.testing import ConformanceError, check_constraint_set, constraint_set_cases
from tests.testing.sets import families

FAMILIES = {
    "box": families.box(),
    "box-by-dirichlet": families.box_by_dirichlet(),
    "box-by-slot": families.box_by_slot(),
    "box-by-loop": families.box_by_loop(),
    "box-one-row-a-batch": families.box(rows=1),
    "box-in-tiny-units": families.box(unit=1e-9),
    "box-in-huge-units": families.box(unit=1e12),
    "ball-far-from-zero": families.ball(distance=1e3),
    "simplex": families.simplex(),
    "half-space": families.half_space(),
    "point": families.point(),
    "charging": families.charging(),
    "charging-by-loop": families.charging(24, rows=8, style="loop"),
    "charging-on-or-off": families.charging(style="binary"),
}


def search(constraint, norm, **arguments):
    cases = constraint_set_cases(constraint, **arguments)
    return next(case for case in cases if case.rule == f"{norm}-bound")()


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_bound_ten_percent_too_low_is_refuted_by_a_real_counterexample(name, norm):
    family = FAMILIES[name]
    truth = getattr(family, norm)
    constraint = family.declaring(**{norm: 0.9 * truth})
    with pytest.raises(ConformanceError) as caught:
        search(constraint, norm, **family.arguments)
    assert caught.value.rule == f"{norm}-bound"
    inputs, bounds = caught.value.inputs, constraint.sensitivity()
    first, second = (
        np.clip(constraint.project(inputs["points"], **inputs[who]), bounds.lower, bounds.upper)
        for who in ("params", "neighbour")
    )
    assert first.shape == (1, family.dimension)
    # Above the truth, the steered samplers would have left the adjacency.
    assert 0.9 * truth < np.linalg.norm((first - second)[0], int(norm[1])) <= truth * (1 + 1e-9)


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_an_exact_bound_passes_and_is_reported_as_tight(norm):
    family = families.box(8)
    report = search(family.declaring(**{norm: 1.0}), norm, **family.arguments, effort=0.3)
    assert report.tightness[norm] == pytest.approx(1.0, abs=0.01)
    assert "can refute a bound but never prove one" in str(report)


def test_a_loose_bound_is_reported_as_loose():
    family = families.box(8)
    report = search(family.declaring(l1=4.0), "l1", **family.arguments, effort=0.1)
    assert report.tightness == {"l1": pytest.approx(0.25)}
    assert "loose" in str(report)


def test_a_search_that_a_sampler_keeps_interrupting_says_so():
    def neighbour(rng, params):
        change = rng.random(params["upper"].shape)
        if change.max() > 0.99998:
            raise RuntimeError("too extreme")
        return {"upper": params["upper"] + change}

    family = families.box(1)
    arguments = {**family.arguments, "neighbour": neighbour, "effort": 0.1}
    report = search(family.declaring(l1=1.0), "l1", **arguments)
    assert "weakened" in report.notes["l1-bound"]
    assert "RuntimeError: too extreme" in report.notes["l1-bound"]


def test_a_bound_need_only_hold_after_the_clamp():
    family = families.box_by_slot(4)
    clamped = families.Box(bounds=Sensitivity(l1=0.04, lower=0.0, upper=0.01))
    assert search(clamped, "l1", **family.arguments, effort=0.1).tightness["l1"] <= 1 + 1e-9
    with pytest.raises(ConformanceError):
        search(family.declaring(l1=0.04), "l1", **family.arguments, effort=0.1)


def test_walking_along_neighbours_reaches_users_that_sample_never_gives():
    class Validated(families.Box):
        def validate(self, *, upper):
            pass  # admits any limit, so the bound must hold for any

    arguments = {
        "dimension": 1,
        "sample": lambda rng: {"upper": np.ones((16, 1))},
        "neighbour": lambda rng, params: {"upper": params["upper"] * rng.uniform(1, 1.5, (16, 1))},
    }
    with pytest.raises(ConformanceError, match="l1-bound") as caught:
        search(Validated(bounds=Sensitivity(l1=1.0)), "l1", **arguments)
    assert caught.value.inputs["params"]["upper"] > 2


def test_the_message_is_code_that_reproduces_the_failure():
    family = families.box(3)
    constraint = family.declaring(l2=0.9)
    with pytest.raises(AssertionError) as caught:
        check_constraint_set(constraint, **family.arguments, effort=0.1)
    lines, names = str(caught.value).splitlines(), {"np": np}
    assert lines[0].startswith("Box breaks the rule 'l2-bound'")
    assert lines[-1].startswith("Likely fix: ")
    exec("\n".join(line.strip() for line in lines[2:-1]), names)
    first, second = (
        constraint.project(names["points"], **names[k]) for k in ("params", "neighbour")
    )
    assert np.linalg.norm(first - second) > 0.9


def test_the_seed_fixes_the_result():
    family = families.box_by_dirichlet(96)
    one, again, other = (
        search(family.declaring(l2=1.0), "l2", **family.arguments, effort=0.001, seed=seed)
        for seed in (1, 1, 2)
    )
    assert one == again != other


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"neighbour": None}, "Give the check neighbour="),
        ({"neighbour": lambda rng, params: params}, "unchanged"),
        ({"neighbour": lambda rng, params: {"upper": params["upper"] * np.nan}}, "nothing"),
        ({"neighbour": lambda rng, params: {"lower": params["upper"]}}, "every param"),
        ({"neighbour": lambda rng, params: None}, "neighbour returned None"),
        ({"sample": lambda rng: np.ones((4, 24))}, "Return a dict"),
        ({"sample": lambda rng: {"upper": 1.0}}, "one row per user"),
        ({"sample": lambda rng: {"upper": ["a"]}}, "not numbers"),
        ({"sample": lambda rng: {"upper": np.full((4, 24), np.inf)}}, "infinity"),
        ({"sample": {"upper": np.ones((4, 24))}}, "functions"),
        ({"dimension": 0}, "dimension is 0"),
        ({"effort": -1}, "effort is -1"),
    ],
)
def test_arguments_that_would_make_the_search_empty_are_refused(change, message):
    family = families.box()
    with pytest.raises(InputError, match=message):
        check_constraint_set(
            family.declaring(l1=1.0), **{**family.arguments, "effort": 0.01, **change}
        )


def test_a_fixed_sample_and_a_varying_batch_size_both_work():
    family = families.box_by_slot(6)
    fixed = family.sample(np.random.default_rng(0))
    for sample in (
        lambda rng: fixed,
        lambda rng: {"upper": rng.random((rng.integers(1, 20), 6)).tolist()},
    ):
        with pytest.raises(ConformanceError, match="l1-bound"):
            search(family.declaring(l1=0.54), "l1", **attrs.evolve(family, sample=sample).arguments)
