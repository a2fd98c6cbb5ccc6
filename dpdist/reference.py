"""The module that older pickles of an `Optimum` name."""

from dpdist.site.optimum import Optimum  # noqa: F401
