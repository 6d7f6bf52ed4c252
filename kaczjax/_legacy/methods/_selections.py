"""Row selections. Each returns a mask, which stands in for the paper's index set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from ..._inputs.tracing import Traced, trace
from ..._linear.vector import Vector, usable_unit
from ..._shards import varying_like
from ..inputs.problem import Problem
from ._contract import Turn


def greedy(turn: Turn, theta: ArrayLike) -> Vector:
    """The rows with f_i^2 >= theta max f^2."""
    return _at_least(turn, jnp.sqrt(theta))


def capped(turn: Turn) -> Vector:
    """The rows with f_i^2 >= (max f^2 + mean f^2) / 2."""
    mean_over_max = (turn.merit / usable_unit(turn.point.peak)) ** 2 / turn.point.f.size
    return _at_least(turn, jnp.sqrt((1 + mean_over_max) / 2))


def largest(turn: Turn) -> Vector:
    """The first row of largest |f_i|."""
    return _highest(abs(turn.point.f))


def cyclic(turn: Turn) -> Vector:
    return _row(turn.point.f, turn.steps % turn.point.f.size)


def uniform(problem: Problem, turn: Turn) -> Vector:
    index = jax.random.randint(problem.key_at(turn.steps), (), 0, problem.f.size, jnp.int32)
    return _row(turn.point.f, index)


def sampled(problem: Problem, turn: Turn, among: Vector | None = None) -> Vector:
    """One row, with probability proportional to f_i^2."""
    f = turn.point.f if among is None else turn.point.f.masked(among)
    # The Gumbel-max trick needs no cumulative sum across leaves or devices.
    gumbel = optax.tree.random_like(problem.key_at(turn.steps), f, jax.random.gumbel)
    return _highest(2.0 * abs(f).map(jnp.log) + gumbel)


def trace_users_rule(rule: Callable[..., Any], problem: Problem) -> Traced:
    if not callable(rule):
        raise TypeError("select must be a function (residual, x, step, key) -> mask.")
    count = len(problem.f.shapes)

    def flat(step: Array, key: Array, *arrays: Array) -> list[Array]:
        residual, x = (
            problem.f.skeleton.fill(arrays[:count]),
            problem.equations.x_tree(arrays[count:]),
        )
        mask = rule(residual, x, step, key)
        if any(jnp.result_type(leaf) != jnp.bool_ for leaf in jax.tree.leaves(mask)):
            raise TypeError("select must return a boolean mask in the shape of the residual.")
        return list(problem.for_each_row(mask, "The mask from select").leaves)

    zero = jnp.int32(0)
    first = varying_like((zero, problem.key_at(zero)), problem.start)
    return trace(flat, "select", [*first, *problem.equations.residual_like(), *problem.start])


def users(rule: Traced, problem: Problem, turn: Turn) -> Vector:
    arrays = [*problem.f.unpack(turn.point.f), *problem.x.unpack(turn.point.x)]
    chosen = rule(turn.steps, problem.key_at(turn.steps), *arrays)
    return Vector(tuple(leaf != 0 for leaf in chosen))


def _at_least(turn: Turn, fraction: Array) -> Vector:
    f = turn.point.f
    # XLA may compute f once more here, with other rounding. The largest row must stay in.
    threshold = jnp.minimum(fraction, 1 - jnp.finfo(f.dtype).eps ** 0.5) * turn.point.peak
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
