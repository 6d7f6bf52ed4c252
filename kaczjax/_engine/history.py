"""Fill a `History` from inside the loop."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._inputs.problem import Problem
from .._linear.vector import Vector
from .._solution import History
from ..methods._contract import StepRecord


def blank(problem: Problem, length: int) -> History:
    empty = jnp.full(length, jnp.nan, problem.x.dtype)
    return History(empty, None if problem.known_root is None else empty, *[empty] * 4)


def _put(column: Array, index: Array, value: ArrayLike, condition: Array) -> Array:
    place = jnp.where(condition, index, column.size)
    return column.at[place].set(jnp.asarray(value).astype(column.dtype), mode="drop")


def record_point(
    history: History, problem: Problem, index: Array, x: Vector, norm: Array, condition: Array
) -> History:
    history = history._replace(residual_norm=_put(history.residual_norm, index, norm, condition))
    if history.error is None or problem.known_root is None:
        return history
    error = (x - problem.known_root).norm()
    return history._replace(error=_put(history.error, index, error, condition))


def record_step(history: History, index: Array, record: StepRecord, condition: Array) -> History:
    columns = {
        name: _put(getattr(history, name), index, value, condition)
        for name, value in record._asdict().items()
    }
    return history._replace(**columns)


def record_shortening(history: History, index: Array, factor: Array) -> History:
    return history._replace(
        step_size=history.step_size.at[index].multiply(factor, mode="drop"),
        momentum=history.momentum.at[index].multiply(factor, mode="drop"),
    )


def without_untaken_step(history: History, steps: Array) -> History:
    return record_step(history, steps, StepRecord(*[jnp.nan] * 4), jnp.array(True))
