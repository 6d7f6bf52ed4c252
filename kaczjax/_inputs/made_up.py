"""Values to try F on, where the true ones are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._transforms import is_traced
from .tracing import Program

# On made-up values a loop may never end, and a callback may do harm.
_NEED_TRUE_VALUES = frozenset({"while", "pure_callback", "ffi_call"})


def may_run_on_any_values(program: Program) -> bool:
    return not (program.primitives & _NEED_TRUE_VALUES or program.jaxpr.effects)


def is_number(dtype: Any) -> bool:
    return not jnp.issubdtype(dtype, jax.dtypes.extended)


def generic(like: Any, rng: np.random.Generator) -> np.ndarray:
    """Values between 0 and 1, which is where most functions are defined."""
    real, imaginary = (rng.uniform(0.3, 0.7, like.shape) for _ in range(2))
    return np.asarray(real + 1j * imaginary if like.dtype.kind == "c" else real, like.dtype)


def stand_in(value: Any, rng: np.random.Generator) -> Any:
    """The value, or something of its type if it is a tracer or only a type."""
    if not is_traced(value) and not isinstance(value, jax.core.ShapedArray):
        return value
    if is_number(value.dtype):
        return generic(value, rng)
    with jax.ensure_compile_time_eval():
        return jnp.zeros(value.shape, value.dtype)
