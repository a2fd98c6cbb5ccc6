"""`optimum` against published optima, from their own files."""

import csv
import re

import attrs
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from dpdist import Limit, Objective, Problem, Sensitivity, Users, optimum
from dpdist.problems import BoundedSum, Linear, Mapped, WithCost

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLIP = Sensitivity.clipped(l1=24.0)


def test_the_workforce_has_a_best_preference_of_185(data_dir):
    def rows(name):
        return list(csv.reader((data_dir / "workforce" / name).read_text().splitlines()))[1:]

    shifts, needed = zip(*rows("shift_requirements.csv"), strict=True)
    workers, least, most = zip(*rows("worker_limits.csv"), strict=True)
    needed, least, most = (np.array(each, dtype=float) for each in (needed, least, most))
    available, liking = np.zeros((2, len(workers), len(shifts)))
    for worker, shift, preference in rows("preferences.csv"):
        place = workers.index(worker), shifts.index(shift)
        available[place], liking[place] = 1, float(preference)
    params = {"upper": available, "min_total": least, "max_total": most, "cost": -liking}
    users = Users(WithCost(BoundedSum(clip=CLIP)), params)
    found = optimum(Problem(Linear(0 * needed), users, limits=[Limit(lower=needed, upper=needed)]))
    assert -found.cost == pytest.approx(185, rel=1e-6)
    assert found.certified
    np.testing.assert_allclose(found.allocations.sum(axis=0), needed, atol=1e-5)


@attrs.frozen(eq=False)
class Beckmann(Objective):
    """The integral of the travel times. Its constant holds up to ten times the capacity."""

    free_time: np.ndarray
    capacity: np.ndarray
    dimension = 76

    @property
    def lipschitz(self):
        return 600 * (self.free_time / self.capacity).max()

    def value(self, x):
        return self.free_time @ (x + 0.03 * self.capacity * (x.clip(0) / self.capacity) ** 5)

    def gradient(self, x):
        return self.free_time * (1 + 0.15 * (x.clip(0) / self.capacity) ** 4)


def shortest_routes(tails, heads, times, pairs):
    """For each pair of zones, the links of its fastest route."""
    link = {ends: index for index, ends in enumerate(zip(tails, heads, strict=True))}
    graph = scipy.sparse.csr_array((times, (tails, heads)))
    _, previous = dijkstra(graph, return_predecessors=True)
    for origin, zone in pairs:
        path = [zone]
        while path[-1] != origin:
            path.append(previous[origin, path[-1]])
        yield tuple(link[ends] for ends in zip(path[1:], path, strict=False))


def test_sioux_falls_has_a_least_cost_of_4231335(data_dir):
    links = np.loadtxt(
        data_dir / "traffic/SiouxFalls_net.tntp", comments=["<", "~"], usecols=range(5)
    )
    tails, heads = links[:, :2].T.astype(np.int32) - 1
    cost = Beckmann(free_time=links[:, 4], capacity=links[:, 2])
    text = (data_dir / "traffic/SiouxFalls_trips.tntp").read_text()
    trips = np.array(re.findall(r":\s*([\d.]+);", text), dtype=float).reshape(24, 24)
    pairs, counts = np.argwhere(trips), trips[trips > 0].astype(int)
    split = Mapped(BoundedSum(clip=CLIP), dimension=76, clip=CLIP)

    routes, flows = [[] for _ in pairs], np.zeros(76)
    while True:  # add each pair's fastest route, until none is new
        fastest = shortest_routes(tails, heads, cost.gradient(flows), pairs)
        new = [(own, each) for own, each in zip(routes, fastest, strict=True) if each not in own]
        if not new:
            break
        for own, each in new:
            own.append(each)
        matrix = np.zeros((len(pairs), 76, max(map(len, routes))))
        for row, own in enumerate(routes):
            for column, each in enumerate(own):
                matrix[row, each, column] = 1
        one = np.ones(len(pairs))
        params = {"upper": matrix.max(axis=1), "min_total": one, "max_total": one}
        params["matrix"] = scipy.sparse.csr_array(matrix.reshape(len(pairs), -1))
        found = optimum(Problem(cost, Users(split, params, counts=counts)), tolerance=1e-6)
        flows = found.aggregate
    assert found.cost == pytest.approx(4_231_335.287, rel=2e-6)
    assert found.certified
