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
    step: float
    step_power: float
    step_relief_power: float  # of the relief
    step_round_power: float  # of the round's number
    last_step: float  # a factor on the final step
    blocks: float  # at a signal-to-noise ratio of one
    blocks_power: float  # of that ratio


@attrs.frozen(kw_only=True)
class FleetConstants:
    """The prior of the stand-in fleet. A ``_doubt`` is a standard deviation of a logarithm."""

    pace: Pace = Pace(
        releases=6.0,
        releases_power=0.3,
        releases_relief_power=0.0,
        share_growth=4.0,
        step=7.0,
        step_power=0.0,
        step_relief_power=0.0,
        step_round_power=1.2,
        last_step=1.0,
        blocks=1.9,
        blocks_power=0.5,
    )
    # Windows. Times are fractions of the horizon.
    usual_stay: float = 0.5
    stay_preference: float = 1.0
    edge_preference: float = 0.7  # for a window that the horizon cuts short
    whole_preference: float = 0.3  # for one that spans it
    softness: float = 0.04
    time_doubt: float = 1.2
    time_scale: float = 0.1
    stay_doubt: float = 0.8
    window_doubt: float = 0.7
    # Demand, relative to the public limits.
    energy: float = 1.0
    energy_doubt: float = 0.8
    rate: float = 0.75
    rate_doubt: float = 0.5
    present_doubt: float = 0.2
    # What the stand-in misses, relative to the load.
    smooth_error: float = 0.12
    smooth_scale: float = 0.06
    rough_error: float = 0.04
    idle_error: float = 0.1  # where the stand-in puts no load
    renewal: float = 0.7  # moving this much of the load renews the error
    # Questions and answers.
    radius: float = 2.0  # in mean energies
    radius_power: float = 0.35
    first_radius: float = 1.0
    focus_power: float = 0.5  # of the load: blocks are narrow where it is high
    caution: float = 1.1  # a factor on the predicted response


@attrs.frozen(kw_only=True)
class LinearConstants:
    """The constants for any other set."""

    pace: Pace = Pace(
        releases=6.0,
        releases_power=0.3,
        releases_relief_power=0.1,
        share_growth=4.0,
        step=4.0,
        step_power=0.0,
        step_relief_power=0.0,
        step_round_power=0.0,
        last_step=1.0,
        blocks=1.9,
        blocks_power=0.5,
    )
    slope: float = 0.5  # the share of users who are expected to follow the signal
    caution: float = 0.7  # the share that a step allows for
    slope_error: float = 0.3
    spill_error: float = 0.15  # from a move in other slots
    first_error: float = 1.0
    focus_power: float = 0.5  # of the signal's steepness: blocks are narrow where it is steep
    momentum: float = 0.7  # as odds
    momentum_power: float = 0.25


@attrs.frozen(kw_only=True)
class Constants:
    """All of them."""

    fleet: FleetConstants = FleetConstants()
    linear: LinearConstants = LinearConstants()


FITTED = Constants()
