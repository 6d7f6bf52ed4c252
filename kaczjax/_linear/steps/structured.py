"""Steps from a sparse Jacobian, and the Krylov solves that may spare its factorisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._control import cond
from ..sparse.blocks import Blocks
from ..sparse.checked import most_passes, solve_checked
from ..sparse.structure import Structure
from ..vector import Vector, usable_unit
from .interface import Answer, StepSolver, Task

_USABLE = 0.1**2  # the squared residual that a step must reach
_REUSE = 1e-2  # of the forcing: with old factors, accuracy costs less than another Jacobian


@dataclass(frozen=True)
class Factored(StepSolver):
    structure: Structure

    @property
    def name(self) -> str:
        return self.structure.name

    @property
    def is_direct(self) -> bool:
        return not self.structure.core.needs_host

    def least_passes(self, matrix_passes: int) -> int:
        return most_passes(self.structure)

    def solve(self, task: Task, memory: None) -> Answer:
        J, structure, unit = task.J, self.structure, usable_unit(task.norm)
        ready = task.passes_left >= most_passes(structure)
        tolerance = 0.0 if self.is_direct else jnp.where(task.is_first, 0, _REUSE * task.forcing)

        def step() -> tuple[Vector, Any, Any]:
            b = J.image / -unit
            if isinstance(structure.core, Blocks):  # a null vector could spoil only its own block
                d = structure.solve(J, b, ready, tolerance)
                left = b - J.apply(d)
                return unit * d, left @ left, jnp.int32(structure.passes + 1)
            d, left, is_regular, passes = solve_checked(
                structure, J, b, ready, tolerance, lambda _: task.is_first
            )
            return unit * d, jnp.where(is_regular, left @ left, 1), passes

        d, residual2, passes = cond(ready, step, lambda: (J.domain.zeros(), unit, jnp.int32(0)))
        return Answer(d, residual2, 1.0, passes, ready, ~(residual2 <= _USABLE), None)


@dataclass(frozen=True)
class WhileCheaper(StepSolver):
    """An iterative solver that gives up once it has cost as much as a factorisation would."""

    inner: StepSolver
    most_iterations: Any

    def least_passes(self, matrix_passes: int) -> int:
        return self.inner.least_passes(matrix_passes)

    def blank_memory(self, x: Vector, f: Vector) -> Any:
        return self.inner.blank_memory(x, f)

    def solve(self, task: Task, memory: Any) -> Answer:
        answer = self.inner.solve(task._replace(most_iterations=self.most_iterations), memory)
        is_spent = answer.memory.solve.iterations >= self.most_iterations
        # Half of the digits that were asked for are no reason to switch.
        enough = jnp.maximum(task.forcing**2, jnp.minimum(task.forcing, _USABLE))
        has_missed = ~(answer.residual2 <= enough)
        return answer._replace(ready=answer.ready | is_spent, failed=has_missed)
