"""A solve by sparse factors, and the checks that make it safe to have guessed their pattern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._control import not_before, while_loop
from ..sparse.blocks import Blocks
from ..sparse.structure import Structure
from ..vector import Vector, usable_unit
from .interface import Answer, LinearSolver, Task

_MOST_RESIDUAL = 0.1
_REUSE = 1e-2  # of the tolerance: with old factors, accuracy costs less than another Jacobian


class Memo(NamedTuple):
    entries: Any  # that were last factored, if old factors are of use; see `Request`
    is_regular: Any  # a solve has shown that the factors are not singular


class _Round(NamedTuple):
    solution: Vector
    residual: Vector  # from a fresh product, so it shows a wrong pattern
    entries: Any
    residual2: Any
    count: Any
    is_solved: Any


@dataclass(frozen=True, eq=False)
class Factored(LinearSolver):
    """Blocks, a band or SuperLU. Each has its own weights for the rows, and needs none for A."""

    structure: Structure

    is_direct = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.structure.name

    def solve(self, task: Task, wanted: Any, memo: Memo) -> tuple[Answer, Memo]:
        """A small residual will do once the factors are known to be regular.

        But singular ones can leave a small residual, and add any null vector to the solution. And
        with an ill-conditioned A, rounding alone leaves a large residual. A step of iterative
        refinement decides both cases: it is small if the solution is right.
        """
        # A b of norm 1, or the tail of a small solution would underflow.
        rows = 1.0 if task.scaling is None else task.scaling.rows
        unit = usable_unit(task.b.norm()) if isinstance(rows, Vector) else 1 / rows
        A, b, structure = task.A, task.b / unit, self.structure
        is_blocks = isinstance(structure.core, Blocks)  # a null vector spoils only its own block
        tolerance = jnp.where(memo.is_regular, _REUSE * task.tolerance, 0)
        # Singular factors give 1/2. In float32 those of a fine mesh may have only one digit.
        most_change = 2.5e-3 if b.dtype == np.float64 else 0.35

        def goes_on(last: _Round) -> Any:
            return wanted & ~last.is_solved & (last.count < 2)

        def refine(last: _Round) -> _Round:
            def gate(v: Vector) -> Vector:
                return not_before(goes_on(last), v)[1]

            step, entries = structure.solve(
                A.after(gate, gate), last.residual, goes_on(last), tolerance, last.entries
            )
            solution = last.solution + step
            residual = b - A.apply(solution)
            residual2 = residual @ residual
            is_solved = residual2 <= _MOST_RESIDUAL**2
            if not is_blocks:
                is_small = step @ step <= most_change**2 * (solution @ solution)
                is_solved = jnp.where(last.count == 0, is_solved & memo.is_regular, is_small)
            return _Round(solution, residual, entries, residual2, last.count + 1, is_solved)

        one = np.ones((), b.dtype)
        first = _Round(A.domain.zeros(), b, memo.entries, one, np.int32(0), np.False_)
        last = refine(first) if is_blocks else while_loop(goes_on, refine, first)
        residual2 = jnp.where(last.is_solved, jnp.minimum(last.residual2, _MOST_RESIDUAL**2), 1)
        passes = last.count * (structure.passes + 1)
        answer = Answer(unit * last.solution, residual2, one, passes, last.is_solved)
        return answer, Memo(last.entries, last.is_solved)
