"""Newton's method."""

from __future__ import annotations

from dataclasses import dataclass

from .._inputs.system import System
from ._contract import Stage
from ._factoring import Factoring
from ._linearized import Linearized

LONGEST_STRETCH = 1.9  # 2 would land on the singular point of a double root


@dataclass(frozen=True, kw_only=True)
class Newton(Factoring):
    """Newton's method: solve J d = -f, in the least-squares sense if J is not square.

    Small or sparse Jacobians are factored, and others go to a Krylov solver. If that fails, or is
    slow on a badly scaled system, the method goes on with rows and columns balanced. Steps that
    shrink along a line, as near a multiple root, are stretched.

    Args:
        max_growth: A step is halved until the residual is at most this many times its lowest.
        patience: The steps without a gain of 10 % after which the run has stalled. Long linear
            solves use it up sooner. The default is low, so that a batch is not kept waiting.
        balance: False keeps the units of equations and unknowns, wherever they affect a step.
        linear_solver: As in `Auto`.
        dense_limit: As in `Auto`.

    >>> float(kaczjax.solve(lambda x: x**2 - 4, 1.0, "newton").x.round(6))
    2.0
    """

    name = "newton"

    max_growth: float = 1e3
    patience: int = 8
    balance: bool = True

    def stages(self, system: System) -> tuple[Stage, ...]:
        row = Linearized(
            max_growth=self.max_growth,
            patience=self.patience,
            balance=self.balance != 0,
            most_stretch=LONGEST_STRETCH,
        )
        return (Stage(self.name, row),)
