"""Direct linear solves, for systems so small that their Jacobian costs less than iterating."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._control import when
from .elimination import eliminate
from .maps import product
from .vector import ratio

MOST_UNKNOWNS = 100
MOST_ENTRIES = 2**28  # on request. That is two gigabytes, of which a solve holds a few
_MOST_ENTRIES_OF_A_SMALL_ONE = 2**20
_MOST_ENTRIES_AS_LAST_RESORT = 2**22
_MOST_ERROR = 1e-2  # of a worst-case bound, which real errors stay well below
_GAP = 1e3
_FEW_COLUMNS = 16  # however tall, no more memory than the vectors of a Krylov solve


def is_small(m: int, n: int, most_unknowns: int = MOST_UNKNOWNS) -> bool:
    return n <= most_unknowns and (
        n <= _FEW_COLUMNS or m * n <= max(_MOST_ENTRIES_OF_A_SMALL_ONE, n * n)
    )


def fits_in_memory(m: int, n: int) -> bool:
    return m * n <= _MOST_ENTRIES_AS_LAST_RESORT


def may_fall_back(m: int, n: int) -> bool:
    """Whether to form a matrix on which Krylov solves fail.

    On several devices the vectors may be sharded, and the mere option would gather them.
    """
    return fits_in_memory(m, n) and jax.device_count() == 1


def solve_quickly(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution, and whether the matrix is so plainly regular that no more care is needed."""
    solution, pivots = eliminate(matrix, b)
    floor = jnp.finfo(b.dtype).eps ** 0.6 * pivots.max()
    return solution[:, 0], jnp.all((pivots > floor) & jnp.isfinite(solution[:, 0]))


class Inverse(NamedTuple):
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
    found = Inverse(inverse, jnp.all(eps * twice <= _MOST_ERROR * once) & jnp.isfinite(twice).all())
    if not may_be_singular:
        return found
    return when(
        ~found.is_sound, lambda _, needed: _pseudoinverse(jnp.where(needed, matrix, 0), eps), found
    )


def _pseudoinverse(matrix: Array, eps: float) -> Inverse:
    finite = jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    noise = 2 * math.sqrt(len(singular)) * eps * singular[0]
    kept = singular > noise
    # Singular values that sink into the noise without a gap are not zeros, only too small to see.
    least = jnp.where(kept.all(), 1 / _MOST_ERROR * eps * singular[0], _GAP * noise)
    is_sound = finite & jnp.all(~kept | (singular >= least))
    return Inverse((right.T * jnp.where(kept, ratio(1, singular), 0)[None]) @ left.T, is_sound)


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
