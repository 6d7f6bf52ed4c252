"""The control of pseudo-transient steps, which solve (J + shift I) d = -f."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._contract import Turn

_FIRST_MOVE = 0.1  # of the size of x
_MODEL_ERROR = 0.2  # of the residual; twice what the linear solve may leave
_MOST_CHANGE = 4


def next_shift(turn: Turn, flow: ArrayLike, last: Array) -> Array:
    """One over the time step, with the sign of `flow`.

    The linear model predicted the residual -shift d. Its error grows as the square of the time
    step, and vanishes near a root, so the steps end as Newton's.
    """
    error = (turn.point.f + last * turn.last_step).norm() / turn.last_merit
    change = jnp.clip(jnp.sqrt(error / _MODEL_ERROR), 1 / _MOST_CHANGE, _MOST_CHANGE)
    change = jnp.where(turn.shortenings > 0, _MOST_CHANGE, change)
    shift = jnp.where(turn.is_new, change * last, last)
    shift = jnp.where(turn.is_first, flow * turn.merit / (_FIRST_MOVE * turn.extent), shift)
    return jnp.where(flow == 0, 0, shift)
