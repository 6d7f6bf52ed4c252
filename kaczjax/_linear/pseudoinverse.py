"""J^+ b as a linear operation that JAX can transpose and differentiate. NaN if it fails."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._transforms import select
from .differentiable import linear_solve
from .inversion import Inversion
from .maps import LinearMap
from .vector import Operator, Vector


def solution_or_nan(inversion: Inversion, b: Vector, may_be_inconsistent: Any) -> Vector:
    found = inversion.solve(b)
    is_right = found.is_accurate & (found.is_consistent | may_be_inconsistent)
    return found.solution.map(lambda entry: jnp.where(is_right, entry, jnp.nan))


def apply_inverse(
    A: LinearMap, inversion: Inversion, b: Vector, is_always_consistent: Any = np.False_
) -> Vector:
    """A^-1 b. JAX differentiates it through A, of which `inversion` holds a constant copy.

    If A is singular, it is the shortest solution. Reverse mode cannot see b. So it serves a
    cotangent that depends on the null space only if b `is_always_consistent`.
    """
    is_regular = inversion.rank.is_full

    def forward(b: Vector) -> Vector:
        return solution_or_nan(inversion, b, is_regular)

    def backward(cotangent: Vector) -> Vector:
        return solution_or_nan(inversion.T, cotangent, is_regular | is_always_consistent)

    return linear_solve(A.apply, tied(b, b), forward, backward if A.transpose else None)


def tied(vector: Vector, b: Vector) -> Vector:
    """The same values. Transposition needs every leaf of a right-hand side to depend on b."""
    nothing = jnp.where(False, b.sum(), 0)
    return vector.map(lambda leaf: leaf + nothing)


def apply_pseudoinverse(A: LinearMap, inversion: Inversion, b: Vector) -> Vector:
    """A^+ b, between the weights of `inversion`."""
    rows, columns = inversion.scaling
    weighted = A.scaled(inversion.scaling)

    def plus(u: Vector) -> Vector:
        return solution_or_nan(inversion, u / rows, True) / columns

    def transposed_plus(v: Vector) -> Vector:
        return solution_or_nan(inversion.T, v / columns, True) / rows

    b, zero, frozen = tied(b, b), tied(A.domain.zeros(), b), inversion.balanced
    if A.image.size > A.domain.size:
        return columns * _saddle(weighted, frozen, plus, transposed_plus, rows * b, zero)[1]
    return columns * _saddle(weighted.T, frozen.T, transposed_plus, plus, zero, rows * b)[0]


def _saddle(
    A: LinearMap,
    frozen: LinearMap,
    A_plus: Operator,
    At_plus: Operator,
    top: Vector,
    bottom: Vector,
) -> tuple[Vector, Vector]:
    """Solve r + A y = top and A^T r = bottom, for a tall A.

    Then y = A^+ top if bottom is zero, and r = (A^T)^+ bottom if top is. The system is square and
    symmetric, so its implicit derivative is that of the pseudoinverse.
    """

    def apply(pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        r, y = pair
        return r + A.apply(y), A.T.apply(r)

    def solve(rhs: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        top, bottom = rhs
        shortest = At_plus(bottom)
        y = A_plus(top - shortest)
        # Written out, r would be top - A y, but that loses the accuracy of `shortest`.
        return select(top.map(lambda rows: rows != 0).any(), top - frozen.apply(y), shortest), y

    return linear_solve(apply, (top, bottom), solve, None, symmetric=True)
