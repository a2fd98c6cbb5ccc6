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
        releases=4.74,
        releases_power=0.37,
        releases_relief_power=-0.13,
        share_growth=4.02,
        first_share=1.46,
        last_share=1.51,
        step=9.56,
        step_power=-0.034,
        step_relief_power=-0.19,
        step_round_power=1.24,
        step_onset=0.023,
        first_step=0.78,
        last_step=0.99,
        blocks=1.09,
        blocks_power=0.6,
    )
    # Windows. Times are in days, and a horizon counts as one unless it plainly repeats.
    usual_stay: float = 0.58
    stay_preference: float = 0.75
    edge_preference: float = 1.08  # for a window that the horizon cuts short
    whole_preference: float = 0.83  # for one that spans it
    softness: float = 0.036
    time_doubt: float = 0.91
    time_scale: float = 0.058
    stay_doubt: float = 1.12
    whole_doubt: float = 0.77
    window_doubt: float = 0.79
    # Demand, relative to the public limits.
    energy: float = 0.85
    clipped_energy: float = 0.6  # in its place where the bound covers a whole record
    energy_doubt: float = 0.42
    rate: float = 0.52
    rate_doubt: float = 0.55
    present_doubt: float = 0.15
    # What the stand-in misses, relative to the load.
    smooth_error: float = 0.086
    smooth_scale: float = 0.034
    rough_error: float = 0.033
    idle_error: float = 0.08  # where the stand-in puts no load
    renewal: float = 0.66  # moving this much of the load renews the error
    # Questions and answers.
    radius: float = 3.03  # in mean energies
    radius_power: float = 0.25
    first_radius: float = 1.57
    risk: float = 1.11  # the weight of the load's variance in the expected cost
    caution: float = 1.0  # a factor on the predicted response


@attrs.frozen(kw_only=True)
class LinearConstants:
    """The constants for any other set."""

    pace: Pace = Pace(
        releases=5.65,
        releases_power=0.21,
        releases_relief_power=0.047,
        share_growth=6.54,
        first_share=0.94,
        last_share=1.41,
        step=4.82,
        step_power=0.041,
        step_relief_power=0.13,
        step_round_power=0.29,
        step_onset=0.026,
        first_step=0.6,
        last_step=0.94,
        blocks=1.11,
        blocks_power=0.47,
    )
    slope: float = 0.73  # the share of users who are expected to follow the signal
    caution: float = 0.068  # how far a step keeps from the edge of stability
    slope_error: float = 0.19
    spill_error: float = 0.07  # from a move in other slots
    first_error: float = 0.42
    focus_power: float = 0.49  # of the signal's steepness: blocks are narrow where it is steep
    memory: float = 1.86  # the odds that the last change goes on
    memory_power: float = 0.44


@attrs.frozen(kw_only=True)
class Constants:
    """All of them."""

    fleet: FleetConstants = FleetConstants()
    linear: LinearConstants = LinearConstants()


FITTED = Constants()
