"""The first belief of a run. With private costs or nodes, some votes come before any steering.

In those votes all nodes count as one, so that each node gains from the users of all the others.
"""

import math
from collections.abc import Generator

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.algorithms.mirror_descent.belief import EXACT, Belief, Trust
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.network import Network, shares_of_nodes
from dpdist.algorithms.mirror_descent.questions import Asking, at_every_node
from dpdist.algorithms.mirror_descent.similarity import neighbourhoods, spread_draws
from dpdist.algorithms.mirror_descent.surcharge import SurchargedBelief
from dpdist.interfaces import Examples, Setup, Vote

_MOST_KEPT, _FEWEST_KEPT = 2000, 100  # examples per node, after a survey
_MOST_ENTRIES = 1_000_000  # those of all nodes, times their slots
#: Factors on the usual trust in the weights: of costs that are wild guesses, of costs that were
#: voted on, and the most that other nodes' users add to the trust in a node's habits.
_TRUST_IN_COSTS, _TRUST_AFTER_COSTS, _TRUST_IN_NODES = 0.05, 2.5, 8.0
_ERROR_OF_NODES = 0.04  # the model error that a limit allows for: a node has few examples and sums
_SMALL_NODE = 3000  # users times epsilon. Larger nodes learn enough from their own sums
_EVEN_SHARES = np.arange(0.5, 4000) / 4000


def has_stand_ins(setup: Setup) -> bool:
    return setup.examples(_FEWEST_KEPT).are_stand_ins


def stages_of(setup: Setup, releases: int | None = None) -> list[str]:
    """What each vote of the survey is about. Of so many `releases`, one is left for steering."""
    stages = ["size of costs", "costs"] * setup.has_costs
    if setup.nodes > 1:
        is_small = setup.size * setup.epsilon / setup.nodes < _SMALL_NODE
        stages = ["nodes", *stages, *["habits"] * (1 + is_small)]
    elif setup.has_maps and not (stages or has_stand_ins(setup)):
        stages = ["maps"]
    return stages if releases is None else stages[: max(releases - 1, 0)]


def learns_surcharge(setup: Setup) -> bool:
    """Costs in a time series are mostly smooth, and a noisy surcharge would make them ragged."""
    return setup.has_costs and not setup.objective.time_series


@attrs.frozen
class Survey:
    setup: Setup
    constants: Constants

    def unsurveyed(self, examples: Examples, *, for_costs: bool = False) -> Belief:
        """What is believed before any answer."""
        known = examples.certainty * (_TRUST_IN_COSTS if for_costs else 1.0)
        slots, size = self.setup.objective.dimension // self.setup.nodes, self.setup.bounds.l1
        regions = neighbourhoods(examples, examples.weights / examples.weights.sum(), slots, size)
        return Belief(examples, regions, slots, size, self._trust(known))

    def votes(
        self, examples: Examples, stages: list[str]
    ) -> Generator[Vote, Array, Belief | Network]:
        """Ask a vote for each stage, and return what is then believed."""
        setup, pooled = self.setup, self.unsurveyed(examples, for_costs="size of costs" in stages)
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
                pooled = self._renewed(pooled, answer, is_last=stage == "costs")
        if setup.nodes > 1:
            return self._network(pooled, *_likely_shares(shares, share_noise, setup.size))
        if stages and learns_surcharge(setup) and not setup.learning:
            known = examples.certainty * _TRUST_AFTER_COSTS
            return self._copies(pooled, [self._trust(known)])[0]
        if "maps" in stages:  # the vote has too many cells to be fitted again with each sum
            return self._copies(pooled, [self._trust(_known(pooled))])[0]
        return pooled

    def _renewed(
        self, pooled: Belief, answer: tuple[int, Vote, Array, float], *, is_last: bool
    ) -> Belief:
        """Few examples have costs like the users', so give costs like theirs to many."""
        marks, examples = np.cumsum(pooled.weights), pooled.examples
        likely = np.searchsorted(marks, marks[-1] * _EVEN_SHARES)
        if not learns_surcharge(self.setup):
            examples = examples.with_costs_like(likely, shuffled=False)
            if is_last:  # the vote says too little about habits to narrow them down
                return self.unsurveyed(examples)
        elif is_last:
            one_of_each_group = np.unique(examples.groups, return_index=True)[1]
            rows = np.sort(np.append(likely, one_of_each_group))
            examples = examples.take(rows).with_costs_like(np.arange(len(rows)), shuffled=True)
        else:
            examples = examples.with_costs_like(likely, shuffled=True)
        renewed = self.unsurveyed(examples, for_costs=True)
        renewed.learn_votes(*answer)
        return renewed

    def _trust(self, known: float) -> Trust:
        constants, size_error = self.constants, EXACT if self.setup.size_is_exact else 1.0
        single, in_regions = known * constants.trust, known * constants.trust_in_regions
        return Trust(single, in_regions, constants.model_error, size_error)

    def _network(self, pooled: Belief, shares: Array, error: float) -> Network:
        """Each node's users are like a draw from all users, whose habits may differ a little."""
        constants, known = self.constants, _known(pooled)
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
        """New beliefs that start from its weights, on the examples that matter."""
        kept = np.clip(_MOST_ENTRIES // self.setup.objective.dimension, _FEWEST_KEPT, _MOST_KEPT)
        rows, weights = _of_every_group(pooled, int(kept))
        examples = pooled.examples.take(rows)
        regions = neighbourhoods(examples, weights / weights.sum(), pooled.slots, pooled.size)
        kind = SurchargedBelief if learns_surcharge(self.setup) else Belief
        return [kind(examples, regions, pooled.slots, pooled.size, trust) for trust in trusts]


def _known(pooled: Belief) -> float:
    """By what factor all answers, in this run and before it, have cut the variance of the load."""
    return pooled.forecast(np.zeros(pooled.slots)).certainty * pooled.examples.certainty


def _of_every_group(pooled: Belief, draws: int) -> tuple[IntArray, Array]:
    groups = pooled.examples.groups
    floor = pooled.weights.sum() / draws / np.bincount(groups)[groups]
    return spread_draws(np.maximum(pooled.weights, 2 * floor), draws)


def _likely_shares(counted: Array, noise: float, users: int) -> tuple[Array, float]:
    """Noisy shares of the nodes, drawn toward their mean as far as noise explains their spread.

    Also their error. No node is taken to be empty, since a belief could not recover from that.
    """
    nodes = len(counted)
    spread = max(float(counted.var()) - noise**2, noise**2 / math.sqrt(nodes))
    doubt = noise**2 / (noise**2 + spread) if noise else 0.0
    error = noise * math.sqrt(1 - doubt)
    shares = counted + doubt * (counted.mean() - counted)
    return np.maximum(shares, max(min(error, 1 / nodes) / 2, 1 / users)), error
