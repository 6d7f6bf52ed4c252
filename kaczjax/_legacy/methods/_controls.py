"""The rules that adapt the numbers of a linearised step. `at` updates one at a new point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import may_hold
from ..inputs.problem import Problem
from ..linear.solvers.interface import Answer
from ..linear.solvers.krylov import usual_patience
from ._contract import Turn

_LOOSEST_FORCING = 0.1
_LOOSEST_AFTER_UPHILL = 0.03
_TRUNCATION = 0.7  # of the residual, left to later steps when the data are noisy
_MOST_PATIENCE = 5000

_FIRST_MOVE = 0.1  # of the size of x
_MODEL_ERROR = 0.2  # of the residual; twice what the linear solve may leave
_MOST_CHANGE = 4
_RUNAWAY = 1e3  # a change of the time step, without a gain


class Effort(NamedTuple):
    """How hard a Krylov solver is made to work, in an inexact Newton step."""

    forcing: Any  # the relative residual at which it stops
    patience: Any  # its iterations without a gain
    went_uphill: Any = np.False_
    credit: Any = np.int32(0)  # twice its passes up to the last gain in |F|
    idle_passes: Any = np.int32(0)  # since then

    @staticmethod
    def begin(problem: Problem) -> Effort:
        return Effort(np.ones((), problem.x.dtype), np.int32(usual_patience(problem.x.size)))

    def at(self, problem: Problem, turn: Turn, lowest: Array) -> Effort:
        went_uphill = self.went_uphill | (turn.merit > lowest)
        credit = self.credit + jnp.where(turn.gained, 2 * jnp.minimum(self.idle_passes, 2**20), 0)
        forcing = _forcing(problem, turn, lowest, went_uphill)
        idle_passes = jnp.where(turn.gained, 0, self.idle_passes)
        return Effort(forcing, self.patience, went_uphill, credit, idle_passes)

    def after(self, problem: Problem, answer: Answer, ready: Array) -> Effort:
        """A restart forgets what a solve has learnt, so one that gave up earns more patience."""
        longest = max(usual_patience(problem.x.size), min(4 * problem.x.size, _MOST_PATIENCE))
        gave_up = ready & ~answer.is_solved
        return self._replace(
            patience=jnp.where(gave_up, jnp.minimum(3 * self.patience, longest), self.patience),
            idle_passes=self.idle_passes + answer.passes,
        )

    def allows(self, problem: Problem, steps: Any) -> Array:
        """Steps whose linear solves are long use up a method's patience sooner."""
        allowance = (usual_patience(problem.x.size) + 90) * 0.4 * jnp.float32(steps)
        excess = (self.idle_passes - self.credit).astype(np.float32)
        return jnp.where(excess > allowance, jnp.minimum(2, steps), steps)


def _forcing(problem: Problem, turn: Turn, lowest: Array, went_uphill: Array) -> Array:
    if problem.noise is not None:
        aim = (problem.noise.level + turn.target) / 2
        return jnp.maximum(_TRUNCATION, aim / turn.norm)
    # Solve about as well as the last step paid off, after Eisenstat and Walker. Once a step has
    # gone uphill, loose solves only wander: be stricter, and measure from the best point.
    achieved = jnp.where(turn.is_first, 1, turn.merit / turn.last_merit)
    strict = (
        jnp.minimum(_LOOSEST_AFTER_UPHILL, 0.9 * achieved**2) * lowest / usable_unit(turn.merit)
    )
    forcing = jnp.where(went_uphill, strict, jnp.minimum(_LOOSEST_FORCING, achieved / 2))
    enough = jnp.fmin(turn.target / (2 * turn.norm), 0.1)
    return jnp.maximum(jnp.maximum(forcing, enough), problem.eps**0.5)


class Damping(NamedTuple):
    """Marquardt's rule: damp less while steps gain what they promise, and more when they do not."""

    value: Any  # mu |f|^2 / |J^T f|^2, which has no units. Zero stays zero
    predicted2: Any  # the squared share of the residual that the last step was to leave

    def at(self, turn: Turn) -> Damping:
        gain_ratio = ratio(1 - (turn.merit / turn.last_merit) ** 2, 1 - self.predicted2)
        change = jnp.where(gain_ratio > 0.75, 0.2, jnp.where(gain_ratio > 0.25, 1, 2))
        # A step that had to be halved k times shows that the damping was about 2^k times too low.
        change = jnp.where(turn.shortenings > 0, 2 / jnp.abs(turn.last_length), change)
        later = jnp.clip(self.value * change, 1e-12, 1e12)
        return self._replace(value=jnp.where(turn.is_first | (self.value == 0), self.value, later))

    def promising(self, answer: Answer) -> Damping:
        return self._replace(predicted2=answer.residual2)


class TimeStep(NamedTuple):
    """Of pseudo-transient continuation, which solves (J + shift I) d = -f."""

    shift: Any  # one over the time step, with the sign of the flow; zero for Newton's steps
    at_gain: Any  # the shift when the residual last fell

    def at(self, turn: Turn, flow: Any) -> TimeStep:
        """The linear model predicted the residual -shift d.

        Its error grows as the square of the time step, and vanishes near a root. So the steps end
        as Newton's.
        """
        error = (turn.point.f + self.shift * turn.last_step) / usable_unit(turn.last_merit)
        change = jnp.sqrt(jnp.sqrt(error @ error) / _MODEL_ERROR)
        change = jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
        shift = jnp.where(turn.shortenings > 0, _MOST_CHANGE, change) * self.shift
        shift = jnp.where(turn.is_first, flow * turn.merit / (_FIRST_MOVE * turn.extent), shift)
        shift = jnp.where(flow == 0, 0, shift)
        return TimeStep(shift, jnp.where(turn.is_first | turn.gained, shift, self.at_gain))

    @property
    def has_run_away(self) -> Array:
        """The time step collapses if the flow blows up, and soars if it drifts for ever."""
        now, then = jnp.abs(self.shift), jnp.abs(self.at_gain)
        return (now > _RUNAWAY * then) | (then > _RUNAWAY * now)


def stretch(step: Vector, norm2: Array, turn: Turn, last: Array, most: Any) -> Any:
    """Lengthen steps that shrink along a line, as Newton's do near a root of multiplicity k.

    There a step stretched by s leaves the next one 1 - s / k times as long. Stretching by k itself
    (Schröder's method) would land on the singular point.
    """
    if not may_hold(most > 1):
        return np.ones((), step.dtype)
    length, last_length = jnp.sqrt(norm2), jnp.sqrt(turn.last_step_norm2)
    in_line = step @ turn.last_step > 0.95 * length * last_length
    multiplicity = last / (1 - last * length / last_length)
    is_steady = in_line & (multiplicity > 1.6) & (multiplicity < 7)
    return jnp.where(is_steady, jnp.minimum(0.95 * multiplicity, most), 1)
