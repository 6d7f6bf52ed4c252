"""The covariance of fitted unknowns, s^2 (J^T J)^-1, from the triangle of J."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.objective import Objective, merit_at
from .._inputs.problem import Problem
from .._linear.sizes import MOST_ENTRIES
from .._linear.triangle import Spectrum, column_norms
from .._linear.vector import Vector, ratio

_MOST_UNKNOWNS = 2000


def check_size(problem: Problem) -> None:
    table, n = problem.table, problem.x.size
    rows = (problem.equations if table is None else table.chunk).signature.f.size
    if n > _MOST_UNKNOWNS:
        raise ValueError(
            f"Too many unknowns for covariance=True, which factors a dense Jacobian: x has {n}, "
            f"and the limit is {_MOST_UNKNOWNS}."
        )
    if rows * n > MOST_ENTRIES:
        raise ValueError(
            f"covariance=True would form a Jacobian of {rows} by {n}, and the limit is "
            f"{MOST_ENTRIES:,} entries. Pass the measurements as data, which is read in chunks."
        )


def covariance(problem: Problem, x: Vector, found: Array) -> Array:
    """Infinite in the rows and columns of unknowns that are not determined; NaN unless `found`."""
    m, n = problem.f.size, problem.x.size
    if m <= n:  # nothing is left from which to estimate the noise
        return jnp.full((n, n), jnp.where(found, jnp.inf, jnp.nan), x.dtype)
    R = Objective(problem, x, 1.0).triangle()
    sizes = ratio(1, column_norms(lax.stop_gradient(R)))
    scaled = R * sizes[None]
    singular, basis, _ = Spectrum.of(lax.stop_gradient(scaled), sizes, problem.eps, m)
    # The SVD has no derivative where singular values meet. So it only supplies a constant basis,
    # in which the product to invert is the identity, up to rounding.
    root, is_lost = basis * ratio(1, singular)[None], singular == 0
    image = scaled @ root
    inner = jnp.linalg.inv(image.T @ image + jnp.diag(is_lost.astype(x.dtype)))
    root = merit_at(problem, x) / (m - n) ** 0.5 * sizes[:, None] * root
    matrix = root @ inner @ root.T
    is_free = jnp.any(is_lost[None] & (jnp.abs(basis) > problem.eps**0.5), axis=1)
    matrix = jnp.where(is_free[:, None] | is_free[None], jnp.inf, (matrix + matrix.T) / 2)
    return jnp.where(found, matrix, jnp.nan)
