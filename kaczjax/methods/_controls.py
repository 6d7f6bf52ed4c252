"""The rules that adapt the numbers of a linearised step. `at` updates one at a new point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.system import System
from .._linear.solvers.interface import Answer
from .._linear.solvers.krylov import usual_patience
from .._linear.vector import ratio, usable_unit
from ._contract import Iterate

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
    def begin(system: System) -> Effort:
        return Effort(np.ones((), system.x.dtype), np.int32(usual_patience(system.x.size)))

    def at(self, system: System, at: Iterate, lowest: Array) -> Effort:
        went_uphill = self.went_uphill | (at.merit > lowest)
        credit = self.credit + jnp.where(at.has_gained, 2 * jnp.minimum(self.idle_passes, 2**20), 0)
        forcing = _forcing(system, at, lowest, went_uphill)
        idle_passes = jnp.where(at.has_gained, 0, self.idle_passes)
        return Effort(forcing, self.patience, went_uphill, credit, idle_passes)

    def after(self, system: System, answer: Answer, ready: Array) -> Effort:
        """A restart forgets what a solve has learnt, so one that gave up earns more patience."""
        longest = max(usual_patience(system.x.size), min(4 * system.x.size, _MOST_PATIENCE))
        gave_up = ready & ~answer.is_solved
        return self._replace(
            patience=jnp.where(gave_up, jnp.minimum(3 * self.patience, longest), self.patience),
            idle_passes=self.idle_passes + answer.passes,
        )

    def allows(self, system: System, steps: Any) -> Array:
        """Steps whose linear solves are long use up a method's patience sooner."""
        allowance = (usual_patience(system.x.size) + 90) * 0.4 * jnp.float32(steps)
        excess = (self.idle_passes - self.credit).astype(np.float32)
        return jnp.where(excess > allowance, jnp.minimum(2, steps), steps)


def _forcing(system: System, at: Iterate, lowest: Array, went_uphill: Array) -> Array:
    if system.noise is not None:
        aim = (system.noise.level + at.target) / 2
        return jnp.maximum(_TRUNCATION, aim / at.norm)
    # Solve about as well as the last step paid off, after Eisenstat and Walker. Once a step has
    # gone uphill, loose solves only wander: be stricter, and measure from the best point.
    achieved = jnp.where(at.is_first, 1, at.merit / at.last_merit)
    strict = jnp.minimum(_LOOSEST_AFTER_UPHILL, 0.9 * achieved**2) * lowest / usable_unit(at.merit)
    forcing = jnp.where(went_uphill, strict, jnp.minimum(_LOOSEST_FORCING, achieved / 2))
    enough = jnp.fmin(at.target / (2 * at.norm), 0.1)
    return jnp.maximum(jnp.maximum(forcing, enough), system.eps**0.5)


class Damping(NamedTuple):
    """Marquardt's rule: damp less while steps gain what they promise, and more when they do not."""

    value: Any  # mu |f|^2 / |J^T f|^2, which has no units. Zero stays zero
    predicted2: Any  # the squared share of the residual that the last step was to leave

    def at(self, at: Iterate) -> Damping:
        gain_ratio = ratio(1 - (at.merit / at.last_merit) ** 2, 1 - self.predicted2)
        change = jnp.where(gain_ratio > 0.75, 0.2, jnp.where(gain_ratio > 0.25, 1, 2))
        change = change.astype(gain_ratio.dtype)
        # A step that had to be halved k times shows that the damping was about 2^k times too low.
        change = jnp.where(
            at.shortenings > 0, jnp.exp2(1 + at.shortenings.astype(change.dtype)), change
        )
        later = jnp.clip(self.value * change, 1e-12, 1e12)
        return self._replace(value=jnp.where(at.is_first | (self.value == 0), self.value, later))

    def promising(self, answer: Answer) -> Damping:
        return self._replace(predicted2=answer.residual2)


class TimeStep(NamedTuple):
    """Of pseudo-transient continuation, which solves (J + shift I) d = -f."""

    shift: Any  # one over the time step, with the sign of the flow; zero for Newton's steps
    at_gain: Any  # the shift when the residual last fell

    def at(self, at: Iterate, flow: Any) -> TimeStep:
        """The linear model predicted the residual -shift d.

        Its error grows as the square of the time step, and vanishes near a root. So the steps end
        as Newton's.
        """
        error = (at.point.f + self.shift * at.last_step) / usable_unit(at.last_merit)
        change = jnp.sqrt(jnp.sqrt(error @ error) / _MODEL_ERROR)
        change = jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
        shift = jnp.where(at.shortenings > 0, _MOST_CHANGE, change) * self.shift
        shift = jnp.where(at.is_first, flow * at.merit / (_FIRST_MOVE * at.extent), shift)
        shift = jnp.where(flow == 0, 0, shift)
        return TimeStep(shift, jnp.where(at.is_first | at.has_gained, shift, self.at_gain))

    @property
    def has_run_away(self) -> Array:
        """The time step collapses if the flow blows up, and soars if it drifts for ever."""
        now, then = jnp.abs(self.shift), jnp.abs(self.at_gain)
        return (now > _RUNAWAY * then) | (then > _RUNAWAY * now)
