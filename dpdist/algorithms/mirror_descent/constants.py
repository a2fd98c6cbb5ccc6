"""The constants of the default method. ``benchmarks/fit.py`` fits them on synthetic problems."""

from collections.abc import Mapping

import attrs


@attrs.frozen(kw_only=True)
class Constants:
    """None has a unit. ``docs/method.md`` shows where each acts."""

    releases: float = 2.9  # at a precision (users times epsilon) of 1,000
    releases_power: float = 0.09  # of the precision
    last_share: float = 5.0  # of the budget, in multiples of the first release's
    trust: float = 110.0  # single weights are believed as if that many users had been seen
    trust_in_regions: float = 4.5  # the same, for the weights of whole neighbourhoods
    model_error: float = 0.012  # what no weights can explain, relative to the load
    caution: float = 0.55  # the weight of the variance in the expected cost
    vote_above: float = 4.5e-3  # the noise of sums, beside that of votes, from which to vote
    cells: float = 4.5  # per root of the ratio of users to noise
    blocks: float = 2.2  # per root of the ratio of load to noise
    radius: float = 0.66  # in typical norms, at a ratio of load to noise of one
    radius_power: float = 0.15  # of that ratio
    margin: float = 1.0  # a factor on the margins from limits
    tails: float = 10.0  # the degrees of freedom of the errors' Student distribution
    finer: float = 1.0
    last_sums: float = 1.0
    node_trust: float = 8.0
    dear: float = 2.0
    trust_in_costs: float = 0.05
    trust_after_costs: float = 1.5
    steady: float = 4.0
    reluctance: float = 0.03
    least_left: float = 0.1
    push: float = 4.0
    fear: float = 0.15
    map_cells: float = 3.0
    releases_with_costs: float = 1.9
    releases_after_survey: float = 0.6
    growth_after_survey: float = 2.0
    last_after_survey: float = 32.0
    survey_shares: Mapping[str, float] = {
        "nodes": 0.08,
        "habits": 0.14,
        "maps": 0.3,
        "size of costs": 0.035,
        "costs": 0.035,
    }


FITTED = Constants()
