"""The survey: votes that come before any steering, if there are private costs, nodes or maps.

It gives the belief that steering starts from. The votes on costs and habits pool the users of all
nodes, so that each node gains from the users of the others.
"""

import math
from collections.abc import Generator

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.algorithms.mirror_descent.belief import EXACT, Belief, Trust, first_belief
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.network import Network, shares_of_nodes
from dpdist.algorithms.mirror_descent.questions import Asking, at_every_node
from dpdist.algorithms.mirror_descent.similarity import neighbourhoods, spread_draws
from dpdist.algorithms.mirror_descent.surcharge import SurchargedBelief
from dpdist.interfaces import Examples, Setup, Vote

_MAX_KEPT, _MIN_KEPT = 2000, 100  # how many examples each node keeps after a survey
_MAX_ENTRIES = 1_000_000  # kept examples times slots, over all nodes
# Three factors on the usual trust in the weights.
_TRUST_IN_COSTS = 0.05  # while the examples' costs are only rough guesses
_TRUST_AFTER_COSTS = 2.5  # after the votes on costs
_TRUST_IN_NODES = 8.0  # the largest factor that a node can gain from the users of other nodes
_ERROR_OF_NODES = 0.04  # the model error with limits, since each node has few examples and sums
_SMALL_NODE = 3000  # below this users times epsilon per node, there is a second vote on habits
_EVEN_SHARES = np.arange(0.5, 4000) / 4000  # the quantiles at which examples are resampled


def has_stand_ins(setup: Setup) -> bool:
    """Whether some group's set offers no examples, so that generic boxes are used."""
    return setup.examples(_MIN_KEPT).are_stand_ins


def stages_of(setup: Setup, releases: int | None = None) -> list[str]:
    """The subject of each vote of the survey. If `releases` is given, one is kept for steering."""
    stages = ["size of costs", "costs"] * setup.has_costs
    if setup.nodes > 1:
        is_small = setup.size * setup.epsilon / setup.nodes < _SMALL_NODE
        stages = ["nodes", *stages, *["habits"] * (1 + is_small)]
    elif setup.has_maps and not (stages or has_stand_ins(setup)):
        stages = ["maps"]
    return stages if releases is None else stages[: max(releases - 1, 0)]


def learns_surcharge(setup: Setup) -> bool:
    """Whether the belief is a `SurchargedBelief`."""
    # Costs in a time series are mostly smooth, and a noisy surcharge would make them ragged.
    return setup.has_costs and not setup.objective.time_series


@attrs.frozen
class Survey:
    """Asks the votes of the survey, and builds the first belief from their answers."""

    setup: Setup
    constants: Constants

    def prior_belief(self, examples: Examples, *, for_costs: bool = False) -> Belief:
        """The belief before any answer. `for_costs` lowers its trust, for a vote on costs."""
        known = examples.certainty * (_TRUST_IN_COSTS if for_costs else 1.0)
        slots, size = self.setup.objective.dimension // self.setup.nodes, self.setup.bounds.l1
        return first_belief(examples, slots, size, self._trust(known))

    def votes(
        self, examples: Examples, stages: list[str]
    ) -> Generator[Vote, Array, Belief | Network]:
        """Yield a vote for each stage, and return the belief after the last one."""
        setup, pooled = self.setup, self.prior_belief(examples, for_costs="size of costs" in stages)
        shares, share_noise = shares_of_nodes(examples, setup.nodes), 1.0
        for release, stage in enumerate(stages, start=1):
            asking = Asking(setup, release, self.constants)
            if stage == "nodes":
                zeros = np.zeros(setup.objective.dimension)
                count = Vote(zeros, [[0.0]], edges=(0, pooled.slots), by_node=True)
                shares, share_noise = (yield count) / setup.size, asking.noise(count)
                continue
            ask = asking.vote_on_costs if "costs" in stage else asking.vote_on_habits
            vote = ask(pooled, pooled.forecast(np.zeros(pooled.slots)))
            asked = at_every_node(vote, setup.nodes)
            answer = release, vote, (yield asked) / setup.size, asking.noise(asked)
            pooled.learn_votes(*answer)
            if "costs" in stage:
                pooled = self._with_new_costs(pooled, answer, is_last=stage == "costs")
        if setup.nodes > 1:
            return self._network(pooled, *_likely_shares(shares, share_noise, setup.size))
        if stages and learns_surcharge(setup) and not setup.learning:
            known = examples.certainty * _TRUST_AFTER_COSTS
            return self._copies(pooled, [self._trust(known)])[0]
        if "maps" in stages:  # the vote has too many cells to be fitted again with each sum
            return self._copies(pooled, [self._trust(_certainty_of(pooled))])[0]
        return pooled

    def _with_new_costs(
        self, pooled: Belief, answer: tuple[int, Vote, Array, float], *, is_last: bool
    ) -> Belief:
        """Give the examples new costs, like those of the examples that the vote made likely.

        Made-up costs cover a wide range, so few of the first ones are close to the users' costs.
        """
        marks, examples = np.cumsum(pooled.weights), pooled.examples
        likely = np.searchsorted(marks, marks[-1] * _EVEN_SHARES)
        if not learns_surcharge(self.setup):
            examples = examples.with_costs_like(likely, shuffled=False)
            if is_last:  # the vote says too little about habits to narrow them down
                return self.prior_belief(examples)
        elif is_last:
            one_of_each_group = np.unique(examples.groups, return_index=True)[1]
            rows = np.sort(np.append(likely, one_of_each_group))
            examples = examples.take(rows).with_costs_like(np.arange(len(rows)), shuffled=True)
        else:
            examples = examples.with_costs_like(likely, shuffled=True)
        renewed = self.prior_belief(examples, for_costs=True)
        renewed.learn_votes(*answer)
        return renewed

    def _trust(self, known: float) -> Trust:
        """The usual trust, multiplied by the certainty `known`."""
        constants, size_error = self.constants, EXACT if self.setup.size_is_exact else 1.0
        single, in_regions = known * constants.trust, known * constants.trust_in_regions
        return Trust(single, in_regions, constants.model_error, size_error)

    def _network(self, pooled: Belief, shares: Array, error: float) -> Network:
        """A belief per node, whose users are treated as roughly a random draw from all users.

        `shares` has each node's estimated fraction of the users, with the standard `error`.
        """
        constants, known = self.constants, _certainty_of(pooled)
        if learns_surcharge(self.setup):
            known = pooled.examples.certainty * _TRUST_AFTER_COSTS
        shared = min(known, _TRUST_IN_NODES)
        common, trusts = self._trust(shared), []
        if self.setup.limits:
            common = attrs.evolve(common, model_error=_ERROR_OF_NODES)
        for share in shares:
            single = 1 / (1 / (known * constants.trust) + 1 / (share * self.setup.size))
            # Which group is on which node is not known.
            size_error = 1.0 if pooled.examples.groups.any() else max(error / share, EXACT)
            trusts.append(attrs.evolve(common, single=single, size_error=size_error))
        beliefs = self._copies(pooled, trusts)
        examples = beliefs[0].examples
        rows = [np.arange(len(examples.weights))] * len(beliefs)
        return Network(examples, rows, beliefs, shares, shared / examples.certainty)

    def _copies(self, pooled: Belief, trusts: list[Trust]) -> list[Belief]:
        """One new belief per trust, each starting from the same sample of `pooled`'s examples."""
        kept = np.clip(_MAX_ENTRIES // self.setup.objective.dimension, _MIN_KEPT, _MAX_KEPT)
        rows, weights = _of_every_group(pooled, int(kept))
        examples = pooled.examples.take(rows)
        regions = neighbourhoods(examples, weights / weights.sum(), pooled.slots, pooled.size)
        kind = SurchargedBelief if learns_surcharge(self.setup) else Belief
        return [kind(examples, regions, pooled.slots, pooled.size, trust) for trust in trusts]


def _certainty_of(pooled: Belief) -> float:
    """By what factor all answers, in this run and before it, have cut the variance of the load."""
    return pooled.forecast(np.zeros(pooled.slots)).certainty * pooled.examples.certainty


def _of_every_group(pooled: Belief, draws: int) -> tuple[IntArray, Array]:
    """Like `spread_draws`, but the sample has examples of every group."""
    groups = pooled.examples.groups
    floor = pooled.weights.sum() / draws / np.bincount(groups)[groups]
    return spread_draws(np.maximum(pooled.weights, 2 * floor), draws)


def _likely_shares(counted: Array, noise: float, users: int) -> tuple[Array, float]:
    """Estimate each node's share of the users from its noisy count, and the standard error.

    The shares are shrunk toward their mean as far as noise explains their spread. No share is zero,
    because a belief could not recover from that.
    """
    nodes = len(counted)
    spread = max(float(counted.var()) - noise**2, noise**2 / math.sqrt(nodes))
    shrinkage = noise**2 / (noise**2 + spread) if noise else 0.0
    error = noise * math.sqrt(1 - shrinkage)
    shares = counted + shrinkage * (counted.mean() - counted)
    return np.maximum(shares, max(min(error, 1 / nodes) / 2, 1 / users)), error
