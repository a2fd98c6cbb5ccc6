"""The guarantee of a run, put into words."""

from dpdist.coordinator.planner import Planner
from dpdist.model.description import Description
from dpdist.model.priors import Prior
from dpdist.privacy.gate import Gate
from dpdist.privacy.guarantee import Guarantee
from dpdist.privacy.sensitivity import Sensitivity


def guarantee_of(
    gate: Gate,
    description: Description,
    planner: Planner,
    prior: Prior | None,
    *,
    stopped_after: int | None,
) -> Guarantee:
    """The guarantee of the releases that have passed `gate`.

    `stopped_after` is the number of signals sent, or None if the run reached its last signal.
    """
    sensitivities, settings, users = planner.sensitivities, planner.settings, planner.size
    groups = description.groups
    presence = "" if description.size is None else ", and whether there is one at all"
    adjacency = [
        (sensitivity.adjacency or _unworded(group.constraint, sensitivity)) + presence
        for group, sensitivity in zip(groups, sensitivities, strict=True)
    ]
    if description.size is None:
        size = f"the number of users (the size of the fleet or population), {users:,}"
    else:
        source = "noisy estimate" if description.size == "noisy" else "given estimate"
        size = f"a {source} of the number of users, {users:,}, but not the true one"
    public = [size, "the objective", "the kinds of constraint set and their limits"]
    if description.limits:
        public.append("the limits on the total")
    if len(groups) > 1:
        known = description.size is None
        public.append("who is in which group" if known else "which group a user would be in")
    if prior is not None:
        public.append("the prior")
    conditions = []
    if stopped_after is not None:
        conditions.append(
            f"The solve stopped after {stopped_after} of its {settings.rounds} "
            "signals. When it stopped must not have depended on anyone's data."
        )
    own = Guarantee(
        epsilon=gate.spent[0],
        delta=gate.spent[1],
        unit=" or ".join(dict.fromkeys(group.unit for group in groups)),
        adjacency=dict.fromkeys(adjacency),
        public=public,
        mechanism=type(settings.mechanism).__name__,
        releases=gate.releases,
        float_safe=gate.float_safe,
        simulation=gate.seeded,
        conditions=conditions,
    )
    return own if prior is None else own._after(prior.guarantee)


def _unworded(constraint: object, sensitivity: Sensitivity) -> str:
    """The adjacency of a set whose sensitivity does not describe one."""
    norms = {"l1": sensitivity.l1, "l2": sensitivity.l2}
    limits = " and ".join(f"{bound:g} in {norm}" for norm, bound in norms.items() if bound)
    return f"any change in {type(constraint).__name__} that moves a projection by at most {limits}"
