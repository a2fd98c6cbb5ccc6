"""The constants of the default method. ``benchmarks/fit.py`` fits them on synthetic problems."""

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


FITTED = Constants()
