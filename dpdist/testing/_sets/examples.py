"""The rules for a set's ``examples``, which are published and so must not depend on real users."""

import contextlib
import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._sets import optional
from dpdist.testing._sets.methods import methods_of
from dpdist.testing._sets.params import Params, count, finite_rows, take
from dpdist.testing._sets.probe import EXAMPLES_CALL, FEW_EXAMPLES, SetProbe
from dpdist.testing._shared.rules import Finding, Violation, raised, skipped

#: As many examples as the default solver may ask for.
_MANY = 2000
#: This fraction of a rule's usual effort is enough to pass some users to the method that it tests.
_BRIEF = 0.01


def valid(probe: SetProbe, rng: Generator) -> Finding:
    if probe.examples(FEW_EXAMPLES, probe.seed) is None:
        return skipped("the set has no examples, so the default algorithm plans on generic boxes.")
    tried = set()
    for each in (probe, *_in_other_dimensions(probe, rng)):
        # With as many rows as slots, a param that lacks [:, None] broadcasts without an error.
        for rows in sorted({1, 2, min(each.dimension, FEW_EXAMPLES), probe.amount(_MANY, 8)}):
            seed = int(rng.integers(1000))
            if (params := each.examples(rows, seed)) is not None:
                point = probe.scale * rng.standard_normal(each.dimension)
                _require_usable(each, point, params, each.example_inputs(rows, seed))
                tried.add(each.dimension)
    return Finding(f"tried the dimensions {sorted(tried)}.")


def repeatable(probe: SetProbe, rng: Generator) -> Finding | None:
    first = _usual(probe)
    if first is None:
        return skipped("not offered.")
    inputs = probe.example_inputs(FEW_EXAMPLES, probe.seed)
    fix = "Take all randomness from rng, and keep no state between calls."
    if _moves_global_generators(lambda: probe.examples(FEW_EXAMPLES + 1, probe.seed + 1)):
        finding = f"{EXAMPLES_CALL} uses the global generator of random or numpy.random."
        raise Violation(finding, fix, rule="repeatable-examples", **inputs)
    if not _same(first, _usual(probe)):
        finding = f"{EXAMPLES_CALL} gives two results for the same seed."
        raise Violation(finding, fix, rule="repeatable-examples", **inputs)
    return None


def public(probe: SetProbe, rng: Generator) -> Finding | None:
    before = probe.first_examples
    inputs = probe.example_inputs(FEW_EXAMPLES, probe.seed)
    fix = (
        "Build the examples only from rng and the arguments of the set's constructor, and do not "
        "store the params that any method receives. Examples are published, so they would reveal "
        "users' data."
    )
    repeatable(probe, rng)  # first rule out that any two calls differ
    for _ in _showing_users(probe, rng):
        if not _same(before, _usual(probe)):
            raise Violation(f"{EXAMPLES_CALL} changes once the set has seen users.", fix, **inputs)
    if before is None:
        return skipped("not offered.")
    new = _rebuilt(probe)
    # A constructor may convert an argument and store it under the same name. Each rebuild then
    # gives a different set, which a second rebuild reveals.
    newer = new and _rebuilt(new)
    if not (new and newer and _same(new.first_examples, newer.first_examples)):
        return Finding(
            "the set could not be rebuilt from its attributes and compared with a new one. Make "
            "sure that the instance you check has never seen users."
        )
    if not _same(before, new.first_examples):
        raise Violation(
            f"{EXAMPLES_CALL} differs for a new set with the same arguments. So this instance "
            "holds extra state, perhaps from users that it saw before the check.",
            fix,
            **inputs,
        )
    return None


def _usual(probe: SetProbe) -> Params | None:
    return probe.examples(FEW_EXAMPLES, probe.seed)


def _same(first: Params | None, second: Params | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.keys() == second.keys() and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )


def _require_usable(probe: SetProbe, point: Array, params: Params, inputs: dict[str, Any]) -> None:
    fix = "Make every possible draw a user that the set accepts, with the same names as in sample."
    if not finite_rows(params).all():
        raise Violation(f"{EXAMPLES_CALL} returned NaN or infinity.", fix, **inputs)
    try:
        probe.constraint.validate(**probe.given(params))
    except Exception as error:
        raise raised(f"with params from {EXAMPLES_CALL}, validate", error, fix, **inputs) from error
    try:
        for weight in (0.0, 1.0) if probe.traits.has_cost else (0.0,):
            probe.respond(point, params, weight)
    except Violation as violation:
        finding = f"with params from {EXAMPLES_CALL}, {violation.finding}"
        raise Violation(finding, fix, **inputs, **violation.inputs) from violation.__cause__


def _in_other_dimensions(probe: SetProbe, rng: Generator) -> Iterator[SetProbe]:
    """Yield probes with fewer and with more slots, if the set accepts samples of that length."""
    if probe.traits.has_map:  # we cannot tell which axes of its params are slots of the total
        return
    users = probe.users(rng, probe.amount(32, 4))
    for slots in sorted({1, probe.slots // 2, 2 * probe.slots + 1} - {0, probe.slots}):
        other = attrs.evolve(probe, dimension=slots * probe.traits.nodes)
        params = {name: _resized(values, probe.slots, slots) for name, values in users.items()}
        try:
            params = take(params, other.accepted(params))
            other.project(np.zeros((count(params), slots)), params)
        except Exception:  # the set's settings fix its dimension
            continue
        if count(params):
            yield other


def _resized(values: Array, slots: int, new_slots: int) -> Array:
    """Truncate or repeat each axis that has one entry per slot."""
    for axis in range(1, values.ndim):
        if values.shape[axis] == slots:
            values = values.take(np.arange(new_slots), axis=axis, mode="wrap")
    return values


def _moves_global_generators(call: Callable[[], object]) -> bool:
    def states() -> tuple[Any, Any]:
        return random.getstate(), np.random.get_state()  # noqa: NPY002

    original = states()
    try:
        # Advance them first. Otherwise a call that seeds them would leave the same state as before.
        random.random()
        np.random.random()  # noqa: NPY002
        before = pickle.dumps(states())
        call()
        return pickle.dumps(states()) != before
    finally:
        random.setstate(original[0])
        np.random.set_state(original[1])  # noqa: NPY002


def _showing_users(probe: SetProbe, rng: Generator) -> Iterator[None]:
    """Pass users to each method that takes params, and yield after each method."""
    params = probe.users(rng, probe.amount(32, 4))
    probe.accepted(params)
    yield
    for method in methods_of(probe):
        method.run(probe, method.points(rng, params), params)
        yield
    brief = attrs.evolve(probe, effort=_BRIEF * probe.effort)
    for rule in (optional.minimize_linear, optional.sum_reports):
        with contextlib.suppress(Violation):  # the method's own rule reports it
            rule(brief, rng)
        yield


def _rebuilt(probe: SetProbe) -> SetProbe | None:
    """A probe of a new instance, built from the attributes named like constructor arguments."""
    old = probe.constraint
    try:
        arguments = {name: getattr(old, name) for name in inspect.signature(type(old)).parameters}
        return attrs.evolve(probe, constraint=type(old)(**arguments))
    except Exception:
        return None
