"""The set in which x must stay: a box, or the range of the user's projection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._control import repeat
from .._linear.vector import Operator, Vector, ratio
from .._transforms import NO_DERIVATIVE, is_traced
from .equations import Equations
from .layout import Layout, PyTree
from .tracing import Traced, trace

_PUSHES = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box:
    lower: Vector
    upper: Vector
    may_be_flat: bool = field(default=False, metadata={"static": True})  # in a fit: equal bounds

    def project(self, x: Vector) -> Vector:
        def clip(value: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            # Unlike jnp.clip, this differentiates a value on a bound as that bound.
            return jnp.where(value <= lower, lower, jnp.where(value >= upper, upper, value))

        return x.map(clip, self.lower, self.upper)

    def on_a_bound(self, x: Vector) -> Vector:
        return x.map(lambda v, low, high: (v <= low) | (v >= high), self.lower, self.upper)

    def inward(self, x: Vector, eps: float) -> Vector:
        """A tiny step off every bound that x is on."""

        def moved(value: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            hair = 2 * eps * jnp.abs(value) + float(jnp.finfo(value.dtype).tiny) ** 0.25
            return value + jnp.where(value <= lower, hair, jnp.where(value >= upper, -hair, 0))

        return self.project(x.map(moved, self.lower, self.upper)) - x

    def free_entries(self, x: Vector, gradient: Vector) -> Vector:
        """All but those that descent would push through a bound."""

        def is_free(value: Any, slope: Any, lower: Any, upper: Any) -> jax.Array:
            free = ~((value <= lower) & (slope > 0)) & ~((value >= upper) & (slope < 0))
            return free & (lower < upper) if self.may_be_flat else free

        return x.map(is_free, gradient, self.lower, self.upper)

    def free_directions(self, x: Vector, gradient: Vector) -> Operator:
        free = self.free_entries(x, gradient)
        return lambda v: v.masked(free)

    def outward(self, x: Vector) -> Vector:
        """Nothing: `project` already differentiates a value on a bound as held there."""
        return x.zeros()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Projection:
    function: Traced
    layout: Layout = field(metadata={"static": True})

    def project(self, x: Vector) -> Vector:
        return self.layout.pack(self.function(*self.layout.unpack(x))).like(x)

    def free_directions(self, x: Vector, gradient: Vector) -> Operator:
        """The projection's derivative a hair downhill, which maps onto the face that is active."""
        hair = jnp.finfo(x.dtype).eps ** 0.5 * jnp.where((size := x.norm()) > 0, size, 1)
        try:
            product = jax.linearize(self.project, x - ratio(hair, gradient.norm()) * gradient)[1]
        except NO_DERIVATIVE:  # steps are still projected
            return lambda v: v
        return lambda v: product(v.like(x))

    def outward(self, x: Vector) -> Vector:
        """A tiny step out of the set, through every face that x touches. Zero inside the set.

        At x itself the derivative of a projection is arbitrary; that of `jnp.clip` is one half.
        """
        hair = jnp.finfo(x.dtype).eps ** 0.75
        largest = jnp.where(x.max_abs() > 0, x.max_abs(), 1)

        def push(k: jax.Array, total: Vector) -> Vector:
            # Each step is tried both ways, so a bound is sure to be met; and at two lengths, or
            # on a flat set the two would cancel. A zero has no size.
            sizes = abs(x).map(lambda size: jnp.where(size > 0, size, largest))
            length = (1 - 3 * (k % 2)).astype(x.dtype)
            moved = x + length * hair * sizes * x.noise(k // 2)
            return total + (moved - self.project(moved))

        return repeat(_PUSHES, push, x.zeros())


Constraint = Box | Projection


def read_constraint(
    bounds: Any,
    project: Callable[[PyTree], PyTree] | None,
    equations: Equations,
    start: list,
    is_fit: bool,
) -> Constraint | None:
    layout = equations.signature.x
    if bounds is not None and project is not None:
        raise ValueError(
            "Pass bounds or project, not both: one after the other need not land in both sets. "
            "Make the bounds part of the projection."
        )
    if bounds is not None:
        return _read_box(bounds, layout, start, is_fit)
    if project is None:
        return None
    if not callable(project):
        raise TypeError(f"project must be a function, not {type(project).__name__}.")

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        projected = layout.skeleton.take(project(equations.x_tree(arrays)))
        if tuple(map(jnp.shape, projected)) != layout.shapes:
            raise ValueError("project must return a pytree with the shapes of x0.")
        return projected

    return Projection(trace(flat, "project", start), layout)


def _read_box(bounds: Any, layout: Layout, start: list, is_fit: bool) -> Box:
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim:
        bounds = tuple(bounds)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper); None leaves a side open.")
    if layout.is_complex:
        raise ValueError("bounds need real unknowns. For complex ones, pass project.")

    def side(values: PyTree, open_side: float, name: str) -> Vector:
        closed = jax.tree.map(
            lambda value: open_side if value is None else value, values, is_leaf=lambda v: v is None
        )
        return layout.spread(closed, f"The {name} bound", start)

    lower, upper = side(bounds[0], -jnp.inf, "lower"), side(bounds[1], jnp.inf, "upper")
    box = Box(lower, upper, may_be_flat=is_fit and _may_meet(bounds))
    crossed = is_empty(box)
    if not is_traced(crossed) and crossed:
        raise ValueError("The bounds are crossed or NaN: a lower bound exceeds its upper bound.")
    return box


def _may_meet(bounds: Any) -> bool:
    """From the values as given, since under jit the box is traced even if they are known."""
    lower, upper = map(jax.tree.leaves, bounds)
    if not (lower and upper) or is_traced(bounds):
        return bool(lower and upper)
    low, high = (np.concatenate(list(map(np.ravel, side))) for side in (lower, upper))
    return bool(np.isin(low, high).any())


def is_empty(box: Box) -> jax.Array:
    return box.lower.map(lambda lower, upper: ~(lower <= upper), box.upper).any()
