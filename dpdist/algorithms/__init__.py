"""The coordinator's side: algorithms see public inputs and noisy answers only."""

from collections.abc import Callable
from typing import Protocol

from dpdist.algorithms import mirror_descent, projected_gradient
from dpdist.algorithms.base import Rounds, Settings, Setup


class Algorithm(Protocol):
    """A module as `dpdist.algorithms.base` describes it."""

    @property
    def plan(self) -> Callable[[Setup], Settings]: ...
    @property
    def run(self) -> Callable[[Setup, Settings], Rounds]: ...


ALGORITHMS: dict[str, Algorithm] = {
    "mirror-descent": mirror_descent,
    "projected-gradient": projected_gradient,
}
