"""Vectors stored as several real arrays, so that a pytree keeps its memory and its sharding."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from .._shards import placed_like, varying_like, whole

_FOLDS = 8
_MOST_ADDED = 8  # entries
_MIDDLING = range(33, 129)  # entries, whose reduction XLA would split into three kernels
_LEAST_SUMMED = 4096  # entries
_LEAST_FOLDED = 2**18  # entries; shorter leaves stay in the cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """Arrays of one dtype that act as one vector. `@` is the inner product.

    The helpers that every loop repeats are jitted, so that each is traced and lowered only once.
    """

    leaves: tuple[Array, ...]

    __array_priority__ = 1000

    def map(self, function: Callable[..., Array], *others: Vector) -> Vector:
        return jax.tree.map(function, self, *others)

    def __add__(self, other: Vector) -> Vector:
        return optax.tree.add(self, other)

    def __sub__(self, other: Vector) -> Vector:
        return optax.tree.sub(self, other)

    def __mul__(self, other: Vector | ArrayLike) -> Vector:
        if isinstance(other, Vector):
            return optax.tree.mul(self, other)
        return optax.tree.scale(other, self)

    __rmul__ = __mul__

    def __truediv__(self, other: Vector | ArrayLike) -> Vector:
        if isinstance(other, Vector):
            return optax.tree.div(self, other)
        return self * (1 / other)

    def __abs__(self) -> Vector:
        return self.map(jnp.abs)

    @jax.jit
    def __matmul__(self, other: Vector) -> Array:
        # Not vdot, which flattens, and so gathers an array sharded along a later axis.
        return (self * other).sum()

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def dtype(self) -> np.dtype:
        return self.leaves[0].dtype

    def sum(self) -> Array:
        return functools.reduce(operator.add, (sum_along(leaf) for leaf in self.leaves))

    def max(self) -> Array:
        return functools.reduce(
            jnp.maximum, (shortened(leaf, lax.max).max() for leaf in self.leaves if leaf.size)
        )

    def sizes(self) -> Vector:
        """`abs`, in a form that XLA fuses into a reduction. It would store `abs` first."""
        return self.map(lambda leaf: jnp.maximum(leaf, -leaf))

    @jax.jit
    def max_abs(self) -> Array:
        return self.sizes().max()

    def sum_abs(self) -> Array:
        return self.sizes().sum()

    def folded(self, combine: Callable[[Array, Array], Array]) -> Vector:
        """Fewer entries with the same reduction, by combining stretches of each long leaf.

        XLA's maximum is slow, and its sum stores a masked operand first. This pass does neither.
        """
        leaves: list[Array] = []
        for leaf in self.leaves:
            if leaf.size < _LEAST_FOLDED or jax.device_count() > 1:  # slices would move shards
                leaves.append(leaf)
                continue
            *stretches, rest = jnp.split(
                leaf.ravel(), leaf.size // _FOLDS * np.arange(1, _FOLDS + 1)
            )
            leaves += [lax.optimization_barrier(functools.reduce(combine, stretches)), rest]
        return Vector(tuple(leaves))

    @jax.jit
    def any(self) -> Array:
        def of_leaf(mask: Array) -> Array:
            # XLA compiles a tree of kernels for a long `any`, but leaves a float sum to a library.
            if mask.size < _LEAST_SUMMED:
                return shortened(mask, lax.max).any()
            return mask.astype(np.float32).sum() > 0

        return functools.reduce(operator.or_, map(of_leaf, self.leaves))

    def exceeds(self, limit: Vector) -> Vector:
        """Where |self| is not within the limit, which includes any NaN."""
        return self.map(lambda value, most: ~(jnp.abs(value) <= most), limit)

    def finite_part(self) -> Vector:
        return self.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0))

    @jax.jit
    def norm(self, max_abs: Array | None = None) -> Array:
        """The 2-norm, safe from overflow and underflow."""
        unit = self.sum_abs() if max_abs is None else max_abs  # a sum is the quicker
        # `sizes`, or XLA would square constant factors one by one.
        scaled = self.map(lambda leaf: leaf / unit).sizes()
        return jnp.where((unit > 0) & (unit < jnp.inf), unit * jnp.sqrt(scaled @ scaled), unit)

    @jax.jit
    def masked(self, mask: Vector) -> Vector:
        return self.map(lambda leaf, keep: jnp.where(keep, leaf, 0), mask)

    def zeros(self) -> Vector:
        return optax.tree.zeros_like(self)

    def ones(self) -> Vector:
        return optax.tree.ones_like(self)

    def after(self, count: Any) -> Vector:
        """The same entries, seeming to depend on a count that is never negative.

        XLA starts all that it can at once, and holds each result until its use. Now it must wait.
        """
        zero = lax.min(lax.convert_element_type(count, np.int32), np.int32(0))
        return self.map(lambda leaf: leaf + zero.astype(leaf.dtype))

    def positions(self, first: Any = 0) -> Vector:
        """The index of every entry, counting through the leaves from `first`."""
        leaves, first = [], jnp.asarray(first, jnp.int32)
        for leaf in self.leaves:
            index = jnp.full_like(leaf, first, dtype=jnp.int32)
            for axis in range(leaf.ndim):
                along = lax.broadcasted_iota(jnp.int32, leaf.shape, axis)
                stride = math.prod(leaf.shape[axis + 1 :])
                index += along * stride if stride > 1 else along
            leaves.append(index)
            first += leaf.size
        return Vector(tuple(leaves))

    def noise(self, seed: ArrayLike) -> Vector:
        """Reproducible entries, spread evenly over [-1, -1/2] and [1/2, 1].

        An integer hash of the position compiles far faster than `jax.random`.
        """
        return self._noise(lax.convert_element_type(seed, jnp.int32))

    @jax.jit
    def _noise(self, seed: Array) -> Vector:
        def draw(bits: Array) -> Array:
            for multiplier in (0x7FEB352D, 0x2C1B3C6D):
                bits = lax.mul(bits, np.int32(multiplier))
                bits = lax.bitwise_xor(bits, lax.shift_right_logical(bits, np.int32(15)))
            # The sign is the top bit, and the size comes from the others.
            size = lax.convert_element_type(
                lax.bitwise_or(bits, np.int32(2**30)) & (2**31 - 1), self.dtype
            )
            return lax.select(bits < 0, -size, size) * 2.0**-31

        return self.positions(seed * 0x3C6EF35F + 0x5BD1E995).map(draw)

    def like(self, other: Vector) -> Vector:
        """The same entries, on the mesh as those of `other` are."""
        return varying_like(self.map(placed_like, other), other)

    def ravel(self) -> Array:
        """For dense algebra, which JAX does not split over explicit mesh axes."""
        return jnp.concatenate([whole(leaf).ravel() for leaf in self.leaves])

    def unravel(self, flat: Array) -> Vector:
        """The entries of `flat` in the shapes of this vector."""
        return Vector(split(flat, [leaf.shape for leaf in self.leaves])).map(placed_like, self)


Operator = Callable[[Vector], Vector]


def sum_along(array: Array, axis: int | None = None) -> Array:
    """`sum`. Under vmap a short reduction is many times slower than its additions."""
    length = array.size if axis is None else array.shape[axis]
    if not 0 < length <= _MOST_ADDED or jax.device_count() > 1:  # slices would move shards
        return shortened(array, lax.add, axis).sum(axis, array.dtype)
    terms = jnp.unstack(array.ravel()) if axis is None else jnp.unstack(array, axis=axis)
    return functools.reduce(lax.add, terms)


def shortened(
    array: Array, combine: Callable[[Array, Array], Array], axis: int | None = None
) -> Array:
    """An array with the same sum or maximum, and at most 32 entries if it had a middling number."""
    length = array.size if axis is None else array.shape[axis]
    if length not in _MIDDLING or jax.device_count() > 1:  # slices would move shards
        return array
    array, axis = (array.ravel(), 0) if axis is None else (array, axis)
    # The last stretch overlaps the one before, which a sum must not count twice.
    *stretches, last = (
        lax.slice_in_dim(array, k, k + 32, axis=axis)
        for k in (*range(0, length - 32, 32), length - 32)
    )
    if combine is lax.add:
        last = jnp.where(lax.broadcasted_iota(np.int32, last.shape, axis) < -length % 32, 0, last)
    return functools.reduce(combine, stretches, last)


def split(flat: Array, shapes: Sequence[tuple[int, ...]]) -> tuple[Array, ...]:
    # Unlike slices, this transposes to one concatenation.
    pieces = lax.split(flat, list(map(math.prod, shapes))) if len(shapes) > 1 else [flat]
    return tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))


@jax.jit
def usable_unit(size: Array) -> Array:
    """`size`, moved into the range in which it and its reciprocal are normal numbers."""
    tiny = float(jnp.finfo(size.dtype).tiny)
    return jnp.clip(size, 4 * tiny, 0.25 / tiny)


@jax.jit
def ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or zero if the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))
