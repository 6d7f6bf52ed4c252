"""The covariance of fitted unknowns, s^2 (J^T J)^-1, from the triangle of J."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._linear.maps import matmul
from ..._linear.sizes import ON_REQUEST
from ..._linear.vector import Vector, ratio
from ..._transforms import constant
from ..inputs.objective import Objective, merit_at
from ..inputs.problem import Problem
from ..linear.triangle import Spectrum, column_norms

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


def rows_in(problem: Problem) -> Any:
    """Those that are not left out."""
    if not problem.has_gaps:
        return problem.f.size
    assert problem.row_weights is not None
    return problem.row_weights.map(lambda weight: (weight != 0).astype(jnp.int32)).sum()


def degrees_of_freedom(problem: Problem) -> Any:
    fixed = problem.fixed()
    return rows_in(problem) - problem.x.size + (0 if fixed is None else fixed.sum(dtype=jnp.int32))


def covariance(problem: Problem, x: Vector, found: Array, is_absolute: bool) -> Array:
    """Infinite in the rows and columns of unknowns that are not determined; NaN unless `found`."""
    freedom, plain = degrees_of_freedom(problem), replace(problem, loss=None)
    size, flatness = (merit_at(problem, x), 1) if problem.loss is None else _robust(problem, x)
    if is_absolute:
        return jnp.where(found, inverse_gram(plain, x, flatness**-0.5), jnp.nan)
    noise = size / flatness / jnp.maximum(freedom, 1).astype(x.dtype) ** 0.5
    # With no row to spare, nothing tells the noise.
    return jnp.where(found, inverse_gram(plain, x, noise, freedom <= 0), jnp.nan)


def _robust(problem: Problem, x: Vector) -> tuple[Array, Array]:
    """The norm of the loss's slopes, and the mean of its curvature, as in Huber's formula."""
    loss = problem.loss
    assert loss is not None

    def of_rows(f: Vector) -> Array:
        slope, curvature = loss.influence(f.ravel())
        # The curvature less one is zero for a row that is left out.
        return jnp.stack([jnp.sum((slope / loss.scale) ** 2), jnp.sum(curvature - 1)])

    squares, loss_of_curvature = Objective(replace(problem, loss=None), x, 1.0).total(of_rows, 2)
    return loss.scale * jnp.sqrt(squares), 1 + loss_of_curvature / jnp.asarray(
        rows_in(problem), x.dtype
    )


def inverse_gram(problem: Problem, x: Vector, noise: Any, is_unknown: Any = False) -> Array:
    """noise^2 (J^T J)^-1; infinity where that is not determined, and zero for a fixed unknown."""
    R, c, _ = Objective(constant(problem), constant(x), 1.0).sharp_model()
    sizes, fixed = ratio(1, column_norms(R)), problem.fixed()
    sizes = sizes if fixed is None else jnp.where(fixed, 0, sizes)
    singular, basis, _ = Spectrum.of(R * sizes[None], jnp.zeros_like(c), problem.eps)
    # The SVD has no derivative where singular values meet. So it only supplies a constant basis,
    # in which the product to invert is the identity, up to rounding.
    root, is_lost = sizes[:, None] * basis * ratio(1, singular)[None], singular == 0
    inner = jnp.linalg.inv(
        Objective(problem, x, 1.0).gram(root) + jnp.diag(is_lost.astype(x.dtype))
    )
    matrix = matmul(noise * root, inner, noise * root.T)
    is_free = jnp.any(is_lost[None] & (jnp.abs(basis) > problem.eps**0.5), axis=1)
    matrix = jnp.where(
        is_free[:, None] | is_free[None] | is_unknown, jnp.inf, (matrix + matrix.T) / 2
    )
    return matrix if fixed is None else jnp.where(fixed[:, None] | fixed[None], 0, matrix)
