"""Laplace and Gaussian noise mechanisms that draw from OpenDP's samplers."""

from dpdist import Mechanism, hookimpl
from dpdist_opendp._mechanisms import OpenDPGaussian, OpenDPLaplace

__all__ = ["OpenDPGaussian", "OpenDPLaplace"]


@hookimpl
def dpdist_mechanisms() -> dict[str, type[Mechanism]]:
    return {"opendp-gaussian": OpenDPGaussian, "opendp-laplace": OpenDPLaplace}
