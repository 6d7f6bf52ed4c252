"""The averaged block methods, which cost one evaluation of F and one vjp a step."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._inputs.problem import Problem
from ._base import static
from ._contract import StepRule
from ._kaczmarz import Averaged
from ._steps import AdaptiveMomentum, Constant, Extrapolated


@dataclass(frozen=True, kw_only=True)
class ABNKAm(Averaged):
    """Average block nonlinear Kaczmarz with adaptive momentum (Ding, Wang and Zou, Algorithm 2).

    With B = {i : f_i^2 >= theta max f^2}, g = J^T f_B and the last step p::

        Delta = |g|^2 |p|^2 - <g, p>^2
        alpha = |p|^2 |f_B|^2 / Delta,    beta = <g, p> |f_B|^2 / Delta
        step  = -alpha g + beta p         if Delta is safe and 0 < beta < beta_max
                -(|f_B|^2 / |g|^2) g      otherwise

    Args:
        theta: The greedy threshold, in (0, 1]; 0.5 by default.
        beta_max: The bound on the momentum.
        delta_tol: Delta is safe above `delta_tol` |g|^2 |p|^2. The default is 45 machine
            epsilons, 1e-14 in float64.
        fallback: False gives Algorithm 1, which keeps any beta. It still takes the plain step
            where Delta is not safe, since its own is undefined there.
        select: Your own block, as a function (residual, x, step, key) -> boolean mask.
        weights: "paper", "uniform", or positive weights in the shape of the residual.
        row_norms: For weights other than the paper's: a number of jvp probes, "exact", the norms
            themselves, or a function (x, *args) that gives them.
        patience: The steps without progress after which the run has stalled.

    >>> sol = kaczjax.solve(lambda x: x**2 - 4, [1.0, 3.0], kaczjax.ABNKAm(theta=0.1))
    >>> sol.x.round(5).tolist()
    [2.0, 2.0]
    """

    name = "abnkam"

    beta_max: float = math.inf
    delta_tol: float | None = None
    fallback: bool = static(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.fallback and self.beta_max != math.inf:
            raise ValueError("beta_max has no effect with fallback=False.")

    def rule(self, problem: Problem) -> StepRule:
        return AdaptiveMomentum(
            **self.averaged_block(),
            beta_max=self.beta_max,
            delta_tol=self.delta_tol,
            fallback=self.fallback,
        )


@dataclass(frozen=True, kw_only=True)
class ABNK2(Averaged):
    """The step -(|f_B|^2 / |g|^2) g, without momentum. The block's options are `ABNKAm`'s."""

    name = "abnk2"

    def rule(self, problem: Problem) -> StepRule:
        return Extrapolated(**self.averaged_block())


@dataclass(frozen=True, kw_only=True)
class ABNK(Averaged):
    """The step -alpha J^T f_B / |J_B|_F^2, which needs row norms. See `ABNKAm` for the rest."""

    name = "abnk"
    always_needs_norms = True

    alpha: float = 1.0

    def rule(self, problem: Problem) -> StepRule:
        return Constant(**self.averaged_block(), alpha=self.alpha)


@dataclass(frozen=True, kw_only=True)
class ABNKm(ABNK):
    """`ABNK` plus the constant momentum beta (x_k - x_{k-1})."""

    name = "abnkm"

    beta: float = 0.3

    def rule(self, problem: Problem) -> StepRule:
        return Constant(**self.averaged_block(), alpha=self.alpha, beta=self.beta)
