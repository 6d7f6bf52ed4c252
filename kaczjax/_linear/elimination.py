"""Gaussian elimination with partial pivoting, for one matrix or for a batch under vmap."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .batches import by_batch_size

_MOST_UNROLLED_ENTRIES = 160


def eliminate(matrix: Array, b: Array) -> tuple[Array, ...]:
    """The solution for each column of b; and each pivot's size, over that of its terms.

    That share, |U_kk| / (|L| |U|)_kk, is tiny only after cancellation, in any units.
    """
    b = b.reshape(len(b), -1)
    return (_of_tiny if matrix.size + b.size <= _MOST_UNROLLED_ENTRIES else _by_lapack)(matrix, b)


def _by_lapack(matrix: Array, b: Array) -> tuple[Array, Array]:
    n, factors = b.shape[-2], lax.linalg.lu(jnp.concatenate([matrix, b], axis=-1))[0]
    solution = solve_triangular(factors[..., :n], factors[..., n:])
    sizes = jnp.abs(factors[..., :n])
    shape = (1,) * (b.ndim - 2) + (n, n)
    rows, columns = (lax.broadcasted_iota(jnp.int32, shape, b.ndim - k) for k in (2, 1))
    terms = jnp.where(rows > columns, sizes * sizes.mT, jnp.where(rows == columns, sizes, 0))
    flat = factors.reshape(*factors.shape[:-2], -1)
    pivots = lax.slice_in_dim(flat, 0, None, factors.shape[-1] + 1, axis=-1)
    return solution, jnp.abs(pivots) / terms.sum(axis=-1)


def _unrolled(matrices: Array, b: Array) -> tuple[Array, Array]:
    """The members lie along the last axis, for SIMD. Barriers keep XLA from repeating work."""
    moved = lax.optimization_barrier([jnp.moveaxis(array, 0, -1) for array in (matrices, b)])
    rest, terms, pivots, reduced = jnp.concatenate(moved, axis=1), jnp.abs(moved[0]), [], []

    def pivot_row(rows: Array, place: Array) -> tuple[Array, Array]:
        """The row at this place, and the others, with the first in its stead."""
        row = rows[0]
        for i in range(1, len(rows)):
            row = jnp.where(place == i, rows[i], row)
        is_swapped = jnp.arange(1, len(rows), dtype=place.dtype)[:, None, None] == place[None]
        return lax.optimization_barrier(row), jnp.where(is_swapped, rows[:1], rows[1:])

    for height in range(len(rest), 0, -1):
        size, place = jnp.abs(rest[0, 0]), jnp.zeros_like(rest[0, 0])
        for i in range(1, height):
            place = jnp.where(jnp.abs(rest[i, 0]) > size, i, place)
            size = jnp.maximum(size, jnp.abs(rest[i, 0]))
        place = lax.optimization_barrier(place)[None]
        (row, rest), (own_terms, terms) = pivot_row(rest, place), pivot_row(terms, place)
        pivots.append(jnp.abs(row[0]) / own_terms[0])
        reduced.append(row[1:] / row[:1])
        removed = rest[:, :1] * reduced[-1][None]
        terms = lax.optimization_barrier(terms[:, 1:] + jnp.abs(removed[:, : height - 1]))
        rest = lax.optimization_barrier(rest[:, 1:] - removed)
    solution: list[Array] = []
    for row in reversed(reduced):
        known = sum(row[j][None] * later for j, later in enumerate(solution))
        solution.insert(0, row[len(solution) :] - known)
    return jnp.moveaxis(jnp.stack(solution), -1, 0), jnp.stack(pivots, axis=1)


_of_tiny = by_batch_size(_by_lapack, _unrolled)
