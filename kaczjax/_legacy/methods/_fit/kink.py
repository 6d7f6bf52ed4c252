"""Finish a fit whose minimum lies on a kink, as that of a broken stick often does.

There no gradient vanishes, but a mean of those on either side does. So each step samples gradients
g_k all round x, and minimises the highest of their tangent planes (a bundle method):

    max_k (g_k . z - e_k) + |z|^2 / 2,

where e_k is how far a plane passes below the cost at x. In the coordinates z, J^T J and |f| are 1.
The answer is z = -sum w_k g_k, for weights w that sum to one. It leads to the kink, and along it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._control import cond, repeat
from ...._inputs.checks import LARGEST_COUNT
from ...._linear.maps import matmul, product
from ...._linear.vector import Vector, ratio, usable_unit
from ...._solution import Status
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from .._contract import FLAT_MINIMUM, RUNNING, Patience, Proposal, StepRecord, Turn, first_status
from .approach import FitStepper, may_move
from .sampling import Curvature

_PLANES = 32
_EXCHANGES = 1000
_MOST_STEPS = 200


class _Memory(NamedTuple):
    ceiling: Array
    length: Array  # of the last z
    free: Array
    steps: Array


@dataclass(frozen=True, kw_only=True)
class OnAKink(FitStepper):
    def least_passes(self, problem: Problem) -> int:
        return 1 + problem.matrix_passes() + 3 * _PLANES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("dense",)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Memory:
        one = jnp.ones((), zero.dtype)
        return _Memory(jnp.inf * one, 1e-3 * one, zero.ravel() == 0, jnp.int32(0))

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0, LARGEST_COUNT)

    def step(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        ready = turn.passes_left > 0
        step, status, memory = cond(
            ready,
            lambda: _next(problem, turn, memory),
            lambda: (turn.last_step, jnp.int32(RUNNING), memory),
        )
        passes = jnp.where(ready, np.int32(self.least_passes(problem)), 0)
        return Proposal(
            step, StepRecord(1, 0, problem.f.size, False), passes, memory, ready, status
        )


def _next(problem: Problem, turn: Turn, last: _Memory) -> tuple[Vector, Array, _Memory]:
    x, unit, eps = turn.point.x, usable_unit(turn.merit), problem.eps
    curvature = Curvature.of(Objective(problem, x, unit), last.free)
    root = curvature.inverse_root(last.free)
    noise = 4 * eps * (1 + jnp.linalg.norm(curvature.columns * x.ravel() / unit))
    finest = eps ** (2 / 3) + 4 * noise
    radius = jnp.maximum(2 * last.length * 0.5 ** turn.shortenings.astype(x.dtype), finest)

    def plane(k: Array) -> tuple[Array, Array, Array, Array]:
        z = jnp.where(k % 2, -radius, radius) * x.noise(k // 2 + _PLANES * last.steps).ravel()
        move = x.unravel(unit * product(root, z))
        there = problem.project(x + move)
        objective = Objective(problem, there, unit)
        gradient, rise = objective.gradient(), (objective.norm() ** 2 - 1) / 2
        below = jnp.abs(gradient @ (there - x) / unit - rise - jnp.sum(z**2) / 2)
        return gradient.ravel(), jnp.where(last.free.all(), z, 0), rise, below

    gradients, places, rises, below = lax.map(plane, jnp.arange(_PLANES, dtype=np.int32))
    slopes = matmul(gradients, root) - places  # each carried back to x
    weights = _weights(slopes, below)
    z = -product(slopes.T, weights)
    length, free = (
        jnp.linalg.norm(z),
        may_move(problem, x, x.unravel(-product(gradients.T, weights))),
    )

    # Gauss-Newton steps converge only linearly beside a residual, and end in rounding.
    is_slow = (length < eps ** (1 / 3)) & (length > 0.9 * last.length)
    is_done = (radius < 10 * eps ** (1 / 3)) & ((length < finest) | is_slow)
    is_done &= (free.ravel() == last.free).all()
    has_kink = jnp.abs(slopes + z[None]).max() > 10 * (radius + length)
    # On a ridge the gradients cancel too.
    is_valley = rises.min() >= -(
        noise + 2 * (length**2 + weights @ below) + x.size * radius * length
    )
    is_minimum = has_kink & is_valley & (weights @ below <= noise + eps ** (2 / 3))
    status = first_status(
        (~(curvature.singular.min() > 0) | ~jnp.isfinite(length), Status.STALLED),
        (is_done & is_minimum, FLAT_MINIMUM),
        ((is_done & ~has_kink) | (last.steps >= _MOST_STEPS), Status.STALLED),
    )
    later = _Memory(turn.merit * (1 + noise), length, free.ravel(), last.steps + 1)
    return x.unravel(unit * product(root, z)), status, later


def _weights(slopes: Array, below: Array) -> Array:
    """Minimise |w G|^2 / 2 + w . e, by moving weight from the worst plane to the best."""

    def exchange(_: Array, weights: Array) -> Array:
        prices = product(slopes, product(slopes.T, weights)) + below
        best, worst = jnp.argmin(prices), jnp.argmax(jnp.where(weights > 0, prices, -jnp.inf))
        gap = jnp.sum((slopes[best] - slopes[worst]) ** 2)
        share = jnp.fmin(
            weights[worst], jnp.where(gap > 0, ratio(prices[worst] - prices[best], gap), 1)
        )
        return weights.at[worst].add(-share).at[best].add(share)

    return repeat(_EXCHANGES, exchange, jnp.full_like(below, 1 / len(below)))
