"""Gaussian elimination with partial pivoting, for one matrix or for a batch under vmap."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .batches import by_batch_size

_MOST_UNROLLED_ENTRIES = 160


def eliminate(matrix: Array, b: Array) -> tuple[Array, ...]:
    """The solution for each column of b, and the sizes of the pivots."""
    b = b.reshape(len(b), -1)
    return (_of_tiny if matrix.size + b.size <= _MOST_UNROLLED_ENTRIES else _by_lapack)(matrix, b)


def _by_lapack(matrix: Array, b: Array) -> tuple[Array, Array]:
    n, factors = b.shape[-2], lax.linalg.lu(jnp.concatenate([matrix, b], axis=-1))[0]
    solution = solve_triangular(factors[..., :n], factors[..., n:])
    flat = factors.reshape(*factors.shape[:-2], -1)
    return solution, jnp.abs(lax.slice_in_dim(flat, 0, None, factors.shape[-1] + 1, axis=-1))


def _unrolled(matrices: Array, b: Array) -> tuple[Array, Array]:
    """The members lie along the last axis, for SIMD. Barriers keep XLA from repeating work."""
    moved = lax.optimization_barrier([jnp.moveaxis(array, 0, -1) for array in (matrices, b)])
    rest, pivots, reduced = jnp.concatenate(moved, axis=1), [], []
    for height in range(len(rest), 0, -1):
        size, place, row = jnp.abs(rest[0, 0]), jnp.zeros_like(rest[0, 0]), rest[0]
        for i in range(1, height):
            place = jnp.where(jnp.abs(rest[i, 0]) > size, i, place)
            size = jnp.maximum(size, jnp.abs(rest[i, 0]))
        place = lax.optimization_barrier(place)[None]
        for i in range(1, height):
            row = jnp.where(place == i, rest[i], row)
        row = lax.optimization_barrier(row)
        pivots.append(jnp.abs(row[0]))
        reduced.append(row[1:] / row[:1])
        is_swapped = jnp.arange(1, height, dtype=place.dtype)[:, None, None] == place[None]
        rest = jnp.where(is_swapped, rest[:1], rest[1:])
        rest = lax.optimization_barrier(rest[:, 1:] - rest[:, :1] * reduced[-1][None])
    solution: list[Array] = []
    for row in reversed(reduced):
        known = sum(row[j][None] * later for j, later in enumerate(solution))
        solution.insert(0, row[len(solution) :] - known)
    return jnp.moveaxis(jnp.stack(solution), -1, 0), jnp.stack(pivots, axis=1)


_of_tiny = by_batch_size(_by_lapack, _unrolled)
