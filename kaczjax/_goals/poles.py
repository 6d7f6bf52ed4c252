"""A row can vanish by way of an infinity, as 1 / log x does at zero. F is not defined there."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .._control import not_before, when
from .._inputs.perturbed import without_infinities
from .._inputs.problem import Problem
from .._linear.linearization import Linearization

PASSES = 2


def is_on_one(problem: Problem, point: Linearization, wanted: Array) -> Array:
    """Whether a row passes through an infinity, and has no finite slope.

    Either alone is harmless: a mask of -inf has a slope, and sqrt has a true root at zero.
    """

    def test(_: Array, needed: Array) -> Array:
        x = not_before(needed, point.x)[1]
        values, slopes = without_infinities(problem.equations, x), point.jvp(x.noise(needed))
        return values.map(
            lambda value, slope: jnp.isnan(value) & ~jnp.isfinite(slope), slopes
        ).any()

    return when(wanted, test, jnp.array(False))
