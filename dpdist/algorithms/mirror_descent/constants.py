"""The constants of the default method. ``benchmarks/fit.py`` fits them on synthetic problems."""

import attrs


@attrs.frozen(kw_only=True)
class Constants:
    """The fitted constants, which have no units."""

    #: The number of releases when the users times epsilon is 1,000.
    releases: float = 2.9
    #: The number of releases grows with this power of the users times epsilon.
    releases_power: float = 0.09
    #: The last release's share of the budget, as a multiple of the first release's share.
    last_share: float = 5.0
    #: The prior weights of single examples count as much as having observed this many users.
    trust: float = 110.0
    #: The same, for the weights of whole neighbourhoods of similar examples.
    trust_in_regions: float = 4.5
    #: The first guess at the error that no weights can explain, relative to the load.
    model_error: float = 0.012
    #: A factor on the load's variance when the expected cost of a signal is computed.
    caution: float = 0.55
    #: Users vote if the squared relative noise of sums exceeds this multiple of a vote's noise.
    vote_above: float = 4.5e-3
    #: A vote has about this many cells, times the square root of users / noise.
    cells: float = 4.5
    #: A sum has about this many blocks, times the square root of load / noise.
    blocks: float = 2.2
    #: The clipping radius when load / noise is 1, as a multiple of a typical user's l1 norm.
    radius: float = 0.66
    #: The clipping radius grows with this power of load / noise.
    radius_power: float = 0.15


FITTED = Constants()
