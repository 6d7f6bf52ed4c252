"""What the steps that approach a minimum share. They never judge it, but hand over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._inputs.constraints import Box
from ...._linear.vector import Vector
from ...inputs.problem import Problem
from .._contract import NO_STEP, RUNNING, Patience, Stepper, Turn
from .._pytree import static

_LEAST_PROMISE = 1e-6  # of |f|^2. From there, two Newton steps give every digit
_MOST_SHORTENINGS = 20


@dataclass(frozen=True, kw_only=True)
class FitStepper(Stepper):
    """Its memory has a `ceiling`, below which the merit of the next point must lie."""

    name = "least-squares"
    needs_products = False  # it takes them from an `Objective`

    gives_way: bool = static(False)  # if a linear solve fails, to a stage that forms the Jacobian

    def accepts(self, problem: Problem, merit: Array, memory: Any) -> Array:
        return jnp.isfinite(merit) & (merit < memory.ceiling)

    def shortening(self, turn: Turn, memory: Any) -> tuple[Array, Array]:
        factor = jnp.where(turn.shortenings < 2, 0.5, 0.25).astype(turn.merit.dtype)
        return factor, turn.shortenings >= _MOST_SHORTENINGS


class Approach(FitStepper):
    def patience_for(self, problem: Problem, memory: Any, last_gain: Array) -> Patience:
        return Patience(least_gain(problem, last_gain, 1e-3), 30, NO_STEP)


def least_gain(problem: Problem, steps: Array, first: float) -> Array:
    """What counts as progress grows, since along a valley to infinity gains fall as 1 / steps."""
    return jnp.minimum(first * (1 + jnp.maximum(steps, 0).astype(problem.x.dtype) / 10), 0.5)


def approach_status(problem: Problem, promise: Array, merit: Array, terms: Array) -> Array:
    """RUNNING while a Gauss-Newton step would remove a share of |f|^2 that rounding cannot hide."""
    least: Any = _LEAST_PROMISE
    if problem.least_gain is not None:
        least = jnp.maximum(least, problem.least_gain)
    is_worth = (promise - least) * merit > 4 * problem.eps * terms
    return jnp.where(is_worth & ~is_near_underflow(merit), jnp.int32(RUNNING), NO_STEP)


def is_near_underflow(merit: Array) -> Array:
    return merit < float(jnp.finfo(merit.dtype).tiny) ** 0.75


def may_move(problem: Problem, x: Vector, direction: Vector) -> Vector:
    """The entries that no bound keeps from going this way."""
    if not isinstance(problem.constraint, Box):
        return x.map(lambda entry: jnp.ones_like(entry, bool))
    return problem.constraint.free_entries(x, -1.0 * direction)
