"""The hooks through which a plugin offers components. Each returns ``{name: class}``."""

from collections.abc import Callable, Mapping

import pluggy

from dpdist.interfaces import Algorithm, ConstraintSet, Mechanism, Objective, StepSchedule

hookspec = pluggy.HookspecMarker("dpdist")
#: Marks a function as the implementation of the hook with the same name.
hookimpl = pluggy.HookimplMarker("dpdist")


@hookspec
def dpdist_objectives() -> Mapping[str, Callable[..., Objective]]:
    """Offer objectives."""
    return {}


@hookspec
def dpdist_constraint_sets() -> Mapping[str, Callable[..., ConstraintSet]]:
    """Offer constraint sets."""
    return {}


@hookspec
def dpdist_mechanisms() -> Mapping[str, Callable[..., Mechanism]]:
    """Offer noise mechanisms."""
    return {}


@hookspec
def dpdist_schedules() -> Mapping[str, Callable[..., StepSchedule]]:
    """Offer step schedules."""
    return {}


@hookspec
def dpdist_algorithms() -> Mapping[str, Callable[..., Algorithm]]:
    """Offer algorithms."""
    return {}
