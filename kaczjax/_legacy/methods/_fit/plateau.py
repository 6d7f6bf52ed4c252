"""Tell an unknown that has no effect from one that has lost it, by underflow or saturation."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ...._control import repeat
from ...._linear.vector import Vector
from ...inputs.objective import merit_at
from ...inputs.problem import Problem
from ...linear.refinement import ULPS
from .._contract import Turn

MOST_PASSES = 24
_DOUBLED, _SHRUNK, _ONES = range(3)  # the first probes; the others are random


def is_on_one(
    problem: Problem, turn: Turn, columns: Vector, terms: Array, wanted: Array
) -> tuple[Array, Array]:
    """Whether F responds to a long move of unknowns that it hardly feels at x; and the passes."""
    x, eps = turn.point.x, problem.eps
    faint = eps**0.5 * (turn.merit + terms + turn.start_merit)
    # At a multiple root the effect of an unknown vanishes with it, and nothing is lost.
    is_dead = columns.map(
        lambda column, entry: (column == 0) & ((entry != 0) | (turn.merit > 0)), x
    )
    is_faded = (columns * abs(x)).map(lambda effect, entry: (effect <= faint) & (entry != 0), x)
    count = jnp.where(is_faded.any(), jnp.int32(_ONES), 0)
    count = jnp.where(wanted, jnp.where(is_dead.any(), MOST_PASSES, count), 0)

    def probe(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        def moved(entry: Array, start: Array, dead: Array, faded: Array, noise: Array) -> Array:
            far = jnp.where(entry == 0, jnp.sign(noise), entry) * jnp.exp2(
                k.astype(x.dtype) ** 1.5 * noise
            )
            far = jnp.where(dead, jnp.where(k == _ONES, 1, far), entry)
            shrunk = jnp.where(jnp.abs(start) < jnp.abs(entry) / 16, start, entry / 16)
            near = jnp.where(faded, jnp.where(k == _DOUBLED, 2 * entry, shrunk), entry)
            return jnp.where(k < _ONES, near, far)

        there = problem.project(x.map(moved, problem.x0(), is_dead, is_faded, x.noise(k)))
        change = jnp.abs(merit_at(problem, there) - turn.merit)
        responds = jnp.isfinite(change) & (change > ULPS * eps * (turn.merit + terms))
        is_level = jnp.where(k == _DOUBLED, change <= ULPS * eps * turn.start_merit, found[0])
        is_level &= (k > _DOUBLED) | ~responds
        return is_level, found[1] | jnp.where(k < _ONES, is_level & (change > faint), responds)

    is_blind = (columns.max() == 0) & (turn.merit > 0)
    return repeat(count, probe, (jnp.array(False), is_blind))[1], count
