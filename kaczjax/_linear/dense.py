"""Direct linear solves, for systems so small that their Jacobian costs less than iterating."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from .vector import ratio

MOST_UNKNOWNS = 100
_MOST_UNROLLED = 6
_MOST_ENTRIES = 2**20
_FEW_COLUMNS = 16  # however tall, no more memory than the vectors of a Krylov solve


def is_small(m: int, n: int, most_unknowns: int = MOST_UNKNOWNS) -> bool:
    return n <= most_unknowns and (n <= _FEW_COLUMNS or m * n <= max(_MOST_ENTRIES, n * n))


def reciprocal_sizes(matrix: Array, axis: int) -> Array:
    """One over the largest entry along the axis, or one if that is zero."""
    size = jnp.abs(matrix).max(axis=axis)
    return 1 / jnp.where(size > 0, size, 1)


def eliminate(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution by elimination with partial pivoting, and the sizes of the pivots."""
    n, augmented = b.size, jnp.column_stack([matrix, b])
    if n <= _MOST_UNROLLED:
        return _eliminate_unrolled(augmented)
    factors = lax.linalg.lu(augmented)[0]
    return solve_triangular(factors[:, :n], factors[:, n]), jnp.abs(jnp.diag(factors))


def _eliminate_unrolled(rest: Array) -> tuple[Array, Array]:
    """Under vmap this is several times as fast as one LAPACK call for each tiny matrix."""
    pivots, reduced = [], []
    for height in range(len(rest), 0, -1):
        place, size, row = jnp.int32(0), jnp.abs(rest[0, 0]), rest[0]
        for i in range(1, height):
            place = jnp.where(jnp.abs(rest[i, 0]) > size, i, place)
            size = jnp.maximum(size, jnp.abs(rest[i, 0]))
        for i in range(1, height):
            row = jnp.where(place == i, rest[i], row)
        pivots.append(size)
        reduced.append(row[1:] / row[0])
        swapped = jnp.arange(1, height, dtype=jnp.int32)[:, None] == place
        rest = jnp.where(swapped, rest[:1], rest[1:])
        rest = rest[:, 1:] - rest[:, :1] * reduced[-1][None]
    solution: list[Array] = []
    for row in reversed(reduced):
        solution.insert(0, row[-1] - sum(row[j] * known for j, known in enumerate(solution)))
    return jnp.stack(solution), jnp.stack(pivots)


def solve_quickly(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution, and whether the matrix is so plainly regular that no more care is needed."""
    solution, pivots = eliminate(matrix, b)
    floor = jnp.finfo(b.dtype).eps ** 0.6 * pivots.max()
    return solution, jnp.all((pivots > floor) & jnp.isfinite(solution))


def solve_square(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution, and whether the matrix is regular, however its rows and columns are scaled."""
    rows = reciprocal_sizes(matrix, axis=1)
    matrix = rows[:, None] * matrix
    solution, pivots = eliminate(matrix, rows * b)
    noise = 4 * b.size * jnp.finfo(b.dtype).eps * jnp.abs(matrix).max(axis=0)
    return solution, jnp.all((pivots > noise) & jnp.isfinite(solution))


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
