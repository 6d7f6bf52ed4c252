"""Vectors stored as several real arrays, so that a pytree keeps its memory and its sharding."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from .._shards import placed_like, varying_like, whole

_FOLDS = 8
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
        return functools.reduce(operator.add, map(jnp.sum, self.leaves))

    def max(self) -> Array:
        return functools.reduce(jnp.maximum, (leaf.max() for leaf in self.leaves if leaf.size))

    def sizes(self) -> Vector:
        """`abs`, in a form that XLA fuses into a reduction. It would store `abs` first."""
        return self.map(lambda leaf: jnp.maximum(leaf, -leaf))

    @jax.jit
    def max_abs(self) -> Array:
        return self.sizes().max()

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
        return functools.reduce(operator.or_, map(jnp.any, self.leaves))

    @jax.jit
    def norm(self, max_abs: Array | None = None) -> Array:
        """The 2-norm, safe from overflow and underflow."""
        unit = usable_unit(self.max_abs() if max_abs is None else max_abs)
        scaled = (self / unit).sizes()  # or XLA would square constant factors one by one
        return unit * jnp.sqrt(scaled @ scaled)

    @jax.jit
    def masked(self, mask: Vector) -> Vector:
        return self.map(lambda leaf, keep: jnp.where(keep, leaf, 0), mask)

    def zeros(self) -> Vector:
        return optax.tree.zeros_like(self)

    def ones(self) -> Vector:
        return optax.tree.ones_like(self)

    def filled(self, value: float) -> Vector:
        """A constant that XLA cannot make before this vector exists, and hold until it does."""
        return self.map(lambda leaf: jnp.where(leaf > jnp.inf, leaf, value))

    def positions(self) -> Vector:
        """The index of every entry, counting through the leaves."""
        leaves, start = [], 0
        for leaf in self.leaves:
            index = jnp.full_like(leaf, start, dtype=jnp.int32)
            for axis in range(leaf.ndim):
                stride = math.prod(leaf.shape[axis + 1 :])
                index += stride * lax.broadcasted_iota(jnp.int32, leaf.shape, axis)
            leaves.append(index)
            start += leaf.size
        return Vector(tuple(leaves))

    def noise(self, seed: ArrayLike) -> Vector:
        """Reproducible entries, spread evenly over [-1, -1/2] and [1/2, 1].

        An integer hash of the position compiles far faster than `jax.random`.
        """
        return self._noise(jnp.asarray(seed).astype(jnp.uint32))

    @jax.jit
    def _noise(self, seed: Array) -> Vector:
        def draw(position: Array) -> Array:
            bits = position.astype(jnp.uint32) + seed * 0x3C6EF35F
            for multiplier in (0x7FEB352D, 0x2C1B3C6D, 0x297A2D39):
                bits = (bits ^ (bits >> 15) ^ 0x5BD1E995) * multiplier
            uniform = (bits >> 8).astype(self.dtype) / 2**24
            return jnp.where(uniform < 0.5, uniform - 1, uniform)

        return self.positions().map(draw)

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
