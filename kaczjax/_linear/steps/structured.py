"""Steps from a sparse Jacobian, and the Krylov solves that may spare its factorisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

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
        return self.structure.passes + 1

    def solve(self, task: Task, memory: None) -> Answer:
        J, unit, passes = task.J, usable_unit(task.norm), self.least_passes(0)
        ready = task.passes_left >= passes
        tolerance = 0.0 if self.is_direct else jnp.where(task.is_first, 0, _REUSE * task.forcing)

        def step() -> tuple[Vector, Any]:
            d = self.structure.solve(J, -1.0 * J.image, ready, tolerance)
            # This fresh product shows a singular factor and a wrong pattern alike.
            residual = ((J.apply(d) + J.image) / unit).sizes()
            return d, residual @ residual

        d, residual2 = lax.cond(ready, step, lambda: (J.domain.zeros(), unit))
        spent = jnp.where(ready, jnp.int32(passes), 0)
        return Answer(d, residual2, 1.0, spent, ready, ~(residual2 <= _USABLE), None)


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
        has_missed = ~(answer.residual2 <= task.forcing**2) & (task.passes_left > 0)
        return answer._replace(ready=answer.ready | (is_spent & has_missed), failed=has_missed)
