"""A row can vanish by way of an infinity, as 1 / log x does at zero. F is not defined there."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import when
from ..._linear.linearization import Linearization
from ..inputs.dependence import has_poles
from ..inputs.perturbed import without_infinities
from ..inputs.problem import Problem

PASSES = 2


def check(problem: Problem, point: Linearization, passes: Array, wanted: Array) -> tuple[Any, Any]:
    """Whether a row passes through an infinity, and has no finite slope; and `passes`, with ours.

    Either alone is harmless: a mask of -inf has a slope, and sqrt has a true root at zero.
    """
    if not has_poles(problem.equations.function.program, len(problem.x.shapes)):
        return np.False_, passes

    def test(_: Array, needed: Array) -> Array:
        x = point.x.after(needed)  # see `when`
        values, slopes = without_infinities(problem.equations, x), point.jvp(x.noise(needed))
        is_pole = values.map(lambda value, slope: jnp.isnan(value) & ~jnp.isfinite(slope), slopes)
        return is_pole.any()

    return when(wanted, test, jnp.array(False)), passes + jnp.where(wanted, np.int32(PASSES), 0)
