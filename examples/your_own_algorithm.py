"""
Your own algorithm
==================

An algorithm decides which signals to broadcast. It sees only public facts and noisy sums, and
dpdist adds the noise, so a new algorithm can be inaccurate but cannot leak. This example writes
one, checks it, and compares it with the default.
"""

# %%
# Write it
# --------
# ``shares`` divides the privacy budget among the noisy sums. ``run`` is a generator: it yields a
# signal, and is sent the noisy sum of the users' answers. The signal that it returns is the last,
# and decides each user's allocation.
#
# Ours takes gradient steps. It smooths each noisy gradient over neighbouring time slots, because
# real loads change slowly and the noise does not.

import attrs
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

from dpdist import Algorithm, Problem, Solver, Users
from dpdist.problems import ev_charging as ev
from dpdist.testing import check_algorithm
from dpdist.tuning import compare


@attrs.frozen
class SmoothedDescent(Algorithm):
    steps: int = 8
    width: float = 3.0  # of the smoothing, in slots; 0 turns it off

    def shares(self, setup):
        return [1 / self.steps] * self.steps

    def run(self, setup):
        objective = setup.objective
        step = 1 / (setup.size * objective.lipschitz)
        signal = -step * objective.gradient(np.zeros(objective.dimension))  # needs no data
        for _ in range(self.steps):
            total = yield signal
            gradient = objective.gradient(total)
            if objective.time_series and self.width:
                gradient = gaussian_filter1d(gradient, self.width)
            signal = signal - step * gradient
        return signal


# %%
# Check it
# --------
# The conformance checks run whole solves. They test that the algorithm keeps to its shares, lowers
# the cost and keeps no state.

print(check_algorithm(SmoothedDescent()))

# %%
# Compare it
# ----------
# :func:`~dpdist.tuning.compare` runs each solver several times, and measures how far its cost is
# above the optimum. That uses exact totals, so neither the table nor the plot is private. Give it a
# *stand-in problem* of public or made-up data, never the data that you mean to protect. Its seeds
# are for simulations only. Here 10,000 cars fill the night valley of a town's load.

charging = ev.EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
cars = Users(charging, ev.synthetic_fleet(1000, seed=0), counts=np.full(1000, 10))
stand_in = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=20_000), cars)

solvers = {
    "the paper's": Solver(epsilon=1.0, algorithm="projected-gradient"),
    "ours, no smoothing": Solver(epsilon=1.0, algorithm=SmoothedDescent(width=0)),
    "ours": Solver(epsilon=1.0, algorithm=SmoothedDescent()),
    "default": Solver(epsilon=1.0),
}
comparison = compare(solvers, stand_in, runs=8, seed=0)
print(comparison)

fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name, runs in zip(comparison.names, 100 * comparison.suboptimality, strict=True):
    (dots,) = ax.plot([name] * len(runs), runs, "o", color="tab:blue", alpha=0.5, markersize=10)
dots.set_label("one private run")
ax.axhline(100 * comparison.no_data, color="tab:orange", label="no data")
ax.set(xlabel="Algorithm", ylabel="Cost above the optimum (%)", yscale="log", xlim=(-0.5, 3.5))
ax.yaxis.set_major_formatter("{x:g}")
fig.legend(loc="outside upper center", ncols=2, frameon=False)
plt.show()

# %%
# Lower is better. On this problem, the paper's algorithm with untuned settings gains little over a
# plan that uses no data. Ours gains more, and the smoothing clearly helps. The default is far
# better still, because it plans on public example users and so needs only a few noisy sums.
# ``comparison.plot()`` draws a similar plot in one line.
#
# :doc:`/algorithms` shows what else an algorithm can ask, and :doc:`/method` explains the default.
