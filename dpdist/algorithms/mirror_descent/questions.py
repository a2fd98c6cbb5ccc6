"""Choosing what to ask about a signal: sums over blocks, or a vote."""

import math

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Detail
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.model import Forecast
from dpdist.algorithms.mirror_descent.network import Network
from dpdist.algorithms.mirror_descent.similarity import cell_centres, even_edges, ramp, unit_costs
from dpdist.algorithms.mirror_descent.surcharge import SurchargedBelief
from dpdist.interfaces import Question, Setup, Vote

_MAX_CELLS = 200
_CELLS_WITH_MAPS = 5  # a factor, since users with different maps have little in common
_MAX_CELLS_WITH_MAPS = 600
_MAX_MAP_BLOCKS = 256
_RADIUS_WITH_LIMITS = 1.3  # a factor, since load that clipping hides could break a limit
_RADIUS_WITH_MAPS = 0.85  # a factor, since the survey has shown what clipping hides
_NEGLIGIBLE = 1e-9  # noise below this fraction of a typical l1 norm is treated as none
_PROBE_SLOPE = 8.0  # a probe rises from minus to plus this multiple of a slot's mean load
_IDLE = 0.02  # when blocks are cut, this fraction of the mean load is added to every slot
#: Probes for costs set their prices at these quantiles of the examples' costs.
_COST_QUANTILES = (0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97)
_BEST_OVER_MEAN = 2.0  # a user decides by their best slot, which is worth about twice their mean
_COST_PROBE = 4.0  # the size of a probe for costs, in user heights
_BLOCKS_FOR_COSTS = 3  # used if a user's sum is fixed, since a single block would then show nothing


@attrs.frozen
class Asking:
    """Chooses the question of one release."""

    setup: Setup
    release: int
    constants: Constants

    def noise(self, question: Question | Vote) -> float:
        """The standard deviation of the noise in each entry of the answer, per user."""
        return self.setup.deviation(question, self.release) / self.setup.size

    def about(self, belief: Belief | Network, forecast: Forecast) -> Question | Vote:
        """Ask for a vote while the noise is large. Otherwise ask for sums, which are finer."""
        if isinstance(belief, Network) and self.setup.learning:
            largest = belief.parts_of(forecast)[int(belief.shares.argmax())]
            vote = self.vote_on_habits(*largest, share=float(belief.shares.mean()))
            return attrs.evolve(at_every_node(vote, len(belief.shares)), by_node=True)
        if isinstance(belief, Network):
            return self._sums(forecast, belief.parts_of(forecast), belief.shares)
        assert isinstance(forecast, Detail)
        setup, typical = self.setup, _typical_norm(belief, forecast)
        sums = self._sums(forecast, [(belief, forecast)], np.ones(1))
        if belief.examples.are_stand_ins or setup.schedule is not None or typical == 0:
            return sums
        if setup.learning:
            return self.vote_on_habits(belief, forecast)
        is_last = setup.plan is not None and self.release == len(setup.plan.shares)
        if setup.has_costs or setup.has_maps or (setup.limits and is_last):
            return sums
        sum_noise = self.noise(sums) / (typical * self._radius_factor)
        if sum_noise**2 <= self.constants.vote_above * self._vote_noise():
            return sums
        return self._vote(belief, forecast, [], even_edges(belief.slots))

    def vote_on_habits(self, belief: Belief, forecast: Detail, share: float = 1.0) -> Vote:
        """A vote with probes, so that what it shows about the users holds for many signals.

        `share` is the fraction of all users that are counted together, such as those of one node.
        """
        slots = belief.slots
        slope = ramp(slots, _typical_norm(belief, forecast)) * _PROBE_SLOPE / slots**2
        probes = [Question(each, cost_weight=forecast.cost_weight) for each in (slope, -slope)]
        is_unordered_map = self.setup.has_maps and not self.setup.objective.time_series
        edges = even_edges(slots, _MAX_MAP_BLOCKS) if is_unordered_map else even_edges(slots)
        return self._vote(belief, forecast, probes, edges, share)

    def vote_on_costs(self, belief: Belief, forecast: Detail) -> Vote:
        """A vote that measures private costs, by the prices at which users change their answers."""
        slots, size = belief.slots, _COST_PROBE * belief.height
        costs = unit_costs(belief.examples, belief.weights, slots, belief.size, _COST_QUANTILES)
        point = size * (np.linspace(-1, 1, slots) if self.setup.fixed_sum else np.ones(slots))
        prices = _BEST_OVER_MEAN * costs[costs > 0]
        probes = [Question(sign * point, cost_weight=size / p) for p in prices for sign in (-1, 1)]
        blocks = _BLOCKS_FOR_COSTS if self.setup.fixed_sum else 1
        return self._vote(belief, forecast, probes, even_edges(slots, blocks))

    @property
    def _radius_factor(self) -> float:
        if self.setup.limits:
            return _RADIUS_WITH_LIMITS
        return _RADIUS_WITH_MAPS if self.setup.has_maps else 1.0

    def _vote_noise(self) -> float:
        """The noise in each count of a typical vote, as a fraction of the users."""
        zeros = np.zeros(self.setup.objective.dimension)
        return self.noise(Vote(zeros, np.zeros((_MAX_CELLS // 4, 1)), edges=(0, len(zeros))))

    def _vote(
        self,
        belief: Belief,
        forecast: Detail,
        probes: list[Question],
        edges: tuple[int, ...],
        share: float = 1.0,
    ) -> Vote:
        """A vote whose cells are smallest where the examples have the most weight."""
        wanted = 2 + self.constants.cells / math.sqrt(self._vote_noise() / share + 1e-12)
        cells = min(_MAX_CELLS, wanted)
        if self.setup.has_maps:
            cells = min(_MAX_CELLS_WITH_MAPS, _CELLS_WITH_MAPS * wanted)
        probed = (belief.examples.respond(each.point, each.cost_weight) for each in probes)
        answers = [forecast.answers, *probed]
        profiles = np.hstack([np.add.reduceat(each, edges[:-1], axis=1) for each in answers])
        centres = cell_centres(profiles, belief.weights, int(cells))
        return Vote(
            forecast.signal, centres, edges=edges, probes=probes, cost_weight=forecast.cost_weight
        )

    def _sums(
        self, forecast: Forecast, nodes: list[tuple[Belief, Detail]], shares: Array
    ) -> Question:
        """Ask for sums. More noise, relative to a user, means tighter clipping and wider blocks."""
        constants, is_series = self.constants, self.setup.objective.time_series
        slots = len(forecast.signal)
        each_slot = Question(
            forecast.signal, edges=range(slots + 1), cost_weight=forecast.cost_weight
        )
        question = attrs.evolve(each_slot, edges=even_edges(slots)) if is_series else each_slot
        typical = float(shares @ [_typical_norm(*node) for node in nodes])
        noise = self.noise(question)
        if noise <= _NEGLIGIBLE * typical or typical == 0:
            return each_slot
        ratio = typical * float(shares @ shares) / noise  # on a typical user's node
        clipped = attrs.evolve(
            question,
            radius=self._radius_factor * constants.radius * typical * ratio**constants.radius_power,
        )
        # Keeping a limit needs an estimate of the load that clipping hides, and so good examples.
        fitting = shares @ [belief.fits_well or not self.setup.limits for belief, _ in nodes]
        is_rough = nodes[0][0].examples.are_stand_ins or isinstance(nodes[0][0], SurchargedBelief)
        may_clip = fitting > shares.sum() / 2 and not is_rough
        if may_clip and (clipped_noise := self.noise(clipped)) < noise:
            question, noise = clipped, clipped_noise
        if not is_series:
            return question
        edges = [0]
        for (belief, part), share in zip(nodes, shares, strict=True):
            heights = belief.weights @ np.abs(part.answers)
            density = np.sqrt(heights + _IDLE * (heights.mean() or 1.0))
            blocks = min(
                belief.slots, 2 + int(constants.blocks * math.sqrt(share * typical / noise))
            )
            own = _edges(density, blocks, shifted=self.release % 2 == 0)
            edges += [edges[-1] + edge for edge in own[1:]]
        return attrs.evolve(question, edges=edges)


def at_every_node(vote: Vote, nodes: int) -> Vote:
    """Repeat the signals of a vote for one node on every node, so that all users take part."""
    probes = [attrs.evolve(each, point=np.tile(each.point, nodes)) for each in vote.probes]
    return attrs.evolve(vote, point=np.tile(vote.point, nodes), probes=probes)


def _typical_norm(belief: Belief, forecast: Detail) -> float:
    norms = np.abs(forecast.answers).sum(axis=1)
    return math.sqrt(belief.weights @ norms**2 / belief.weights.sum())


def _edges(density: Array, blocks: int, *, shifted: bool) -> tuple[int, ...]:
    """Blocks that hold equal parts of the `density`. `shifted` moves them by half a block."""
    if blocks == len(density):
        return even_edges(blocks, blocks)
    marks = np.concatenate([[0.0], np.cumsum(density)])
    cuts = (np.arange(blocks + 2) - shifted / 2) * (marks[-1] / blocks)
    places = np.interp(cuts, marks, np.arange(len(marks)))
    rounded = (places + 0.5001).astype(np.int64)  # a half rounds up, whatever its last bits are
    return tuple(np.unique(rounded).tolist())
