"""QR, the SVD and eigenvectors, for one small matrix or for a batch under vmap."""

from __future__ import annotations

import itertools

import jax.numpy as jnp
from jax import Array, lax

from ..._control import while_loop
from ..._linear.batches import by_batch_size
from ..._linear.vector import ratio, usable_unit

_MOST_UNROLLED_COLUMNS = 5
_MOST_UNROLLED_ROWS = 256
_MOST_SWEEPS = 12


def triangulate(matrix: Array) -> Array:
    """R of Q R. Unlike JAX's own, this has no derivative."""
    rows, columns = matrix.shape
    if columns <= min(rows, _MOST_UNROLLED_COLUMNS + 1) and rows <= _MOST_UNROLLED_ROWS:
        return _qr_of_tiny(matrix)[0]
    return jnp.linalg.qr(matrix, mode="r")


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, in any order."""
    if len(matrix) > _MOST_UNROLLED_COLUMNS:
        return jnp.linalg.eigh(matrix)
    shift = 2 * jnp.abs(matrix).sum(axis=1).max()  # so that singular vectors are eigenvectors
    values, vectors, _ = svd(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype), matrix[0])
    return values - shift, vectors


def svd_roundings(count: int) -> float:
    """By how many roundings of the largest this many singular values may be off."""
    return 2 * count**0.5


def svd(matrix: Array, b: Array) -> tuple[Array, ...]:
    """The singular values, in any order; V; and U^T b. The matrix must be finite."""
    is_tiny = len(matrix) <= _MOST_UNROLLED_COLUMNS
    return (_svd_of_tiny if is_tiny else _by_lapack)(matrix, b[:, None])


def _by_lapack(matrix: Array, b: Array) -> tuple[Array, ...]:
    left, singular, right = jnp.linalg.svd(matrix)
    return singular, right.mT, jnp.sum(left * b, axis=-2)


def _by_rotations(matrices: Array, b: Array) -> tuple[Array, ...]:
    """One-sided Jacobi: turn pairs of columns until all are orthogonal. Members lie last."""
    n, eps = matrices.shape[-1], jnp.finfo(b.dtype).eps
    unit = usable_unit(jnp.abs(matrices).max(axis=(1, 2)))
    A = matrices.T / unit[None, None]  # by column, row and member
    identity = jnp.broadcast_to(jnp.eye(n, dtype=b.dtype)[..., None], A.shape)

    def dot(p: Array, q: Array) -> Array:
        return sum(p[i] * q[i] for i in range(n))  # type: ignore[return-value]

    def sweep(carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        columns, has_turned = list(carry[0]), jnp.zeros(len(b), bool)
        for i, j in itertools.combinations(range(n), 2):
            p, q = columns[i], columns[j]
            pp, qq, pq = dot(p, p), dot(q, q), dot(p, q)
            gap = (qq - pp) / 2
            tangent = ratio(pq, gap + jnp.where(gap < 0, -1, 1) * jnp.sqrt(gap**2 + pq**2))
            # A turn this small leaves an error of its square. Lost columns need no direction.
            has_turned |= (pq**2 > eps * pp * qq) & (jnp.minimum(pp, qq) > eps**2)
            tangent = lax.optimization_barrier(tangent)[None]
            cosine = lax.rsqrt(1 + tangent**2)
            turned = cosine * (p - tangent * q), cosine * (q + tangent * p)
            columns[i], columns[j] = lax.optimization_barrier(turned)
        return columns, has_turned.any(), carry[2] + 1

    first = list(jnp.concatenate([A, identity], axis=1)), jnp.array(True), jnp.int32(0)
    columns = while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, first)[0]
    singular = jnp.sqrt(jnp.stack([dot(p, p) for p in columns]))
    projected = ratio(jnp.stack([dot(p, b[..., 0].T) for p in columns]), singular)
    return (singular * unit[None]).T, jnp.stack([p[n:] for p in columns]).T, projected.T


def _by_gram_schmidt(matrices: Array) -> tuple[Array]:
    """The modified kind, whose R is as accurate as Householder's."""
    rest = lax.optimization_barrier([matrices[..., k] for k in range(matrices.shape[-1])])
    units = [usable_unit(jnp.maximum(column, -column).max(axis=1)) for column in rest]
    rest = [column * (1 / unit)[:, None] for column, unit in zip(rest, units, strict=True)]
    rows: list[Array] = []
    while rest:
        pivot, *rest = lax.optimization_barrier(rest)
        norm2 = jnp.sum(pivot**2, axis=1)
        shares = [ratio(jnp.sum(pivot * column, axis=1), norm2) for column in rest]
        rest = [column - share[:, None] * pivot for column, share in zip(rest, shares, strict=True)]
        row = [*[jnp.zeros_like(norm2)] * len(rows), jnp.ones_like(norm2), *shares]
        rows.append(jnp.stack(row) * jnp.sqrt(norm2)[None] * jnp.stack(units))
    return (jnp.moveaxis(jnp.stack(rows), -1, 0),)


_qr_of_tiny = by_batch_size(lambda matrices: (jnp.linalg.qr(matrices, mode="r"),), _by_gram_schmidt)
_svd_of_tiny = by_batch_size(_by_lapack, _by_rotations)
