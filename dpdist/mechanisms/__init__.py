"""The built-in noise mechanisms.

================  ==================  =====  ============  =====================
Name              Class               Norm   Guarantee     Floating-point safe
================  ==================  =====  ============  =====================
``"laplace"``     :class:`Laplace`    l1     ε             yes
``"gaussian"``    :class:`Gaussian`   l2     (ε, δ)        yes
``"l2-laplace"``  :class:`L2Laplace`  l2     ε             no
================  ==================  =====  ============  =====================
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
