"""The control of pseudo-transient steps, which solve (J + shift I) d = -f."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._contract import Turn

_FIRST_MOVE = 0.1  # of the size of x
_MODEL_ERROR = 0.2  # of the residual; twice what the linear solve may leave
_MOST_CHANGE = 4
_RUNAWAY = 1e3  # a change of the time step, without a gain


class TimeStep(NamedTuple):
    shift: Array  # one over the time step, with the sign of the flow; zero for Newton's steps
    at_gain: Array  # the shift when the residual last fell

    def at(self, turn: Turn, flow: ArrayLike) -> TimeStep:
        """The linear model predicted the residual -shift d.

        Its error grows as the square of the time step, and vanishes near a root. So the steps end
        as Newton's.
        """
        error = (turn.point.f + self.shift * turn.last_step).norm() / turn.last_merit
        change = jnp.clip(jnp.sqrt(error / _MODEL_ERROR), 1 / _MOST_CHANGE, _MOST_CHANGE)
        change = jnp.where(turn.shortenings > 0, _MOST_CHANGE, change)
        shift = jnp.where(turn.is_new, change * self.shift, self.shift)
        shift = jnp.where(turn.is_first, flow * turn.merit / (_FIRST_MOVE * turn.extent), shift)
        shift = jnp.where(flow == 0, 0, shift)
        return TimeStep(shift, jnp.where(turn.is_first | turn.gained, shift, self.at_gain))

    @property
    def has_run_away(self) -> Array:
        """The time step collapses if the flow blows up, and soars if it drifts for ever."""
        now, then = jnp.abs(self.shift), jnp.abs(self.at_gain)
        return (now > _RUNAWAY * then) | (then > _RUNAWAY * now)
