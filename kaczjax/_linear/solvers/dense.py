"""Solvers for a matrix whose entries are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import not_before, when
from ..elimination import eliminate
from ..maps import matmul, product
from ..vector import Vector, ratio, sum_along, usable_unit
from .interface import Answer, LinearSolver, Task

_GAP = 1e3  # between singular values that count as zero and the others


@dataclass(frozen=True)
class LU(LinearSolver):
    """With partial pivoting, for a square matrix. It fails if a pivot cancels to near zero."""

    name = "dense"
    is_direct = True

    def solve(self, task: Task, wanted: Any, memo: Any) -> tuple[Answer, Any]:
        A, b = task.A.matrix(), task.b.ravel()
        if task.scaling is not None:  # the columns' weights would change no pivot
            rows = task.scaling.rows.ravel()
            A, b = rows[:, None] * A, rows * b
        solution, pivots = eliminate(*not_before(wanted, (A, b))[1])
        solution = solution[:, 0]
        is_regular = ~Vector(
            (~((pivots > jnp.finfo(b.dtype).eps ** 0.75) & jnp.isfinite(solution)),)
        ).any()
        residual2, one = 1 - is_regular.astype(b.dtype), np.ones((), b.dtype)
        d = task.A.domain.unravel(solution)
        return Answer(d, residual2, one, np.int32(0), is_regular), memo


@dataclass(frozen=True)
class SVD(LinearSolver):
    """The shortest damped least-squares solution, for any matrix.

    With A = U S V^T it is V diag(s / (s^2 + mu)) U^T b.
    """

    name = "dense"
    finds_least_squares = True

    eps: float  # the precision of the entries

    def solve(self, task: Task, wanted: Any, memo: Any) -> tuple[Answer, Any]:
        x = task.A.domain
        A, b = not_before(wanted, (task.A.matrix(), task.b.ravel()))[1]
        if (project := task.free_directions(task.b)) is not None:
            A = jax.vmap(lambda row: project(x.unravel(row)).ravel())(A)  # it is symmetric
        columns = 1
        if task.scaling is not None:
            rows, columns = task.scaling.rows.ravel(), task.scaling.columns.ravel()
            A, b = rows[:, None] * (A * columns[None]), rows * b
        unit = usable_unit(Vector((b,)).max_abs())
        b = b / unit

        left, singular, right = decompose(A)
        relative, along = ratio(singular, singular[0]), product(left.T, b)
        relative = jnp.where(relative <= null_level(len(singular), self.eps), 0, relative)
        gradient2, b2 = (Vector((v,)) @ Vector((v,)) for v in (relative * along, b))
        slope2 = ratio(gradient2, b2)
        mu = 0 if task.damping is None else task.damping * slope2
        inverse = ratio(relative, relative**2 + mu)
        solution = columns * (product(right.T, inverse * along) * ratio(unit, singular[0]))
        step = x.unravel(solution) if project is None else project(x.unravel(solution))
        kept = 1 - inverse * relative  # of b's part along each singular vector
        residual2 = 1 - ratio(product((1 - kept**2)[None], along**2)[0], b2)
        return Answer(step, residual2, jnp.sqrt(slope2), np.int32(0), residual2 < 2), memo


class Decomposition(NamedTuple):
    left: Array
    singular: Array  # NaN unless the matrix is finite
    right: Array  # V^T


def decompose(matrix: Array) -> Decomposition:
    finite = jnp.isfinite(sum_along(sum_along(0 * matrix, 1)))  # LAPACK may never return from NaN
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return Decomposition(left, jnp.where(finite, singular, jnp.nan), right)


def null_level(count: int, eps: Any) -> Any:
    """The share of the largest by which this many singular values may be off."""
    return 2 * count**0.5 * eps


class Inverse(NamedTuple):
    """Of a balanced matrix, for many right-hand sides."""

    matrix: Array
    is_sound: Array  # rounding leaves it a few digits
    has_full_rank: Array


def invert(matrix: Array, eps: Any) -> Inverse:
    if matrix.shape[0] != matrix.shape[1]:
        return pseudoinvert(matrix, eps)
    found = invert_by_lu(matrix, eps)
    return when(~found.is_sound, lambda _, go: pseudoinvert(not_before(go, matrix)[1], eps), found)


def _most_error(eps: Any) -> Array:
    """Of an inverse, by a worst-case bound. Its entries may have lost digits inside F already."""
    return jnp.minimum(1e-2, eps**0.2)


def invert_by_lu(matrix: Array, eps: Any) -> Inverse:
    inverse = eliminate(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[0]
    # The spectral radius of |A^-1| |A| is the condition number under the best scaling (Bauer), so
    # it tells a singular matrix from one that is only badly scaled. Two powers bound it from above.
    once = product(jnp.abs(inverse), jnp.abs(matrix).sum(axis=1))
    twice = product(jnp.abs(inverse), product(jnp.abs(matrix), once))
    is_sound = jnp.all((eps * twice <= _most_error(eps) * once) & jnp.isfinite(twice))
    return Inverse(inverse, is_sound, is_sound)


def pseudoinvert(matrix: Array, eps: Any) -> Inverse:
    left, singular, right = decompose(matrix)
    noise = null_level(len(singular), eps) * singular[0]
    has_full_rank = singular[-1] > noise
    # Singular values that sink into the noise without a gap are not zeros, only too small to see.
    least = jnp.where(has_full_rank, eps / _most_error(eps) * singular[0], _GAP * noise)
    is_sound = jnp.all((singular <= noise) | (singular >= least))
    inverse = matmul(right.T * ratio(1, jnp.where(singular > noise, singular, 0))[None], left.T)
    return Inverse(inverse, is_sound, has_full_rank & is_sound)
