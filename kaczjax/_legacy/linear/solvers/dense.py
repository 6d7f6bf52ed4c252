"""Solvers for a matrix whose entries are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import not_before, when
from ...._linear.elimination import eliminate
from ...._linear.maps import matmul, product
from ...._linear.vector import ratio, usable_unit
from ..decompositions import svd_roundings
from .interface import Answer, LinearSolver, Task

_MOST_ERROR = 1e-2  # of a worst-case bound, which real errors stay well below
_GAP = 1e3


@dataclass(frozen=True)
class Elimination(LinearSolver):
    """LU with partial pivoting, for a square matrix. It fails if a pivot cancels to near zero."""

    name = "dense"

    def least_passes(self) -> int:
        return 0

    def advance(self, task: Task, wanted: Array, paused: Any, resumes: Any) -> tuple[Answer, Any]:
        A, b = task.A.matrix(), task.b.ravel()
        if task.scaling is not None:  # the columns' weights would change no pivot
            rows = task.scaling.rows.ravel()
            A, b = rows[:, None] * A, rows * b
        solution, pivots = eliminate(*not_before(wanted, (A, b))[1])
        solution = solution[:, 0]
        is_regular = jnp.all((pivots > jnp.finfo(b.dtype).eps ** 0.75) & jnp.isfinite(solution))
        residual2 = 1 - is_regular.astype(b.dtype)
        return Answer(
            task.A.domain.unravel(solution),
            residual2,
            np.ones((), b.dtype),
            np.int32(0),
            np.True_,
            is_regular,
        ), paused


@dataclass(frozen=True)
class Svd(LinearSolver):
    """The shortest damped least-squares solution, for any matrix.

    With A = U S V^T it is V diag(s / (s^2 + mu)) U^T b.
    """

    name = "dense"
    finds_least_squares = True

    eps: float  # the precision of the entries

    def least_passes(self) -> int:
        return 0

    def advance(self, task: Task, wanted: Array, paused: Any, resumes: Any) -> tuple[Answer, Any]:
        x = task.A.domain
        A, b = not_before(wanted, (task.A.matrix(), task.b.ravel()))[1]
        if (project := task.free_directions(task.b)) is not None:
            A = jax.vmap(lambda row: project(x.unravel(row)).ravel())(A)  # it is symmetric
        columns = 1
        if task.scaling is not None:
            rows, columns = task.scaling.rows.ravel(), task.scaling.columns.ravel()
            A, b = rows[:, None] * (A * columns[None]), rows * b
        unit = usable_unit(jnp.abs(b).max())
        b = b / unit

        left, singular, right, is_clear = _decompose(A, self.eps)
        relative, along, b2 = ratio(singular, singular[0]), product(left.T, b), b @ b
        slope2 = ratio(jnp.sum((relative * along) ** 2), b2)
        mu = 0 if task.damping is None else task.damping * slope2
        inverse = ratio(relative, relative**2 + mu)
        solution = columns * (product(right.T, inverse * along) * ratio(unit, singular[0]))
        step = x.unravel(solution) if project is None else project(x.unravel(solution))
        kept = 1 - inverse * relative  # of b's part along each singular vector
        residual2 = 1 - ratio(jnp.sum((1 - kept**2) * along**2), b2)
        return Answer(step, residual2, jnp.sqrt(slope2), np.int32(0), np.True_, is_clear), paused


def _decompose(matrix: Array, eps: float) -> tuple[Array, Array, Array, Array]:
    """U, s and V^T, with zeros for the s that rounding hides; and whether that rank is clear.

    The s are NaN unless the matrix is finite.
    """
    finite = jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    noise = svd_roundings(len(singular)) * eps * singular[0]
    # Singular values that sink into the noise without a gap are not zeros, only too small to see.
    least = jnp.where(singular[-1] > noise, eps / _MOST_ERROR * singular[0], _GAP * noise)
    is_clear = finite & jnp.all((singular <= noise) | (singular >= least))
    return (
        left,
        jnp.where(finite, jnp.where(singular > noise, singular, 0), jnp.nan),
        right,
        is_clear,
    )


class Inverse(NamedTuple):
    """For many right-hand sides."""

    matrix: Array
    is_sound: Array  # rounding leaves it a few digits


def invert(matrix: Array, eps: float, may_be_singular: bool) -> Inverse:
    """The inverse of a balanced matrix, or if `may_be_singular` its pseudoinverse."""
    m, n = matrix.shape
    if m != n:
        return _pseudoinverse(matrix, eps)
    inverse = eliminate(matrix, jnp.eye(n, dtype=matrix.dtype))[0]
    # The spectral radius of |A^-1| |A| is the condition number under the best scaling (Bauer), so
    # it tells a singular matrix from one that is only badly scaled. Two powers bound it from above.
    once = product(jnp.abs(inverse), jnp.abs(matrix).sum(axis=1))
    twice = product(jnp.abs(inverse), product(jnp.abs(matrix), once))
    found = Inverse(inverse, jnp.all((eps * twice <= _MOST_ERROR * once) & jnp.isfinite(twice)))
    if not may_be_singular:
        return found
    return when(
        ~found.is_sound, lambda _, needed: _pseudoinverse(jnp.where(needed, matrix, 0), eps), found
    )


def _pseudoinverse(matrix: Array, eps: float) -> Inverse:
    left, singular, right, is_clear = _decompose(matrix, eps)
    return Inverse(matmul(right.T * ratio(1, singular)[None], left.T), is_clear)
