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
        releases=4.67,
        releases_power=0.35,
        releases_relief_power=-0.09,
        share_growth=2.88,
        first_share=1.0,
        last_share=1.7,
        step=13.2,
        step_power=-0.07,
        step_relief_power=-0.16,
        step_round_power=1.34,
        step_onset=0.021,
        first_step=0.7,
        last_step=0.79,
        blocks=0.93,
        blocks_power=0.61,
    )
    # Windows. Times are fractions of the horizon.
    usual_stay: float = 0.47
    stay_preference: float = 0.37
    edge_preference: float = 1.11  # for a window that the horizon cuts short
    whole_preference: float = 1.1  # for one that spans it
    softness: float = 0.029
    time_doubt: float = 0.74
    time_scale: float = 0.069
    stay_doubt: float = 0.85
    whole_doubt: float = 1.2
    window_doubt: float = 0.93
    # Demand, relative to the public limits.
    energy: float = 0.72
    clipped_energy: float = 0.6  # in its place where the bound covers a whole record
    energy_doubt: float = 0.56
    rate: float = 0.85
    rate_doubt: float = 0.41
    present_doubt: float = 0.21
    # What the stand-in misses, relative to the load.
    smooth_error: float = 0.086
    smooth_scale: float = 0.031
    rough_error: float = 0.026
    idle_error: float = 0.085  # where the stand-in puts no load
    renewal: float = 0.55  # moving this much of the load renews the error
    # Questions and answers.
    radius: float = 2.26  # in mean energies
    radius_power: float = 0.21
    first_radius: float = 1.58
    risk: float = 1.02  # the weight of the load's variance in the expected cost
    caution: float = 1.13  # a factor on the predicted response


@attrs.frozen(kw_only=True)
class LinearConstants:
    """The constants for any other set."""

    pace: Pace = Pace(
        releases=6.15,
        releases_power=0.26,
        releases_relief_power=0.032,
        share_growth=6.08,
        first_share=1.0,
        last_share=1.0,
        step=3.64,
        step_power=0.082,
        step_relief_power=0.14,
        step_round_power=0.27,
        step_onset=0.024,
        first_step=0.55,
        last_step=0.96,
        blocks=1.23,
        blocks_power=0.46,
    )
    slope: float = 0.75  # the share of users who are expected to follow the signal
    caution: float = 0.08  # how far a step keeps from the edge of stability
    slope_error: float = 0.17
    spill_error: float = 0.072  # from a move in other slots
    first_error: float = 0.46
    focus_power: float = 0.42  # of the signal's steepness: blocks are narrow where it is steep
    memory: float = 1.26  # the odds that the last change goes on
    memory_power: float = 0.35


@attrs.frozen(kw_only=True)
class Constants:
    """All of them."""

    fleet: FleetConstants = FleetConstants()
    linear: LinearConstants = LinearConstants()


FITTED = Constants()
