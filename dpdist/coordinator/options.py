"""The options of a run."""

import math

import attrs

from dpdist import registry
from dpdist._support.checks import checked, number, whole
from dpdist.coordinator.guard import algorithm_for
from dpdist.errors import InputError
from dpdist.interfaces import Algorithm, Mechanism, StepSchedule
from dpdist.limits import as_confidence
from dpdist.model.priors import Prior
from dpdist.privacy.budget import Budget


def _mechanism(value: Mechanism | str | None) -> Mechanism | None:
    return None if value is None else registry.mechanisms._resolve(value)


def _schedule(value: StepSchedule | str | None) -> StepSchedule | None:
    return None if value is None else registry.schedules._resolve(value)


@attrs.frozen
class Options:
    """The options that the coordinator uses. `Solver` documents them, and adds further ones."""

    epsilon: float = attrs.field(**checked(number, infinite=True))
    delta: float = attrs.field(default=0.0, kw_only=True, **checked(number, zero=True))
    algorithm: Algorithm | str = attrs.field(default="mirror-descent", kw_only=True)
    mechanism: Mechanism | None = attrs.field(default=None, kw_only=True, converter=_mechanism)
    schedule: StepSchedule | None = attrs.field(default=None, kw_only=True, converter=_schedule)
    rounds: int | None = attrs.field(default=None, kw_only=True, **checked(whole, optional=True))
    eta: float | None = attrs.field(default=None, kw_only=True, **checked(number, optional=True))
    seed: int | None = attrs.field(
        default=None, kw_only=True, **checked(whole, optional=True, least=0)
    )
    budget: Budget | None = attrs.field(default=None, kw_only=True)
    prior: Prior | None = attrs.field(default=None, kw_only=True)
    confidence: float = attrs.field(default=0.95, kw_only=True, converter=as_confidence)

    def __attrs_post_init__(self) -> None:
        algorithm_for(self.algorithm)  # only a check: a name is stored as a name
        if self.delta >= 1:
            raise InputError(f"delta is {self.delta}. Give a number below 1, such as 1e-6.")
        if self.eta is not None and self.eta < 1:
            raise InputError(f"eta is {self.eta}. Give a number of 1 or more.")
        if self.budget is not None and not isinstance(self.budget, Budget):
            raise InputError(f"budget is {self.budget!r}. Give a dpdist.Budget(epsilon), or None.")
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise InputError(
                f"prior is of type {type(self.prior).__name__}. "
                "Give Population(public_users), Population.load(path) or None."
            )
        if self.budget is not None and math.isinf(self.epsilon):
            raise InputError("No budget can pay for an infinite epsilon. Drop one of the two.")
