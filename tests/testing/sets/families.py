"""Right constraint sets with known worst cases, and samplers as plain as a user would write."""

import math

import attrs
import numpy as np

from dpdist import ConstraintSet, Sensitivity
from dpdist.problems.ev_charging import EVCharging


@attrs.frozen(kw_only=True)
class Declared(ConstraintSet):
    bounds: Sensitivity = attrs.field(default=Sensitivity.clipped(l2=5.0))

    def sensitivity(self):
        return self.bounds


class Box(Declared):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper)


class Ball(Declared):
    def project(self, points, *, centre, radius):
        offsets = points - centre
        lengths = np.linalg.norm(offsets, axis=1)
        return centre + offsets * (radius / np.maximum(lengths, radius))[:, None]


class Simplex(Declared):
    fixed_sum = True

    def project(self, points, *, total):
        points = points - points.max(axis=1, keepdims=True)
        sums = np.cumsum(-np.sort(-points, axis=1), axis=1) - total[:, None]
        level = (sums / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
        return np.maximum(points - level, 0.0)

    def minimize_linear(self, direction, *, total):
        return total[:, None] * (np.arange(len(direction)) == direction.argmin())


class HalfSpace(Declared):
    def project(self, points, *, limit):
        return points - np.maximum(points.sum(axis=1) - limit, 0)[:, None] / points.shape[1]


class Point(Declared):
    def project(self, points, *, load):
        return load


class Charging(Declared):
    """The built-in set under bounds of the test's choosing."""

    inner = EVCharging(slot_hours=0.25, delta_rate=13.2, delta_energy=3.0)

    def project(self, points, **params):
        return self.inner.project(points, **params)

    def validate(self, **params):
        self.inner.validate(**params)


@attrs.frozen
class Family:
    """A set with its samplers, and the exact suprema of the two norms."""

    kind: type
    dimension: int
    sample: object
    neighbour: object
    l1: float
    l2: float
    clamp: dict = attrs.field(factory=dict)

    def declaring(self, **bounds):
        return self.kind(bounds=Sensitivity(**bounds, **self.clamp))

    @property
    def arguments(self):
        return {"dimension": self.dimension, "sample": self.sample, "neighbour": self.neighbour}


def spread(rng, shape, total):
    """A dense random change with the given l1 norm in each row."""
    change = rng.normal(size=shape)
    return total * change / np.abs(change).sum(axis=1, keepdims=True)


def box(dimension=24, rows=32, unit=1.0):
    def sample(rng):
        return {"upper": unit * rng.uniform(0, 5, (rows, dimension))}

    def neighbour(rng, params):
        return {"upper": np.maximum(params["upper"] + spread(rng, (rows, dimension), unit), 0)}

    return Family(Box, dimension, sample, neighbour, unit, unit)


def box_by_dirichlet(dimension=24):
    def neighbour(rng, params):
        shares = rng.dirichlet(np.ones(dimension), len(params["upper"]))
        return {"upper": params["upper"] + shares * rng.random((len(shares), 1))}

    return attrs.evolve(box(dimension), neighbour=neighbour)


def box_by_slot(dimension=48):
    """Every limit may move by 0.1, which a random neighbour never comes near."""

    def neighbour(rng, params):
        return {"upper": np.abs(params["upper"] + rng.uniform(-0.1, 0.1, params["upper"].shape))}

    bounds = {"l1": 0.1 * dimension, "l2": 0.1 * math.sqrt(dimension)}
    return attrs.evolve(box(dimension), neighbour=neighbour, **bounds)


def box_by_loop(dimension=12):
    def neighbour(rng, params):
        for row in params["upper"]:
            for slot in rng.choice(dimension, 3, replace=False):
                row[slot] += rng.uniform(0, 1)
        return params

    return attrs.evolve(box(dimension, rows=8), neighbour=neighbour, l1=3.0, l2=math.sqrt(3))


def ball(dimension=16, distance=0.0):
    def sample(rng):
        centre = distance + rng.normal(size=(40, dimension))
        return {"centre": centre, "radius": rng.uniform(1, 2, 40)}

    def neighbour(rng, params):
        return {**params, "radius": params["radius"] + rng.uniform(-0.5, 0.5, 40)}

    return Family(Ball, dimension, sample, neighbour, 0.5 * math.sqrt(dimension), 0.5)


def simplex(dimension=30):
    def sample(rng):
        return {"total": rng.uniform(2, 10, 16)}

    def neighbour(rng, params):
        return {"total": params["total"] + rng.uniform(-1, 1, 16)}

    return Family(Simplex, dimension, sample, neighbour, 1.0, 1.0)


def half_space(dimension=9):
    def sample(rng):
        return {"limit": rng.normal(0, 100, 16)}

    def neighbour(rng, params):
        return {"limit": params["limit"] + rng.uniform(-1, 1, 16)}

    return Family(HalfSpace, dimension, sample, neighbour, 1.0, 1 / math.sqrt(dimension))


def point(dimension=6):
    def sample(rng):
        return {"load": rng.exponential(size=(16, dimension))}

    def neighbour(rng, params):
        return {"load": params["load"] + spread(rng, (16, dimension), 2.0)}

    return Family(Point, dimension, sample, neighbour, 2.0, 2.0)


def charging(dimension=52, rows=32, style="dense"):
    """The paper's adjacency at a rate limit of 3.3 kW: l1 is 38.4 and l2 is 11.1445."""

    def sample(rng):
        if style == "dense":
            max_rate = rng.uniform(0, 3.3, (rows, dimension))
        else:
            max_rate = 3.3 * (rng.random((rows, dimension)) < 0.5)
        return {"max_rate": max_rate, "energy": rng.random(rows) * max_rate.sum(axis=1) / 4}

    def neighbour(rng, params):
        max_rate = params["max_rate"]
        if style == "loop":
            for row in max_rate:
                slots = rng.choice(dimension, rng.integers(1, 5), replace=False)
                row[slots] = 3.3 - row[slots]
        else:
            max_rate = np.clip(max_rate + spread(rng, max_rate.shape, 13.2), 0, 3.3)
        return {"max_rate": max_rate, "energy": params["energy"] + rng.uniform(-3, 3, rows)}

    l2 = math.sqrt(11 * 3.3**2 + 2.1**2)
    return Family(Charging, dimension, sample, neighbour, 38.4, l2, {"lower": 0.0, "upper": 3.3})
