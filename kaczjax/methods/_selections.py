"""Row selections. Each returns a mask, which stands in for the paper's index set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from .._inputs.system import System
from .._inputs.tracing import Traced, trace
from .._linear.vector import Vector, usable_unit
from .._shards import varying_like
from ._contract import Iterate


def greedy(at: Iterate, theta: ArrayLike) -> Vector:
    """The rows with f_i^2 >= theta max f^2."""
    return _at_least(at, jnp.sqrt(theta))


def capped(at: Iterate) -> Vector:
    """The rows with f_i^2 >= (max f^2 + mean f^2) / 2."""
    mean_over_max = (at.merit / usable_unit(at.point.peak)) ** 2 / at.point.f.size
    return _at_least(at, jnp.sqrt((1 + mean_over_max) / 2))


def largest(at: Iterate) -> Vector:
    """The first row of largest |f_i|."""
    return _highest(abs(at.point.f))


def cyclic(at: Iterate) -> Vector:
    return _row(at.point.f, at.steps % at.point.f.size)


def uniform(system: System, at: Iterate) -> Vector:
    index = jax.random.randint(system.key_at(at.steps), (), 0, system.f.size, jnp.int32)
    return _row(at.point.f, index)


def sampled(system: System, at: Iterate, among: Vector | None = None) -> Vector:
    """One row, with probability proportional to f_i^2."""
    f = at.point.f if among is None else at.point.f.masked(among)
    # The Gumbel-max trick needs no cumulative sum across leaves or devices.
    gumbel = optax.tree.random_like(system.key_at(at.steps), f, jax.random.gumbel)
    return _highest(2.0 * abs(f).map(jnp.log) + gumbel)


def trace_users_rule(rule: Callable[..., Any], system: System) -> Traced:
    if not callable(rule):
        raise TypeError("select must be a function (residual, x, step, key) -> mask.")
    count = len(system.f.shapes)

    def flat(step: Array, key: Array, *arrays: Array) -> list[Array]:
        residual, x = (
            system.f.skeleton.fill(arrays[:count]),
            system.equations.x_tree(arrays[count:]),
        )
        mask = rule(residual, x, step, key)
        if any(jnp.result_type(leaf) != jnp.bool_ for leaf in jax.tree.leaves(mask)):
            raise TypeError("select must return a boolean mask in the shape of the residual.")
        return list(system.for_each_row(mask, "The mask from select").leaves)

    zero = jnp.int32(0)
    first = varying_like((zero, system.key_at(zero)), system.start)
    return trace(flat, "select", [*first, *system.equations.residual_like(), *system.start])


def users(rule: Traced, system: System, at: Iterate) -> Vector:
    arrays = [*system.f.unpack(at.point.f), *system.x.unpack(at.point.x)]
    chosen = rule(at.steps, system.key_at(at.steps), *arrays)
    return Vector(tuple(leaf != 0 for leaf in chosen))


def _at_least(at: Iterate, fraction: Array) -> Vector:
    f = at.point.f
    # XLA may compute f once more here, with other rounding. The largest row must stay in.
    threshold = jnp.minimum(fraction, 1 - jnp.finfo(f.dtype).eps ** 0.5) * at.point.peak
    return f.map(lambda rows: jnp.abs(rows) >= threshold)


def _row(f: Vector, index: Array) -> Vector:
    return f.positions().map(lambda position: position == index)


def _highest(scores: Vector) -> Vector:
    top, index, start = jnp.array(-jnp.inf, scores.dtype), jnp.int32(0), 0
    for leaf in (leaf for leaf in scores.leaves if leaf.size):
        here = start + jnp.argmax(leaf).astype(jnp.int32)
        top, index = jnp.maximum(top, leaf.max()), jnp.where(leaf.max() > top, here, index)
        start += leaf.size
    return _row(scores, index)
