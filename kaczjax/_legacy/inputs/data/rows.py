"""Take rows from arrays: a random sample, or one chunk after another. Neither moves a shard."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._control import repeat
from .host import HostArray

T = TypeVar("T")
Column = Array | HostArray  # a leaf of the data

NO_ROW = -1


def stretches(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of `size` nearly equal parts of `count` rows."""
    edges = (np.arange(size + 1, dtype=np.int64) * count // size).astype(np.int32)
    return edges[:-1], np.diff(edges)


def draw(key: Array, count: int, size: int) -> Array:
    """One row from each of `size` equal stretches, so that sorted data are covered evenly."""
    starts, lengths = stretches(count, size)
    offsets = jax.random.bits(key, (size,), jnp.uint32) % lengths.astype(np.uint32)
    return offsets.astype(jnp.int32) + starts


def with_pinned(rows: Array, pinned: Array) -> Array:
    """The sample, with the pinned rows in place of evenly spaced others."""
    stride = len(rows) // len(pinned)
    spread = lax.pad(
        pinned, np.int32(NO_ROW), [(0, len(rows) - 1 - stride * (len(pinned) - 1), stride - 1)]
    )
    return jnp.where(spread == NO_ROW, rows, spread)


def bytes_per_row(columns: Sequence[Any]) -> int:
    return max(1, sum(column.dtype.itemsize * math.prod(column.shape[1:]) for column in columns))


def take(column: Column, rows: Array) -> Array:
    if isinstance(column, HostArray):
        return column.take(rows)
    sharding = jax.typeof(column).sharding
    explicit: dict[str, Any] = {}
    if any(sharding.spec):
        explicit["out_sharding"] = sharding.update(spec=jax.P(None, *sharding.spec[1:]))
    return column.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False, **explicit)


def blank_like(kind: Any, rows: int) -> Array:
    """Zeros of this type and explicit sharding, but with so many rows."""
    sharding = kind.sharding if any(kind.sharding.spec) else None
    return jnp.zeros((rows, *kind.shape[1:]), kind.dtype, out_sharding=sharding)


class Chunks(NamedTuple):
    """A chunk has `width` rows from each of `stripes` equal parts, so each device reads its own."""

    rows: int
    stripes: int
    width: int

    @property
    def size(self) -> int:
        return self.stripes * self.width

    @property
    def length(self) -> int:
        """Of a stripe."""
        return self.rows // self.stripes

    @property
    def total(self) -> int:
        return -(-self.length // self.width)

    def fold(self, add: Callable[[T, Chunk], T], first: T) -> T:
        return repeat(self.total, lambda k, carry: add(carry, Chunk(self, k)), first)


class Chunk(NamedTuple):
    chunks: Chunks
    number: Any

    @property
    def _start(self) -> Array:
        """The last chunk starts early, so that it has the size of the others."""
        return jnp.minimum(self.number * self.chunks.width, self.chunks.length - self.chunks.width)

    @property
    def _places(self) -> Array:
        return self._start + lax.broadcasted_iota(jnp.int32, self.chunks[1:], 1)

    @property
    def rows(self) -> Array:
        stripe = lax.broadcasted_iota(jnp.int32, self.chunks[1:], 0)
        return (stripe * self.chunks.length + self._places).ravel()

    @property
    def is_unseen(self) -> Array:
        return (self._places >= self.number * self.chunks.width).ravel()

    def read(self, column: Column) -> Array:
        if isinstance(column, HostArray):
            return column.take(self.rows)
        piece = lax.dynamic_slice_in_dim(self.striped(column), self._start, self.chunks.width, 1)
        return lax.collapse(piece, 0, 2)

    def write(self, whole: Array, piece: Array) -> Array:
        whole, piece = self.striped(whole), self.striped(piece)
        return lax.collapse(lax.dynamic_update_slice_in_dim(whole, piece, self._start, 1), 0, 2)

    def striped(self, array: Array) -> Array:
        stripes = self.chunks.stripes
        return array.reshape(stripes, len(array) // stripes, *array.shape[1:])
