"""A row can vanish by way of an infinity, as 1 / log x does at zero. F is not defined there."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._control import not_before, when
from .._inputs.perturbed import without_infinities
from .._inputs.problem import Problem
from .._linear.linearization import Linearization

PASSES = 2


def check(problem: Problem, point: Linearization, wanted: Array) -> tuple[Array, Array]:
    """Whether a row passes through an infinity, and has no finite slope; and the passes.

    Either alone is harmless: a mask of -inf has a slope, and sqrt has a true root at zero.
    """

    def test(_: Any, needed: Array) -> tuple[Array, Array]:
        x = not_before(needed, point.x)[1]
        is_spoilt = without_infinities(problem.equations, x).map(jnp.isnan)
        # The seed makes the product wait, and so reuse the memory of the evaluation.
        slopes = point.jvp(x.noise(is_spoilt.any()))
        is_pole = is_spoilt.map(lambda spoilt, slope: spoilt & ~jnp.isfinite(slope), slopes)
        return is_pole.any(), jnp.int32(PASSES)

    return when(wanted, test, (jnp.array(False), jnp.int32(0)))
