"""The method of Levenberg and Marquardt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._inputs.system import System
from ._contract import Stage
from ._factoring import Factoring
from ._linearized import Linearized


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Factoring):
    """Damped least-squares steps: minimise |f + J d|^2 + mu |d|^2.

    mu is the damping times |J^T f|^2 / |f|^2, so the damping has no units. It falls while steps
    gain what they promise, and rises when they do not.

    Args:
        damping: At the start. 0 stays 0, and gives the Gauss-Newton method.
        max_growth: A step is halved until the residual is at most this many times its lowest.
        balance: Measure d in units that give the columns of J equal sizes. This applies if J
            is formed, and is not wide.
        patience: The steps without progress after which the run has stalled.
        min_gain: The share by which the residual must fall, to count as progress.
        linear_solver: As in `Auto`, but never "sparse".
        dense_limit: As in `Auto`.

    >>> sol = kaczjax.solve(lambda x: (x - 8, x**2 - 64), 1.0, "levenberg-marquardt")
    >>> float(sol.x.round(4))
    8.0
    """

    name = "levenberg-marquardt"
    uses_sparse_factors = False

    damping: float = 1.0
    max_growth: float = 1.0
    balance: bool = False
    patience: int = 25
    min_gain: float = 0.01

    def stages(self, system: System) -> tuple[Stage, ...]:
        return (Stage(self.name, self.row()),)

    def row(self) -> Linearized:
        return Linearized(
            is_damped=np.True_,
            damping=self.damping,
            max_growth=self.max_growth,
            balance=np.bool_(self.balance) if type(self.balance) is bool else self.balance != 0,
            patience=self.patience,
            min_gain=self.min_gain,
        )
