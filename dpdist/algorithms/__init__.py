"""The built-in algorithms. They see public facts and noisy answers only."""

from dpdist.algorithms.mirror_descent import MirrorDescent
from dpdist.algorithms.projected_gradient import ProjectedGradient
from dpdist.hookspecs import hookimpl
from dpdist.interfaces import Algorithm


@hookimpl
def dpdist_algorithms() -> dict[str, type[Algorithm]]:
    """Register the built-in algorithms through the same hook that a plugin uses."""
    return {"mirror-descent": MirrorDescent, "projected-gradient": ProjectedGradient}
