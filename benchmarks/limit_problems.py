"""Synthetic problems with limits, private costs and nodes, for fitting and for scoring.

Every figure is a round guess. Each maker takes a seed and a number of users.
"""

import attrs
import numpy as np
from accuracy_fleets import Array, Fleet, fleet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from dpdist import Limit, Objective, Population, Problem, Sensitivity, Users
from dpdist.problems import BoundedSum, Linear, Located, Mapped, Tracking, WithCost
from dpdist.problems.ev_charging import EVCharging

ROWS = 2000  # distinct users; more share these rows


def _vehicles(source: Fleet) -> tuple[EVCharging, dict[str, Array], Array]:
    """The set, params within its limits, and the mean load if each charged as evenly as it can."""
    charging = EVCharging(slot_hours=source.slot_hours, **source.record)
    energy = np.minimum(source.energy, charging.energy_limit)
    params = {"max_rate": source.max_rate, "energy": energy}
    return charging, params, charging.project(0 * source.max_rate, **params).mean(axis=0)


def _counts(size: int, rows: int) -> Array:
    return np.full(rows, size // rows)


def _prices(source: Fleet, rng: np.random.Generator) -> Array:
    """Hourly prices that follow the base load in part, in any unit."""
    base = source.base_load / np.abs(source.base_load).mean()
    hour = (np.arange(len(base)) * source.slot_hours).astype(int)
    hourly = np.bincount(hour, base) / np.bincount(hour)
    prices = 1 + rng.uniform(0.2, 1) * hourly + rng.normal(0, 0.1, len(hourly))
    return prices[hour] * 10 ** rng.uniform(-2, 2)


def _room(source: Fleet, even: Array, rng: np.random.Generator) -> Array:
    """Per vehicle, under a capacity that even charging stays well below."""
    capacity = (source.base_load + even).max() + rng.uniform(0.05, 0.4) * even.max()
    return capacity - source.base_load


def tariff(seed: int, size: int) -> Problem:
    """The cheapest charging that a transformer can carry."""
    rng, source = np.random.default_rng([seed, 2]), fleet(seed, rows=min(size, ROWS))
    charging, params, even = _vehicles(source)
    users = Users(charging, params, counts=_counts(size, len(source.energy)))
    limit = Limit(upper=size * _room(source, even, rng))
    return Problem(Linear(_prices(source, rng), time_series=True), users, limits=[limit])


def assignment(seed: int, size: int) -> Problem:
    """Each bidder takes at most one unit of some scarce goods, whose values are private."""
    rng = np.random.default_rng([seed, 3])
    goods = int(rng.integers(3, 13))
    shape = (size, goods)
    tastes = [rng.random(shape), rng.lognormal(0, 0.5, shape), rng.beta(2, 4, shape)][seed % 3]
    wealth = rng.lognormal(0, rng.choice([0, 0.3]), (size, 1))
    value = (
        tastes
        * wealth
        * rng.uniform(rng.uniform(0.3, 0.9), 1, goods)
        * 10 ** rng.uniform(-1.5, 1.5)
    )
    supply = size * rng.uniform(0.3, 0.8) * rng.dirichlet(np.full(goods, 20.0))
    bidder = WithCost(BoundedSum(clip=Sensitivity.clipped(l1=1.0, lower=0.0)))
    users = Users(bidder, {"upper": np.ones(shape), "max_total": np.ones(size), "cost": -value})
    return Problem(Linear(np.zeros(goods)), users, limits=[Limit(upper=supply)])


def impatience(seed: int, size: int) -> Problem:
    """As `tariff`, with drivers who would pay something to have their energy earlier."""
    problem, rng = tariff(seed, size), np.random.default_rng([seed, 4])
    (users,) = problem.users
    rows, slots = users.params["max_rate"].shape
    haste = np.ptp(problem.objective.prices) * rng.lognormal(-0.5, 1, (rows, 1))
    params = {**users.params, "cost": haste * np.linspace(0, 1, slots)}
    users = Users(WithCost(users.constraint), params, counts=users.counts)
    return Problem(problem.objective, users, limits=problem.limits)


def _located(seed: int, size: int) -> tuple[Fleet, Users, Array, Array]:
    """Vehicles on feeders of unequal size, the feeders' sizes, and the mean even load."""
    rng, source = np.random.default_rng([seed, 5]), fleet(seed, rows=min(size, 5 * ROWS))
    charging, params, even = _vehicles(source)
    nodes, rows = int(rng.integers(4, 21)), len(source.energy)
    order = np.arange(rows)
    if seed % 2:  # feeders then differ in habits
        arrival = (source.max_rate > 0).argmax(axis=1)
        order = np.argsort(arrival + rng.normal(0, 2 * arrival.std() + 1, rows))
    node = np.empty(rows)
    node[order] = np.sort(rng.choice(nodes, rows, p=rng.dirichlet(np.full(nodes, 8.0))))
    users = Users(Located(charging, nodes), {**params, "node": node}, counts=_counts(size, rows))
    return source, users, np.bincount(node.astype(int), users.counts, nodes), even


def feeders(seed: int, size: int) -> Problem:
    """Flatten each feeder's load. There are no limits."""
    source, users, sizes, _ = _located(seed, size)
    rng = np.random.default_rng([seed, 6])
    bases = [np.roll(source.base_load, rng.integers(-4, 5)) * rng.uniform(0.6, 1.6) for _ in sizes]
    return Problem(Tracking(-(sizes[:, None] * bases).ravel(), time_series=True), users)


def substation(seed: int, size: int) -> Problem:
    """A tariff, with a limit on each feeder and a tighter one on their sum."""
    source, users, sizes, even = _located(seed, size)
    rng = np.random.default_rng([seed, 7])
    room = _room(source, even, rng)
    limits = [
        Limit(upper=np.outer(sizes, room + 0.6 * even.max()).ravel()),
        Limit(upper=size * room, matrix=np.tile(np.eye(len(room)), len(sizes))),
    ]
    prices = np.tile(_prices(source, rng), len(sizes))
    return Problem(Linear(prices, time_series=True), users, limits=limits)


@attrs.frozen(eq=False)
class Congestion(Objective):
    """Beckmann's cost for travel times that grow with the fourth power of the flow, up to a jam."""

    free_time: Array
    capacity: Array
    JAM = 3.0  # in capacities; beyond it the time grows in a straight line

    @property
    def dimension(self) -> int:
        return len(self.capacity)

    @property
    def lipschitz(self) -> float:
        return float((self.free_time * 0.6 * self.JAM**3 / self.capacity).max())

    def value(self, x: Array) -> float:
        full, over = np.clip(x / self.capacity, 0, self.JAM), self._over(x)
        delay = 0.03 * full**5 + 0.15 * self.JAM**4 * over + 0.3 * self.JAM**3 * over**2
        return float(self.free_time @ (x + self.capacity * delay))

    def gradient(self, x: Array) -> Array:
        full = np.clip(x / self.capacity, 0, self.JAM)
        return self.free_time * (1 + 0.15 * full**4 + 0.6 * self.JAM**3 * self._over(x))

    def _over(self, x: Array) -> Array:
        return np.maximum(x / self.capacity - self.JAM, 0)


def roads(seed: int, size: int) -> tuple[Problem, Population]:
    """Trips on a grid of streets, each over eight routes. The prior has every pair of ends."""
    rng, side, routes = np.random.default_rng([seed, 8]), 4 + seed % 2, 8
    places = np.arange(side * side).reshape(side, side)
    pairs = [(places[:, :-1], places[:, 1:]), (places[:-1], places[1:])]
    tails, heads = np.hstack(
        [[a.ravel(), b.ravel()] for pair in pairs for a, b in (pair, pair[::-1])]
    )
    link = {ends: index for index, ends in enumerate(zip(tails, heads, strict=True))}
    free_time = rng.uniform(2, 8, len(link))
    trips = [(a, b) for a in places.flat for b in places.flat if a != b]
    matrix = np.zeros((len(trips), len(link), routes))
    for route in range(routes):
        times = free_time * rng.lognormal(0, 0.7 * (route > 0), len(link))
        before = shortest_path(csr_array((times, (tails, heads))), return_predecessors=True)[1]
        for trip, (origin, place) in enumerate(trips):
            while place != origin:
                matrix[trip, link[before[origin, place], place], route] = 1
                place = before[origin, place]
    draw = rng.lognormal(0, 0.6, places.size)
    wanted = np.array([draw[a] * draw[b] for a, b in trips]) / matrix[:, :, 0].sum(axis=1)
    counts = np.ceil(size * wanted / wanted.sum())
    flow = counts @ matrix.mean(axis=2)
    capacity = (flow + flow.mean()) / 2 * rng.uniform(0.25, 0.7, len(link))
    longest = Sensitivity.clipped(l1=matrix.sum(axis=1).max(), lower=0.0)
    split = Mapped(BoundedSum(clip=Sensitivity.clipped(l1=1.0)), len(link), longest)
    one = np.ones(len(trips))
    params = {"upper": np.ones((len(trips), routes)), "min_total": one, "max_total": one}
    order = rng.permutation(len(trips))  # a prior that begins like the users is refused
    everyone = Users(split, {**params, "matrix": matrix[order]})
    users = Users(split, {**params, "matrix": matrix}, counts=counts)
    return Problem(Congestion(free_time, capacity), users), Population(everyone)
