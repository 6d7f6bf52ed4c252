"""The covariance of fitted unknowns, s^2 (J^T J)^-1, from the triangle of J."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._inputs.objective import Objective, merit_at
from .._inputs.problem import Problem
from .._linear.maps import matmul
from .._linear.sizes import ON_REQUEST
from .._linear.triangle import Spectrum, column_norms
from .._linear.vector import Vector, ratio
from .._transforms import constant

_MOST_UNKNOWNS = 2000


def excess(problem: Problem) -> str:
    """Why the problem is too large for a covariance; empty if it is not."""
    table, n = problem.table, problem.x.size
    rows = (problem.equations if table is None else table.chunk).signature.f.size
    if n > _MOST_UNKNOWNS:
        return (
            f"Too many unknowns for covariance=True, which factors a dense Jacobian: x has {n}, "
            f"and the limit is {_MOST_UNKNOWNS}."
        )
    if rows * n > ON_REQUEST:
        return (
            f"covariance=True would form a Jacobian of {rows} by {n}, and the limit is "
            f"{ON_REQUEST:,} entries. Pass the measurements as data, which is read in chunks."
        )
    return ""


def covariance(problem: Problem, x: Vector, found: Array) -> Array:
    """Infinite in the rows and columns of unknowns that are not determined; NaN unless `found`."""
    m, n = problem.f.size, problem.x.size
    if m <= n:  # nothing is left from which to estimate the noise
        return jnp.full((n, n), jnp.where(found, jnp.inf, jnp.nan), x.dtype)
    return jnp.where(
        found, inverse_gram(problem, x, merit_at(problem, x) / (m - n) ** 0.5), jnp.nan
    )


def inverse_gram(problem: Problem, x: Vector, noise: Any) -> Array:
    """noise^2 (J^T J)^-1, or infinity where that is not determined."""
    R, c, _ = Objective(constant(problem), constant(x), 1.0).sharp_model()
    sizes = ratio(1, column_norms(R))
    singular, basis, _ = Spectrum.of(R * sizes[None], jnp.zeros_like(c), problem.eps)
    # The SVD has no derivative where singular values meet. So it only supplies a constant basis,
    # in which the product to invert is the identity, up to rounding.
    root, is_lost = sizes[:, None] * basis * ratio(1, singular)[None], singular == 0
    inner = jnp.linalg.inv(
        Objective(problem, x, 1.0).gram(root) + jnp.diag(is_lost.astype(x.dtype))
    )
    matrix = matmul(noise * root, inner, noise * root.T)
    is_free = jnp.any(is_lost[None] & (jnp.abs(basis) > problem.eps**0.5), axis=1)
    return jnp.where(is_free[:, None] | is_free[None], jnp.inf, (matrix + matrix.T) / 2)
