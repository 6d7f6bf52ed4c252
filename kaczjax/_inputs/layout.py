"""Convert between the user's pytrees and the real vectors that the solvers work on."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.vector import Vector, split
from .._shards import placed_like
from .arrays import as_arrays, native

PyTree = Any
Shape = tuple[int, ...]

HELD = object()  # in a skeleton, the place of an array that is no unknown

_NUMBERS = (int, float, complex, np.number, np.bool_)
_ALIGNMENT = 64  # bytes
_SMALL_LEAF = 2048  # entries


def is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm" and not leaf.dtype.names
    return isinstance(leaf, (jax.Array, *_NUMBERS))


def owned(value: Any) -> Any:
    """The value, safe from later edits: JAX would share the memory of a NumPy array."""
    if not isinstance(value, np.ndarray):
        return value
    # JAX takes over an array that is so aligned, and would copy any other once more.
    room = np.empty(value.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(value.shape, native(value.dtype), room, -room.ctypes.data % _ALIGNMENT)
    copy[...] = value
    with jax.ensure_compile_time_eval():  # or under jit a known array would become a tracer
        return jax.device_put(copy) if value.ndim else copy


def _is_number_list(node: object) -> bool:
    """A list or tuple, perhaps nested, that SciPy would read as one array."""
    if not isinstance(node, list | tuple) or type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, _NUMBERS) or getattr(item, "shape", None) == () for item in node):
        return any(isinstance(item, _NUMBERS) for item in node)
    return all(map(_is_number_list, node)) and len({len(item) for item in node}) == 1


def stack_number_lists(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: jnp.asarray(node) if _is_number_list(node) else node,
        tree,
        is_leaf=_is_number_list,
    )


class Skeleton(NamedTuple):
    """What remains of a pytree when its arrays are taken out."""

    structure: Any
    kept: tuple[Any, ...]  # None marks the place of an array

    def fill(self, arrays: Sequence[Any], held: Sequence[Any] = ()) -> PyTree:
        remaining, others = iter(arrays), iter(held)
        return self.structure.unflatten(
            next(remaining) if leaf is None else next(others, leaf) if leaf is HELD else leaf
            for leaf in self.kept
        )

    def take(self, tree: PyTree) -> list[Any]:
        """The arrays that a tree like ours has in the places of ours."""
        leaves = jax.tree.leaves(tree)
        if len(leaves) != len(self.kept):
            return list(filter(is_numeric, leaves))
        return [leaf for leaf, keep in zip(leaves, self.kept, strict=True) if keep is None]


def take_arrays(
    tree: PyTree, is_array: Callable[[Any], bool] = is_numeric
) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    kept = tuple(None if is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, keep in zip(leaves, kept, strict=True) if keep is None]
    return arrays, Skeleton(structure, kept)


class Layout(NamedTuple):
    """The correspondence between a pytree and a `Vector`.

    A complex array becomes its real and imaginary parts, so F need not be holomorphic. All parts
    are cast to `dtype`, and cut into `vector_shapes` if they do not have those shapes already.
    Small neighbours share a leaf, since every leaf repeats each operation of the compiled loop.
    """

    skeleton: Skeleton
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    vector_shapes: tuple[Shape, ...]

    @staticmethod
    def of(skeleton: Skeleton, arrays: Sequence[Any], dtype: np.dtype) -> Layout:
        shapes, dtypes = tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays)
        layout = Layout(skeleton, shapes, dtypes, dtype, ())
        return layout._replace(vector_shapes=_joined(layout.part_shapes))

    @property
    def part_shapes(self) -> tuple[Shape, ...]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return tuple(shape for shape, dtype in pairs for _ in range(1 + (dtype.kind == "c")))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.vector_shapes))

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    def pack(self, arrays: Sequence[Array]) -> Vector:
        parts: list[Array] = []
        for array, dtype in zip(arrays, self.dtypes, strict=True):
            parts += [jnp.real(array), jnp.imag(array)] if dtype.kind == "c" else [array]
        return self.from_parts(parts)

    def unpack(self, vector: Vector) -> list[Array]:
        parts = iter(self.parts(vector))
        return [
            (jax.lax.complex(next(parts), next(parts)) if d.kind == "c" else next(parts)).astype(d)
            for d in self.dtypes
        ]

    def spread(self, values: PyTree, name: str, like: Sequence[Any]) -> Vector:
        """One real value for each entry, from a scalar or from a pytree that broadcasts to ours."""
        parts: list[Array] = []
        for array, dtype in zip(self.match(values, name, like), self.dtypes, strict=True):
            if jnp.iscomplexobj(array):
                raise TypeError(f"{name} must be real.")
            parts += [array.astype(jnp.finfo(dtype).dtype)] * (1 + (dtype.kind == "c"))
        return self.from_parts(parts)

    def match(self, values: PyTree, name: str, like: Sequence[Any]) -> list[Array]:
        """Arrays with the shapes and places of `like`, from a scalar or a pytree like ours."""
        return list(map(placed_like, self._broadcast(values, name), like))

    def _broadcast(self, values: PyTree, name: str) -> list[Array]:
        template, values = self.skeleton.fill(range(len(self.shapes))), as_arrays(values)
        try:
            try:
                expanded = jax.tree.broadcast(values, template)
            except ValueError:
                values = stack_number_lists(values)
                expanded = jax.tree.broadcast(values, template)
            if all(shape == () for shape in self.shapes) and (
                getattr(values, "shape", None) == (len(self.shapes),)
            ):
                return list(jnp.asarray(owned(values)))
            pairs = zip(jax.tree.leaves(expanded), self.skeleton.kept, strict=True)
            arrays = [jnp.asarray(owned(leaf)) for leaf, keep in pairs if keep is None]
            return [jnp.broadcast_to(a, s) for a, s in zip(arrays, self.shapes, strict=True)]
        except (ValueError, TypeError) as error:
            shapes = self.skeleton.fill(self.shapes)
            raise ValueError(
                f"{name} must be a scalar or a pytree that matches the shapes {shapes}: {error}"
            ) from error

    def parts(self, vector: Vector) -> tuple[Array, ...]:
        return _recut(vector.leaves, self.part_shapes)

    def from_parts(self, parts: Sequence[Array]) -> Vector:
        return Vector(_recut([part.astype(self.dtype) for part in parts], self.vector_shapes))


def _joined(shapes: tuple[Shape, ...]) -> tuple[Shape, ...]:
    # On several devices any array may be sharded, and joining would gather it.
    most = _SMALL_LEAF if jax.device_count() == 1 else 1
    joined: list[Shape] = []
    for is_small, neighbours in itertools.groupby(shapes, lambda shape: math.prod(shape) <= most):
        run = list(neighbours)
        joined += [(sum(map(math.prod, run)),)] if is_small and len(run) > 1 else run
    return tuple(joined)


def _recut(parts: Sequence[Array], shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """The same entries in other shapes. Parts are joined only where the cuts differ."""
    pieces: list[Array] = []
    waiting = list(parts)
    while len(pieces) < len(shapes):
        taken = [waiting.pop(0)] if waiting else [parts[0].ravel()[:0]]
        wanted = [shapes[len(pieces)]]
        while surplus := sum(part.size for part in taken) - sum(map(math.prod, wanted)):
            if surplus > 0:
                wanted.append(shapes[len(pieces) + len(wanted)])
            else:
                taken.append(waiting.pop(0))
        if len(taken) == len(wanted) == 1:
            pieces.append(taken[0].reshape(wanted[0]))
        else:
            pieces += split(Vector(tuple(taken)).ravel(), wanted)
    return tuple(pieces)
