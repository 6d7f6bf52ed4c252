"""Checks on numeric options. A traced value has only its shape checked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .layout import is_numeric

# Leaves room to add to a count without overflowing int32.
LARGEST_COUNT = 2**30


def check_number(name: str, value: Any, rule: str, holds: Callable[[float], bool]) -> None:
    if type(value) not in (int, float) and (
        not is_numeric(value) or np.ndim(value) != 0 or np.iscomplexobj(value)
    ):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not holds(float(value)):
        raise ValueError(f"{name} must be {rule}, but is {value}.")


def check_not_negative(name: str, value: Any) -> None:
    check_number(name, value, "finite and not negative", lambda v: 0 <= v < math.inf)


def check_count(name: str, value: Any, least: int = 0) -> None:
    rule = f"a whole number of at least {least}"
    check_number(name, value, rule, lambda v: v >= least and v.is_integer())


def as_count(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return jax.numpy.minimum(value, LARGEST_COUNT).astype(np.int32)
    return np.int32(min(int(value), LARGEST_COUNT))


def as_scalar(value: Any, dtype: np.dtype) -> Any:
    """The value with a fixed type, so that 1, 0.5 and np.float32(0.5) share a compiled solver."""
    return value.astype(dtype) if isinstance(value, jax.core.Tracer) else np.array(value, dtype)
