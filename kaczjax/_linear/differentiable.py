"""`lax.custom_linear_solve`, made to work in `jax.shard_map`.

There JAX gives b, and all that the functions close over, every mesh axis along which any of them
differs. But it has traced the functions with the narrower types. So we widen the types first, and
the functions narrow them again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .._shards import Axes, axes_of, is_per_shard, varying, varying_like

T = TypeVar("T")
Map = Callable[[T], T]


def linear_solve(
    apply: Map[T], b: T, solve: Map[T], transposed_solve: Map[T] | None, symmetric: bool = False
) -> T:
    """`solve(b)`, with the derivatives that follow from `apply(solve(b)) == b`."""

    def bind(b: T, apply: Map[T], solve: Map[T], backward: Map[T] | None) -> T:
        transposed = None if backward is None else lambda _, rhs: backward(rhs)
        return lax.custom_linear_solve(apply, b, lambda _, rhs: solve(rhs), transposed, symmetric)

    if not is_per_shard():
        return bind(b, apply, solve, transposed_solve)
    b = varying_like(b, b)
    jaxprs = [f and jax.make_jaxpr(f)(b) for f in (apply, solve, transposed_solve)]
    axes = axes_of((b, [closed.consts for closed in jaxprs if closed]))

    def averaged(v: T) -> T:
        """Of equal values. Unlike taking the first, this is its own transpose."""
        return lax.pmean(v, tuple(sorted(more))) if (more := axes - axes_of(b)) else v

    def widened(closed: Any) -> Map[T]:
        extra = [axes - axes_of(value) for value in closed.consts]
        constants, jaxpr = varying(list(closed.consts), axes), closed.jaxpr

        def run(v: T) -> T:
            bound = ClosedJaxpr(jaxpr, list(map(_from_first_shard, constants, extra)))
            results = jaxpr_as_fun(bound)(*jax.tree.leaves(averaged(v)))
            return varying(jax.tree.unflatten(jax.tree.structure(b), results), axes)

        return run

    functions: list[Any] = [closed and widened(closed) for closed in jaxprs]
    return averaged(bind(varying(b, axes), *functions))


def _from_first_shard(value: Array, axes: Axes) -> Array:
    """A value that is equal along these axes, with a type that says so."""
    if not axes:
        return value
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        bits = _from_first_shard(jax.random.key_data(value), axes)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(value))
    names = tuple(sorted(axes))
    own = jnp.where(lax.axis_index(names) == 0, value, jnp.zeros_like(value))
    return lax.psum(own, names).astype(value.dtype)
