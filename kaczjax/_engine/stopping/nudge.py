"""The default rule's quick test: nudge every unknown, and see Newton's method bring it back.

Scaling, a singular Jacobian, hidden rounding, a pole or a plateau would each keep some unknown from
returning. The test runs the loop that found x, so it compiles no copy of F. It proves only plain
roots, and leaves all others to `confirmation`.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._inputs.problem import Problem
from ..._linear.vector import Vector
from ..._solution import Status
from ..._transforms import bounded_jit, select
from ...methods._contract import RUNNING, Stepper, first_status
from .. import history
from ..setup import Limits
from ..state import State, at_start
from .root_test import accuracy
from .targets import root_tolerance

_ROUNDINGS = 500  # of the terms of F, which the nudge measures


def _length(problem: Problem) -> float:
    """Of the nudge, over the size of an unknown."""
    return 5 * accuracy(problem) ** 0.5


def _most_steps(problem: Problem) -> int:
    """Too few to return to a multiple root, where a step halves the error. F may just miss zero."""
    return int(math.log2(_length(problem) / accuracy(problem))) - 3


@bounded_jit
def depart(
    problem: Problem, method: Stepper, state: State, limits: Limits, needed: Any
) -> tuple[State, Any, Limits]:
    """A run from the nudged point, its memory and its limits. It is over if it cannot succeed."""
    x, length = state.here.x, _length(problem)
    nudge = length * x * x.noise(state.steps)
    y = problem.project(x + nudge)

    def is_unfit(step: Array, moved: Array, size: Array) -> Array:
        return ~(jnp.abs(step) < length / 100 * size) | (jnp.abs(moved) < length / 4 * size)

    is_hopeless = state.step.map(is_unfit, y - x, abs(x)).any()
    # The origin has no size to nudge. If Newton's step points there, F may vanish there exactly.
    is_fading = (
        ~(x + state.step).map(lambda later, size: ~(jnp.abs(later) <= 0.9 * size), abs(x)).any()
    )
    y = select(is_fading, problem.project(0 * x), y)

    blank = state.history and history.blank(problem, state.history.residual_norm.size)
    # Under any label but the first, Newton's steps are not stretched.
    trip = at_start(problem, y, state.stage._replace(label=-1), 0, blank)
    status = first_status(
        (~needed | (is_hopeless & ~is_fading), Status.STALLED), otherwise=trip.status
    )
    passes = jnp.minimum(
        limits.passes - state.passes,
        2 * jnp.minimum(state.passes, 2**28) + _most_steps(problem) * state.stage.turn_passes + 100,
    )
    allowed = Limits(jnp.where(is_fading, 0, jnp.int32(_most_steps(problem))), passes)
    return trip._replace(status=status), method.blank_memory(problem, trip.step), allowed


@bounded_jit
def judge(problem: Problem, state: State, trip: State) -> State:
    """The state after the trip: converged if that came back."""
    x, z = state.here, trip.here
    tolerance = accuracy(problem) * abs(z.x)
    has_returned = trip.awaits_check & (trip.status == RUNNING) & (trip.steps > 0)
    has_returned &= _is_near(problem, x.x + state.step - z.x, trip.step, tolerance)
    rounding = _ROUNDINGS * problem.eps / _length(problem) * trip.start_norm
    has_returned &= z.norm <= rounding

    is_small = x.norm <= jnp.maximum(rounding, root_tolerance(problem, state.start_norm))
    stays = is_small & ~(x.x - z.x).map(lambda gap, most: ~(jnp.abs(gap) < most), tolerance).any()
    is_origin = (trip.extent == 1) & (z.norm == 0) & ~z.x.map(lambda entry: entry != 0).any()
    is_root = (has_returned & (stays | (z.norm <= x.norm))) | is_origin
    root = select(stays | ~is_root, x, z)
    return state._replace(
        here=root,
        best=select(is_root, root, state.best),
        status=first_status((is_root, Status.CONVERGED), otherwise=state.status),
        passes=state.passes + trip.passes,
    )


def _is_near(problem: Problem, gap: Vector, next_step: Vector, tolerance: Vector) -> Array:
    """Each unknown must be within its tolerance.

    A direction that the steps ignore keeps about one unknown's worth of the nudge, spread over all
    of them. So the 2-norm counts too.
    """

    def squared(gap: Array, step: Array, most: Array) -> Array:
        is_within = jnp.maximum(jnp.abs(gap), jnp.abs(step)) < most
        return jnp.where(is_within, jnp.square(gap / most), jnp.inf)

    limit = _length(problem) / 1000 / accuracy(problem)
    return gap.map(squared, next_step, tolerance).sum() <= limit**2
