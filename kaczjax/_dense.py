"""Direct linear solves, for systems so small that their Jacobian costs less than iterating."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.typing import ArrayLike

from ._vector import ratio

MOST_UNKNOWNS = 100
_MOST_ENTRIES = 2**20
_FEW_COLUMNS = 16  # however tall, no more memory than the vectors of a Krylov solve


def is_small(m: int, n: int, most_unknowns: int = MOST_UNKNOWNS) -> bool:
    return n <= most_unknowns and (n <= _FEW_COLUMNS or m * n <= max(_MOST_ENTRIES, n * n))


def reciprocal_sizes(matrix: Array, axis: int) -> Array:
    """One over the largest entry along the axis, or one if that is zero."""
    size = jnp.abs(matrix).max(axis=axis)
    return 1 / jnp.where(size > 0, size, 1)


def solve_square(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution by LU, and whether the matrix was regular enough to trust it."""
    rows = reciprocal_sizes(matrix, axis=1)
    matrix = rows[:, None] * matrix
    factors, pivots = lu_factor(matrix)
    solution = lu_solve((factors, pivots), rows * b)
    noise = 4 * b.size * jnp.finfo(b.dtype).eps * jnp.abs(matrix).max(axis=0)
    return solution, jnp.all((jnp.abs(jnp.diag(factors)) > noise) & jnp.isfinite(solution))


def least_squares(matrix: Array, b: Array, damping: ArrayLike = 0.0) -> tuple[Array, Array]:
    """The shortest minimiser of |b - A d|^2 + mu |d|^2, and the slope |A^T b| / (|A| |b|).

    mu is `damping` times |A^T b|^2 / |b|^2, as in `cgls`.
    """
    finite = jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    relative = ratio(singular, singular[0])
    coefficients = b @ left
    slope2 = ratio(jnp.sum((relative * coefficients) ** 2), b @ b)
    kept = relative > 2 * min(matrix.shape) * jnp.finfo(b.dtype).eps
    inverse = jnp.where(kept, ratio(relative, relative**2 + damping * slope2), 0)
    solution = ratio((inverse * coefficients) @ right, singular[0])
    return jnp.where(finite, solution, jnp.nan), jnp.where(finite, jnp.sqrt(slope2), jnp.nan)
