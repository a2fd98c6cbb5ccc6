"""Older pickles of an `Optimum` name this module, so it must stay importable."""

from dpdist.site.optimum import Optimum  # noqa: F401
