"""The constants that ``benchmarks/fit.py`` fits on synthetic problems.

They affect accuracy only. A name that ends in ``_power`` is an exponent: of the relative
`precision` of `View`, unless its comment says otherwise.
"""

import attrs


@attrs.frozen(kw_only=True)
class Pace:
    """How many sums are released, and how the budget and the steps grow over them."""

    releases: float
    releases_power: float
    releases_relief_power: float  # of the relief
    share_growth: float  # from the first release to the last
    first_share: float  # further factors on those two
    last_share: float
    step: float
    step_power: float
    step_relief_power: float  # of the relief
    step_round_power: float  # of the round's number
    step_onset: float  # the precision below which steps shrink
    first_step: float  # a factor on the blind first step
    last_step: float  # a factor on the final step
    blocks: float  # at a signal-to-noise ratio of one
    blocks_power: float  # of that ratio


@attrs.frozen(kw_only=True)
class FleetConstants:
    """The prior of the stand-in fleet. A ``_doubt`` is a standard deviation of a logarithm."""

    pace: Pace = Pace(
        releases=4.59,
        releases_power=0.34,
        releases_relief_power=-0.16,
        share_growth=4.06,
        first_share=1.41,
        last_share=1.21,
        step=10.6,
        step_power=-0.032,
        step_relief_power=-0.15,
        step_round_power=1.24,
        step_onset=0.023,
        first_step=1.17,
        last_step=1.03,
        blocks=1.05,
        blocks_power=0.62,
    )
    # Windows. Times are in days, and a horizon counts as one unless it plainly repeats.
    usual_stay: float = 0.75
    stay_preference: float = 1.0
    edge_preference: float = 0.83  # for a window that the horizon cuts short
    whole_preference: float = 0.89  # for one that spans it
    softness: float = 0.036
    time_doubt: float = 0.95
    time_scale: float = 0.067
    stay_doubt: float = 1.15
    whole_doubt: float = 0.63
    window_doubt: float = 0.74
    # Demand, relative to the public limits.
    energy: float = 0.91
    clipped_energy: float = 0.62  # in its place where the bound covers a whole record
    energy_doubt: float = 0.46
    rate: float = 0.5
    rate_doubt: float = 0.54
    present_doubt: float = 0.16
    # What the stand-in misses, relative to the load.
    smooth_error: float = 0.083
    smooth_scale: float = 0.032
    rough_error: float = 0.032
    idle_error: float = 0.075  # where the stand-in puts no load
    renewal: float = 0.68  # moving this much of the load renews the error
    # Questions and answers.
    radius: float = 2.47  # in mean energies
    radius_power: float = 0.18
    first_radius: float = 1.43
    risk: float = 1.06  # the weight of the load's variance in the expected cost
    caution: float = 0.92  # a factor on the predicted response


@attrs.frozen(kw_only=True)
class LinearConstants:
    """The constants for any other set."""

    pace: Pace = Pace(
        releases=5.55,
        releases_power=0.28,
        releases_relief_power=0.046,
        share_growth=8.05,
        first_share=1.1,
        last_share=1.5,
        step=5.97,
        step_power=0.0087,
        step_relief_power=0.31,
        step_round_power=0.27,
        step_onset=0.045,
        first_step=0.77,
        last_step=0.65,
        blocks=0.8,
        blocks_power=0.55,
    )
    slope: float = 0.64  # the share of users who are expected to follow the signal
    caution: float = 0.086  # how far a step keeps from the edge of stability
    slope_error: float = 0.24
    spill_error: float = 0.08  # from a move in other slots
    first_error: float = 0.45
    focus_power: float = 0.42  # of the signal's steepness: blocks are narrow where it is steep
    memory: float = 1.63  # the odds that the last change goes on
    memory_power: float = 0.21


@attrs.frozen(kw_only=True)
class Constants:
    """All of them."""

    fleet: FleetConstants = FleetConstants()
    linear: LinearConstants = LinearConstants()


FITTED = Constants()
