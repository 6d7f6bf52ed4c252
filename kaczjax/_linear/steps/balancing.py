"""Balancing is a large gain where norms differ widely, and a loss elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import while_loop
from ..._transforms import select
from ..maps import NORM_PROBES, Scaling
from ..scaling import SWEEP_PASSES, has_even_rows, sweep
from ..vector import Vector, usable_unit
from .interface import Answer, StepSolver, Task

_SLOW_ITERATIONS = 12  # a solve this long has paid for a look at the row norms
_LOOK_PASSES = NORM_PROBES + 1  # with the evaluation of F that resumes the solve


@dataclass(frozen=True)
class _Wrapper(StepSolver):
    inner: StepSolver
    enabled: Any

    @property
    def needs_transpose(self) -> bool:
        return self.inner.needs_transpose


class _Looked(NamedTuple):
    has_looked: Array
    inner: Any


class IfEven(_Wrapper):
    """An iterative solver that gives up if it is slow and the rows' norms differ widely."""

    def least_passes(self, matrix_passes: int) -> int:
        return _LOOK_PASSES + self.inner.least_passes(matrix_passes)

    def blank_memory(self, x: Vector, f: Vector) -> _Looked:
        return _Looked(jnp.array(False), self.inner.blank_memory(x, f))

    def solve(self, task: Task, memory: _Looked) -> Answer:
        has_looked = jnp.where(task.is_first, ~self.enabled, memory.has_looked)
        limited = task._replace(
            passes_left=task.passes_left - jnp.where(has_looked, 0, jnp.int32(_LOOK_PASSES)),
            most_iterations=jnp.where(has_looked, jnp.int32(2**30), _SLOW_ITERATIONS),
        )
        answer = self.inner.solve(limited, memory.inner)
        is_slow = ~answer.ready & (answer.memory.solve.iterations >= _SLOW_ITERATIONS)
        looks = is_slow & ~has_looked & (task.passes_left > 0)
        is_uneven = looks & ~has_even_rows(task.J, looks)
        return answer._replace(
            passes=answer.passes + jnp.where(looks, jnp.int32(_LOOK_PASSES), 0),
            ready=answer.ready | is_uneven,
            failed=answer.failed | is_uneven,
            memory=_Looked(has_looked | looks, answer.memory),
        )


class _Fit(NamedTuple):
    scaling: Scaling
    sweeps: Array
    is_due: Array
    has_settled: Array  # from then on, only the rows are fitted again
    is_even: Array  # so the weights are all ones, and stay so
    inner: Any


class Balanced(_Wrapper):
    """An iterative solver on the system with its rows and columns balanced."""

    def least_passes(self, matrix_passes: int) -> int:
        return SWEEP_PASSES + self.inner.least_passes(matrix_passes)

    def blank_memory(self, x: Vector, f: Vector) -> _Fit:
        no, ones = jnp.array(False), Scaling(f + f.ones(), x + x.ones())
        return _Fit(ones, jnp.int32(0), no, no, no, self.inner.blank_memory(x, f))

    def solve(self, task: Task, memory: _Fit) -> Answer:
        J, fit = task.J, memory._replace(inner=None)
        blank = self.blank_memory(J.domain.zeros(), J.image.zeros())._replace(inner=None)
        fit = select(task.is_first, blank._replace(is_even=~self.enabled), fit)
        fit = fit._replace(is_due=fit.is_due | (task.is_new & ~fit.is_even))
        was_due = fit.is_due
        # Scaled columns would lead a wide system away from its nearest root.
        sizes = abs(J.domain) if J.is_square else None

        def is_due(carry: tuple[_Fit, Array]) -> Array:
            return carry[0].is_due & (carry[1] + self.least_passes(0) <= task.passes_left)

        def refit(carry: tuple[_Fit, Array]) -> tuple[_Fit, Array]:
            last, passes = carry
            found = sweep(J, last.scaling, last.sweeps, sizes, is_due(carry), ~last.has_settled)
            rows, columns = found.scaling
            # The weighted residual keeps its norm, so that squares stay in range.
            rows = rows * jnp.where(found.done, task.norm / usable_unit((rows * J.image).norm()), 1)
            scaling = select(found.is_even, blank.scaling, Scaling(rows, columns))
            later = _Fit(scaling, found.number, ~found.done, found.done, found.is_even, None)
            return later, passes + found.passes

        fit, passes = while_loop(is_due, refit, (fit, jnp.int32(0)))
        scaled = task._replace(
            scaling=fit.scaling,
            is_new=task.is_new | was_due,
            passes_left=jnp.where(fit.is_due, 0, task.passes_left - passes),
        )
        answer = self.inner.solve(scaled, memory.inner)
        return answer._replace(
            passes=passes + answer.passes, memory=fit._replace(inner=answer.memory)
        )
