import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from dpdist import Encoding, InputError, Sensitivity
from dpdist.privacy.encoding import RESOLVED, block_sums, grid_for, on_grid, over_blocks
from dpdist.privacy.sensitivity import bounds_of, packed_norm, tightened

T = 6


def hostile_rows(rng):
    """Vertices, ties, half steps and every magnitude."""
    corners = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=T)))
    rows = [corners * scale for scale in (0.4, 1.0, 3.0, 1e9)]
    rows.append(rng.normal(size=(600, T)) * 10.0 ** rng.uniform(-300, 308, (600, 1)).clip(max=307))
    rows.append(rng.dirichlet(np.full(T, 0.2), 600) * 3)
    rows.append(np.array([[np.nan] * T, [np.inf] * T, [1.7e308] * T]))
    return np.concatenate(rows)


@pytest.mark.parametrize("edges", [tuple(range(T + 1)), (0, 2, 4, 6), (0, 1, 6)])
@pytest.mark.parametrize(
    "limits",
    [
        {"l1": 3.0},
        {"l2": 3.0},
        {"l1": 3.0, "l2": 2.0},
        {"l1": 3.0, "lower": 0.0},
        {"l1": 2.5, "lower": 0.0, "upper": 1.0},
        {"l2": 2.5, "lower": -0.5, "upper": 1.0},
    ],
)
def test_no_two_clipped_reports_break_the_bounds(limits, edges):
    sensitivity = Sensitivity.clipped(**limits)
    bounds = bounds_of(sensitivity, T)
    grid = grid_for(bounds, T)
    encoding = Encoding(sensitivity=sensitivity, grid=grid, ceiling=RESOLVED)
    steps = np.unique(encoding.encode(hostile_rows(np.random.default_rng(0))), axis=0)
    reports = [block_sums(row, edges) for row in steps]
    allowed = over_blocks(on_grid(bounds, grid, T), edges)
    for metric, bound in zip(["cityblock", "euclidean", "chebyshev"], allowed, strict=True):
        assert 0.4 * bound < pdist(reports, metric).max() <= bound


def test_rounding_is_counted_in_a_declared_bound():
    sensitivity = Sensitivity(l1=1.0)
    bounds = bounds_of(sensitivity, T)
    grid = grid_for(bounds, T)
    encoding = Encoding(sensitivity=sensitivity, grid=grid, ceiling=2**40)
    change = np.array([1 - 2 * grid] + [grid / 5] * (T - 1))
    first = np.full(T, 0.4 * grid)
    moved = np.abs(np.diff(encoding.encode(np.array([first, first + change])), axis=0)).sum()
    assert change.sum() < 1
    assert 1 / grid < moved <= on_grid(bounds, grid, T).l1 <= (1 + 2**-13) / grid


def test_block_sums_neither_wrap_nor_overlap():
    assert block_sums(np.array([2**62, 2**62, 2**62, -5]), [0, 3, 4]).tolist() == [2**62, -5]
    with pytest.raises(ValueError, match="overlap"):
        block_sums(np.ones(4, dtype=np.int64), [0, 3, 1, 4])


def test_packing_gives_the_published_figure():
    assert math.hypot(packed_norm(25.2, 3.3), packed_norm(13.2, 3.3)) == pytest.approx(
        11.1445, 1e-5
    )


def test_a_missing_norm_is_derived():
    assert bounds_of(Sensitivity(l2=2.0), 9) == (6.0, 2.0, 2.0)
    assert bounds_of(Sensitivity(l1=2.0), 9) == (2.0, 2.0, 2.0)


def test_a_radius_applies_only_where_it_lowers_the_bound():
    declared = Sensitivity(l1=10.0, lower=0.0)
    assert tightened(declared, 6.0, T) is declared
    assert tightened(declared, 4.0, T) == Sensitivity.clipped(l1=4.0, lower=0.0)


@pytest.mark.parametrize(
    "build",
    [
        Sensitivity,
        Sensitivity.clipped,
        lambda: Sensitivity(l1=0),
        lambda: Sensitivity(l2=math.nan),
        lambda: Sensitivity(l2=math.inf),
        lambda: Sensitivity(l1=1, lower=1),
        lambda: Sensitivity(l1=1, clip_l1=5),
        lambda: Sensitivity.clipped(l2=-1),
    ],
)
def test_a_bound_that_bounds_nothing_is_refused(build):
    with pytest.raises(InputError):
        build()
