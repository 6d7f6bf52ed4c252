"""Steps from a Jacobian that is formed and factored."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import cond
from ..._transforms import select
from .. import dense
from ..maps import LinearMap, Matrix
from ..solve import Policy, prepare
from ..vector import Vector, usable_unit
from .interface import Answer, StepSolver, Task

# Of a column, beside its peak. Scaled up without limit, an unknown that loses its effect runs off.
_MOST_FADING = 1e-2


class _Factored(NamedTuple):
    step: Array
    failed: Array
    residual2: Any = None  # None if the step is exact
    slope: Any = None
    memory: Any = None


class Direct(StepSolver):
    @property
    def is_direct(self) -> bool:
        return True

    @abc.abstractmethod
    def factor(self, task: Task, matrix: Array, b: Array, memory: Any) -> _Factored: ...

    def least_passes(self, matrix_passes: int) -> int:
        return matrix_passes

    def solve(self, task: Task, memory: Any) -> Answer:
        J = task.J
        ready = task.passes_left >= J.matrix_passes
        shape, b = (J.image.size, J.domain.size), -J.image.ravel()
        matrix = cond(ready, J.matrix, lambda: jnp.zeros(shape, b.dtype))
        memory = select(task.is_first, self.blank_memory(J.domain.zeros(), J.image), memory)
        found = self.factor(task, matrix, b, memory)
        residual2, slope = (0.0, 1.0) if found.slope is None else (found.residual2, found.slope)
        passes = jnp.where(ready, jnp.int32(J.matrix_passes), 0)
        return Answer(
            J.domain.unravel(found.step),
            residual2,
            slope,
            passes,
            ready,
            found.failed,
            found.memory,
        )


class Elimination(Direct):
    """Partial pivoting, for a square matrix that is plainly regular."""

    def factor(self, task: Task, matrix: Array, b: Array, memory: None) -> _Factored:
        step, is_regular = dense.solve_quickly(matrix, b)
        return _Factored(step, ~is_regular)


@dataclass(frozen=True)
class Svd(Direct):
    """The shortest damped least-squares step, for any matrix."""

    scales_columns: Any

    def blank_memory(self, x: Vector, f: Vector) -> Array:
        """The largest entry that each column has had."""
        return x.ravel()

    def factor(self, task: Task, matrix: Array, b: Array, memory: Array) -> _Factored:
        x, unit, sizes = task.J.domain, usable_unit(task.norm), jnp.abs(matrix).max(axis=0)
        matrix, b, peaks = matrix / unit, b / unit, jnp.maximum(memory, sizes)
        sizes = jnp.maximum(sizes, _MOST_FADING * peaks)
        # Scaled columns would lead a wide system away from its nearest root.
        columns = jnp.where(self.scales_columns & (b.size >= x.size) & (sizes > 0), unit / sizes, 1)
        basis = jnp.diag(columns)
        if task.free is not None:
            free = task.free(x.unravel(-b @ matrix))
            basis = LinearMap(free, None, x, x).matrix() * columns[None]
        damping = 0.0 if task.damping is None else task.damping
        solution, slope = dense.least_squares(matrix @ basis, b, damping)
        step = basis @ solution
        residual = b - matrix @ step
        return _Factored(step, jnp.array(False), residual @ residual / (b @ b), slope, peaks)


@dataclass(frozen=True)
class BalancedElimination(Svd):
    """For a square matrix in any units. If it is singular, the step is that of `Svd`."""

    policy: Policy

    def factor(self, task: Task, matrix: Array, b: Array, memory: Array) -> _Factored:
        x, f, unit = task.J.domain, task.J.image, usable_unit(task.norm)
        formed = Matrix.of(matrix / unit, x, f)
        system, _ = prepare(formed, abs(x), self.policy, task.passes_left > 0)
        step, is_regular = system.estimate(f.unravel(b / unit))
        fitted = super().factor(task, matrix, b, memory)
        zero = jnp.zeros_like(unit)
        exact = fitted._replace(step=step.ravel(), residual2=zero, slope=zero + 1)
        return select(is_regular, exact, fitted)
