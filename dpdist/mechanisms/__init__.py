"""The built-in noise mechanisms.

Pass one to :class:`~dpdist.Solver` as ``mechanism``, by name or as an instance. To write your own,
subclass :class:`~dpdist.Mechanism`.

================  ==================  ================  =========  ===================
Name              Class               Sensitivity norm  Guarantee  Floating-point safe
================  ==================  ================  =========  ===================
``"laplace"``     :class:`Laplace`    l1                ε          yes
``"gaussian"``    :class:`Gaussian`   l2                (ε, δ)     yes
``"l2-laplace"``  :class:`L2Laplace`  l2                ε          no
================  ==================  ================  =========  ===================

A mechanism is *floating-point safe* if rounding cannot leak more than the guarantee says. The two
safe ones add exactly sampled integers to sums that are integers too. Below, a *release* is one
noisy sum, and its *multiplier* is its noise scale divided by the sensitivity.
"""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import Mechanism
from dpdist.mechanisms.gaussian import Gaussian
from dpdist.mechanisms.l2_laplace import L2Laplace
from dpdist.mechanisms.laplace import Laplace

__all__ = ["Gaussian", "L2Laplace", "Laplace"]


@hookimpl
def dpdist_mechanisms() -> dict[str, type[Mechanism]]:
    """Offer the built-in mechanisms, as any plugin would."""
    return {"laplace": Laplace, "gaussian": Gaussian, "l2-laplace": L2Laplace}
