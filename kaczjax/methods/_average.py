"""The average of the projections onto a block's rows, for one vjp."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.system import System
from .._linear.vector import Vector, usable_unit
from .._transforms import select
from ._contract import Iterate
from ._weights import Weighting


class Average(NamedTuple):
    """The paper's direction d, and its estimate of <d, x - x*>, both times one free factor.

    |J^T f|^2 grows as the fourth power of F's units, so F is first divided by `unit`.
    """

    rows: Vector
    unit: Array
    g: Vector  # J^T f_B, with the paper's weights
    g2: Array
    f2: Array  # |f_B|^2, with the paper's weights
    share2: Array  # |f_B|^2 / |f|^2
    d_over_g: Array | None  # known only with row norms

    @staticmethod
    def of(system: System, at: Iterate, rows: Vector, weighting: Weighting) -> Average:
        # Waiting for the merit lets XLA reuse the memory that computing it took.
        unit = usable_unit(jnp.where(jnp.isfinite(at.merit), at.point.peak, 1))
        f_block = at.point.f.masked(rows) / unit
        weighted, d_over_g = weighting.apply(system, at.point, rows, f_block, unit)
        g = lax.optimization_barrier(at.point.vjp(weighted) / unit)
        f2, plain2 = ((u * f_block).folded(jnp.add).sum() for u in (weighted, f_block))
        return Average(rows, unit, g, g @ g, f2, plain2 * (unit / at.merit) ** 2, d_over_g)

    def combined(self, alpha: Any, beta: Any, p: Vector) -> Vector:
        """-alpha g + beta p, even if beta is zero and p is not finite."""
        return select(beta == 0, -alpha * self.g, -alpha * self.g + beta * p)
