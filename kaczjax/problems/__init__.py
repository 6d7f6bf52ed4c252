"""Test systems, each with its source.

`PAPER` and `SCALABLE` map a name to a function of the size; `STANDARD` maps a name to a system.

>>> system = kaczjax.problems.PAPER["modified_rosenbrock"](1000)
>>> int(kaczjax.solve(system.F, system.x0, "abnkam", atol=1e-6, rtol=1e-8).steps)
9
"""

from ._generated import exponential_fit, power_flow
from ._inverse import conductivity, deblurring
from ._paper import PAPER
from ._scalable import SCALABLE
from ._standard import STANDARD
from ._system import System

__all__ = [
    "PAPER",
    "SCALABLE",
    "STANDARD",
    "System",
    "conductivity",
    "deblurring",
    "exponential_fit",
    "power_flow",
]
