"""A steered generator must return only what NumPy's could, or a counterexample would be false."""

import numpy as np
import pytest

from dpdist.testing._sets.steerable import EDGE, DrawLayout, SteerableGenerator

DRAWS = {
    "random": lambda rng: rng.random((2, 3), dtype=np.float32),
    "random-scalar": lambda rng: rng.random(),
    "uniform": lambda rng: rng.uniform([0, 5], [1, 9]),
    "uniform-size": lambda rng: rng.uniform(-1, 1, size=np.array([2, 2])),
    "normal": lambda rng: rng.normal(3, 2, 4),
    "standard-normal": lambda rng: rng.standard_normal(out=np.empty(3)),
    "lognormal": lambda rng: rng.lognormal(0, 0.3, 4),
    "exponential": lambda rng: rng.exponential(2.0, 3),
    "standard-exponential": lambda rng: rng.standard_exponential(3),
    "laplace": lambda rng: rng.laplace(1, 2, 3),
    "gamma": lambda rng: rng.gamma(3.0, 2.0, 3),
    "dirichlet": lambda rng: rng.dirichlet([1, 2, 3], 2),
    "integers": lambda rng: rng.integers(-2, 3, 5),
    "integers-endpoint": lambda rng: rng.integers(3, size=4, endpoint=True, dtype=np.uint8),
    "integers-bool": lambda rng: rng.integers(2, size=4, dtype=bool),
    "integers-scalar": lambda rng: rng.integers(7),
    "choice": lambda rng: rng.choice([-1.0, 1.0], (2, 2)),
    "choice-weighted": lambda rng: rng.choice(3, 4, p=[0.5, 0.0, 0.5]),
    "choice-distinct": lambda rng: rng.choice(6, size=3, replace=False),
    "choice-distinct-weighted": lambda rng: rng.choice(3, 3, replace=False, p=[0.2, 0.3, 0.5]),
    "permutation": lambda rng: rng.permutation(5),
    "beta": lambda rng: rng.beta(2, 3, 4),
    "triangular": lambda rng: rng.triangular(0, 1, 4, 3),
    "binomial": lambda rng: rng.binomial(10, 0.3, 4),
    "poisson": lambda rng: rng.poisson(3.0, 4),
    "multinomial": lambda rng: rng.multinomial(20, [0.2, 0.0, 0.8], 2),
    "not-steered": lambda rng: rng.geometric(0.5, 4),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_uniform_numbers_give_draws_like_numpy(draw):
    rng = np.random.default_rng(0)
    steered = SteerableGenerator(rng)
    ours, theirs = (np.array([draw(source) for _ in range(400)]) for source in (steered, rng))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max() < 0.3 * theirs.std()
    assert ours.std() == pytest.approx(theirs.std(), rel=0.3)


@pytest.mark.parametrize("number", [EDGE, 0.5, 1 - EDGE])
def test_draws_stay_in_range_at_the_extreme_numbers(number):
    steered = SteerableGenerator(
        np.random.default_rng(0), np.full(1000, number), range(0, 1000, 10)
    )
    assert 2 < steered.uniform(2, 3) < 3
    assert steered.integers(2, 4) in (2, 3)
    assert abs(steered.normal()) < 4.3
    assert steered.binomial(1, [0.0, 1.0]).tolist() == [0, 1]
    assert steered.multinomial(5, [0.0, 1.0, 0.0]).tolist() == [0, 5, 0]
    assert 0 < steered.beta(0.5, 0.5) <= 1
    assert steered.gamma(0.1) > 0
    assert steered.dirichlet([1, 1, 1]).sum() == pytest.approx(1)
    assert steered.choice(3, p=[0.5, 0.0, 0.5]) != 1
    assert len(set(steered.choice(5, 5, replace=False))) == 5
    assert len(set(steered.choice(3, 3, replace=False, p=[0.2, 0.3, 0.5]))) == 3


def test_a_layout_gives_each_row_its_own_draws_and_all_rows_the_shared_ones():
    # One shared number, a (rows, 2) block, then a loop that draws one number for each row.
    layout = DrawLayout.of([[(), (3, 2), (), (), ()]], rows=3)
    assert layout.positions.tolist() == [[0, 1, 2, 7], [0, 3, 4, 8], [0, 5, 6, 9]]


def test_a_draw_of_varying_size_does_not_shift_the_later_ones():
    layout = DrawLayout.of([[(2,), ()], [(5,), ()]], rows=1)
    for size in (2, 5):
        steered, _ = layout.generator(np.random.default_rng(0), np.arange(1, 7)[None] / 10)
        assert steered.random(size)[0] == 0.1
        assert steered.random() == 0.6
