"""A solve by sparse factors, and the checks that make it safe to have guessed their pattern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import not_before, while_loop
from ...._linear.sparse.blocks import Blocks
from ...._linear.sparse.structure import Structure
from ...._linear.vector import Vector, ratio, usable_unit
from ...._transforms import may_hold, select
from .interface import Answer, LinearSolver, Task

_MOST_RESIDUAL = 0.1
_REUSE = 1e-2  # of the tolerance: with old factors, accuracy costs less than another Jacobian


class _Round(NamedTuple):
    solution: Vector
    residual: Vector  # from a fresh product, so it shows a wrong pattern
    factored: Any  # see `Request`
    count: Any
    is_regular: Any
    goes_on: Any


@dataclass(frozen=True, eq=False)
class Factored(LinearSolver):
    structure: Structure

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.structure.name

    def init(self, x: Vector, f: Vector, may_pause: bool) -> Any:
        """It never pauses, but keeps the entries that it last factored."""
        return self.structure.core.blank_entries(x.dtype)

    def least_passes(self) -> int:
        return 2 * (self.structure.passes + 1)

    def advance(self, task: Task, wanted: Array, paused: Any, resumes: Any) -> tuple[Answer, Any]:
        """A singular factor can leave a small residual, and add any null vector to the solution.

        One step of iterative refinement would add as much again, and so shows it.
        """
        unit = usable_unit(task.b.max_abs())  # or the tail of a small solution would underflow
        A, b, structure = task.A, task.b / unit, self.structure
        tolerance = jnp.where(task.is_doubted, 0, _REUSE * task.tolerance)

        def in_units(v: Vector) -> Vector:
            if task.scaling is None or not may_hold(task.knows_sizes):
                return v
            return select(task.knows_sizes, task.scaling.columns * v, v)

        def refine(last: _Round) -> _Round:
            def gate(v: Vector) -> Vector:
                return in_units(not_before(last.goes_on, v)[1])

            step, factored = structure.solve(
                A.after(gate, gate), last.residual, last.goes_on, tolerance, last.factored
            )
            step = in_units(step)
            solution, is_first = last.solution + step, last.count == 0
            is_small = step @ step <= jnp.finfo(b.dtype).eps ** (1 / 3) * (solution @ solution)
            residual, goes_on = b - A.apply(solution), is_first & task.is_doubted
            return _Round(
                solution, residual, factored, last.count + 1, is_first | is_small, goes_on
            )

        last = _Round(A.domain.zeros(), b, paused, np.int32(0), np.False_, wanted)
        if isinstance(structure.core, Blocks):  # a null vector could spoil only its own block
            last = refine(last)
        else:
            last = while_loop(lambda last: last.goes_on, refine, last)

        def share(left: Vector, whole: Vector) -> Array:
            left2 = left @ left  # which shows a slope that is not finite, even if b is zero
            return jnp.where(last.is_regular, ratio(left2, whole @ whole) + 0 * left2, 1)

        residual2 = scaled2 = share(last.residual, b)
        if task.scaling is not None and isinstance(task.scaling.rows, Vector):
            rows, columns = task.scaling
            left, sizes = rows * unit * last.residual, unit * last.solution / columns
            scaled2 = share(left, rows * task.b)
            # Where the step dwarfs x, as in a decaying tail, its own rounding errors dwarf b.
            is_rounding = left @ left <= jnp.finfo(b.dtype).eps * (sizes @ sizes)
            scaled2 = jnp.where(is_rounding, jnp.fmin(residual2, scaled2), scaled2)
            # Weights that were fitted to a poor x can magnify the rounding errors of a good step.
            residual2 = jnp.fmin(residual2, scaled2)
        is_solved = scaled2 <= _MOST_RESIDUAL**2
        passes = last.count * (structure.passes + 1)
        return Answer(unit * last.solution, residual2, 1, passes, True, is_solved), last.factored
