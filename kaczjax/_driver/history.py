"""Fill a `History` from inside the loop. None stands for a run that keeps none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._linear.vector import Vector
from .._solution import History
from ..methods._contract import Record

_UNUSED = -jnp.inf  # NaN would set off jax.debug_nans


def blank(length: int, dtype: np.dtype, has_error: bool) -> History | None:
    if not length:
        return None
    empty = jnp.full(length, _UNUSED, dtype)
    return History(empty, empty if has_error else None, *[empty] * 4)


def _put(column: Array, index: Array, value: ArrayLike, condition: ArrayLike) -> Array:
    place = jnp.where(condition, index, column.size)
    return column.at[place].set(jnp.asarray(value).astype(column.dtype), mode="drop")


def with_point(
    history: History | None,
    known_root: Vector | None,
    index: Array,
    x: Vector,
    norm: Array,
    condition: Array,
) -> History | None:
    if history is None:
        return None
    norms, errors = _put(history.residual_norm, index, norm, condition), history.error
    if errors is not None and known_root is not None:
        errors = _put(errors, index, (x - known_root).norm(), condition)
    return history._replace(residual_norm=norms, error=errors)


def with_step(
    history: History | None,
    index: Array,
    record: Record,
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
    return with_step(history, steps, Record(*[_UNUSED] * 4), True)


@jax.jit
def published(history: History | None) -> History | None:
    """With NaN in the unused entries."""
    return jax.tree.map(lambda column: jnp.where(column == _UNUSED, jnp.nan, column), history)
