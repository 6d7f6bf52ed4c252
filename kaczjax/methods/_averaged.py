"""The averaged block methods, which cost one evaluation of F and one vjp a step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._inputs.system import System
from .._linear.vector import Vector, ratio
from .._packing import together
from .._transforms import is_traced, static
from ._contract import Iterate, Step
from ._kaczmarz import USUAL_THETA, Averaged, has_momentum

_LEAST_SHARE = 0.02  # of |f|^2, that a block should hold


@dataclass(frozen=True, kw_only=True)
class ABNKAm(Averaged):
    """Average block nonlinear Kaczmarz with adaptive momentum (Ding, Wang and Zou, Algorithm 2).

    With B = {i : f_i^2 >= theta max f^2}, g = J^T f_B and the last step p::

        Delta = |g|^2 |p|^2 - <g, p>^2
        alpha = |p|^2 |f_B|^2 / Delta,    beta = <g, p> |f_B|^2 / Delta
        step  = -alpha g + beta p         if Delta is safe and 0 < beta < beta_max
                -(|f_B|^2 / |g|^2) g      otherwise

    Args:
        theta: The greedy threshold, in (0, 1]. By default it starts at 0.5, and falls while the
            block holds under 2 % of |f|^2. With `data` the default is the whole batch.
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
        if not (self.fallback or is_traced(self.beta_max)) and self.beta_max != math.inf:
            raise ValueError("beta_max has no effect with fallback=False.")

    def bind(self, system: System, args: tuple) -> Self:
        bound = super().bind(system, args)
        widens = self.theta is None and self.select is None
        return bound._with(theta=None) if widens else bound

    def init(self, system: System, zero: Vector) -> Any:
        """The threshold of the next block, if that adapts."""
        return np.asarray(USUAL_THETA, zero.dtype) if self.theta is None else None

    def step(self, system: System, at: Iterate, theta: Any) -> Step:
        """Go to the point of the plane x + span(g, p) that is nearest the root, to first order."""
        average = (self if theta is None else self._with(theta=theta)).average(system, at)
        g2, f2, p2 = average.g2, average.f2, at.last_step_norm2
        gp = average.g @ at.last_step
        delta = g2 * p2 - gp**2
        alpha, beta, plain = together(p2 * f2 / delta, gp * f2 / delta, ratio(f2, g2))

        guard = 45 * jnp.finfo(g2.dtype).eps if self.delta_tol is None else self.delta_tol
        safe = has_momentum(at) & (delta > guard * g2 * p2)
        if self.fallback:
            safe &= (beta > 0) & (beta < self.beta_max)
        if system.noise is not None:
            # beta assumes that p is orthogonal to the error, which a shortened step is not.
            safe &= system.noise.level == 0
        alpha, beta = jnp.where(safe, alpha, plain), jnp.where(safe, beta, 0)
        step = self.move(system, at, average, alpha, beta, fallback=~safe)
        if theta is None:
            return step
        # A narrow block can chase a front across the system, one row a step.
        later = jnp.where(
            average.share2 < _LEAST_SHARE, theta / 4, jnp.minimum(2 * theta, USUAL_THETA)
        )
        return step._replace(memory=jnp.where(at.is_wanted, later, theta))


@dataclass(frozen=True, kw_only=True)
class ABNK2(Averaged):
    """The step -(|f_B|^2 / |g|^2) g, without momentum. The block's options are `ABNKAm`'s."""

    name = "abnk2"

    def step(self, system: System, at: Iterate, memory: None) -> Step:
        average = self.average(system, at)
        return self.move(system, at, average, ratio(average.f2, average.g2), 0.0, False)


@dataclass(frozen=True, kw_only=True)
class ABNK(Averaged):
    """The step -alpha J^T f_B / |J_B|_F^2, which needs row norms. See `ABNKAm` for the rest."""

    name = "abnk"
    always_needs_norms = True

    alpha: float = 1.0

    def step(self, system: System, at: Iterate, memory: None) -> Step:
        average = self.average(system, at)
        assert average.d_over_g is not None
        beta = jnp.where(has_momentum(at), self.momentum, 0)
        return self.move(system, at, average, self.alpha * average.d_over_g, beta, False)

    @property
    def momentum(self) -> float:
        return 0.0


@dataclass(frozen=True, kw_only=True)
class ABNKm(ABNK):
    """`ABNK` plus the constant momentum beta (x_k - x_{k-1})."""

    name = "abnkm"

    beta: float = 0.3

    @property
    def momentum(self) -> float:
        return self.beta
