"""A solve with a `Structure`, and the checks that make it safe to have guessed one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import while_loop
from ..maps import LinearMap
from ..vector import Vector
from .structure import Structure


class Checked(NamedTuple):
    solution: Vector
    residual: Vector  # from a fresh product, so it shows a wrong pattern
    is_regular: Array
    passes: Array


def most_passes(structure: Structure) -> int:
    return 2 * (structure.passes + 1)


def solve_checked(
    structure: Structure,
    A: LinearMap,
    b: Vector,
    wanted: Any,
    tolerance: Any,
    doubts: Callable[[Vector], Any],
) -> Checked:
    """A singular factor can leave a small residual, and add any null vector to the solution.

    A second solve, of that residual, would add as much again. It is made if the caller `doubts` the
    first solution.
    """
    passes, limit = structure.passes + 1, jnp.finfo(b.dtype).eps ** (1 / 6)

    def refine(carry: tuple[Checked, Array]) -> tuple[Checked, Array]:
        last, goes_on = carry
        step = structure.solve(A, last.residual, goes_on, tolerance)
        x, is_first = last.solution + step, last.passes == 0
        is_regular = is_first | (step @ step <= limit**2 * (x @ x))
        return Checked(x, b - A.apply(x), is_regular, last.passes + passes), is_first & doubts(x)

    first = Checked(A.domain.zeros(), b, jnp.array(False), jnp.int32(0))
    return while_loop(lambda carry: carry[1], refine, (first, wanted))[0]
