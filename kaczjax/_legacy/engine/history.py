"""Fill a `History` from inside the loop. None stands for a run that keeps none."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._solution import History
from ..inputs.problem import Problem
from ..methods._contract import StepRecord
from .state import Point

_UNUSED = -jnp.inf  # NaN would set off jax.debug_nans


def blank(problem: Problem, length: int) -> History | None:
    if not length:
        return None
    empty = jnp.full(length, _UNUSED, problem.x.dtype)
    return History(empty, None if problem.known_root is None else empty, *[empty] * 4)


def _put(column: Array, index: Array, value: ArrayLike, condition: ArrayLike) -> Array:
    place = jnp.where(condition, index, column.size)
    return column.at[place].set(jnp.asarray(value).astype(column.dtype), mode="drop")


def record_point(
    history: History | None, problem: Problem, index: Array, point: Point, condition: Array
) -> History | None:
    if history is None:
        return None
    norms = _put(history.residual_norm, index, point.norm / problem.share**0.5, condition)
    errors = history.error
    if errors is not None and problem.known_root is not None:
        errors = _put(errors, index, (point.x - problem.known_root).norm(), condition)
    return history._replace(residual_norm=norms, error=errors)


def record_step(
    history: History | None,
    index: Array,
    record: StepRecord,
    condition: ArrayLike,
    shortening: ArrayLike = 1,
) -> History | None:
    """Record a new step if the condition holds, and otherwise shorten the one that is there."""
    if history is None:
        return None
    history = history._replace(
        step_size=history.step_size.at[index].multiply(shortening, mode="drop"),
        momentum=history.momentum.at[index].multiply(shortening, mode="drop"),
    )
    columns = {
        name: _put(getattr(history, name), index, value, condition)
        for name, value in record._asdict().items()
    }
    return history._replace(**columns)


def without_untaken_step(history: History | None, steps: Array) -> History | None:
    return record_step(history, steps, StepRecord(*[_UNUSED] * 4), True)


@jax.jit
def published(history: History | None) -> History | None:
    """With NaN in the unused entries."""
    return jax.tree.map(lambda column: jnp.where(column == _UNUSED, jnp.nan, column), history)
