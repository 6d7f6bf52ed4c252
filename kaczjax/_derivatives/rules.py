"""What our custom derivative rules share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Values = dict[int, Array]  # the parameters that move, by their place among the leaves


def moving(tangents: Sequence[Any]) -> Values:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    }


def with_lasting_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    """Reverse mode over a scan drops the custom rules in its body, unless they are in a checkpoint.

    A second derivative would then take the function for a constant.
    """
    return lambda *operands: jax.checkpoint(lambda *a: function(*a), prevent_cse=False)(*operands)
