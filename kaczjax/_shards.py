"""Match the part of a value's type that concerns the mesh.

On explicit axes a type says how the value is split. Inside `jax.shard_map` it names the axes along
which the value differs. JAX reconciles types in arithmetic, but not in a loop's carry, a branch's
result or a tangent.
"""

from __future__ import annotations

from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Axes = frozenset[Any]


def is_per_shard() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> Axes:
    """Those along which any of these arrays, or types of arrays, differs."""
    if not is_per_shard():
        return frozenset()
    kinds = (v.aval if isinstance(v, jax.core.Tracer) else v for v in jax.tree.leaves(tree))
    types = (getattr(kind, "manual_axis_type", None) for kind in kinds)
    return frozenset().union(*(found.varying for found in types if found is not None))


def varying(tree: T, axes: Axes) -> T:
    """The same values or shapes, with types that let them differ along these axes."""

    def cast(leaf: Any) -> Any:
        if not (missing := axes - axes_of(leaf)):
            return leaf
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.eval_shape(cast, leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def varying_like(tree: T, other: Any) -> T:
    return varying(tree, axes_of(other))


def placed_like(array: Any, like: Any) -> Any:
    """The array, split over explicit mesh axes as `like`, an array or a type, is."""
    wanted = (like if isinstance(like, jax.core.ShapedArray) else jax.typeof(like)).sharding
    return _placed(array, wanted) if any(wanted.spec) else whole(array)


def on_mesh(tree: T) -> T:
    """A constant belongs to no mesh, so vmap could not spread it over an explicit axis."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda v: jax.reshard(v, jax.P()) if jax.typeof(v).sharding.mesh.empty else v, tree
    )


def whole(array: Any) -> Any:
    """The array, not split over any explicit mesh axis."""
    own = jax.typeof(array).sharding
    return _placed(array, own.update(spec=jax.P())) if any(own.spec) else array


def _placed(array: Any, sharding: Any) -> Any:
    is_there = jax.typeof(array).sharding.spec == sharding.spec
    return array if is_there else jax.reshard(array, sharding)
