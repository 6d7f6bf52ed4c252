"""Steps from products with the Jacobian alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._transforms import select
from .. import krylov
from ..vector import Vector, ratio, usable_unit
from .interface import Answer, StepSolver, Task

_USABLE = 0.9**2  # the squared residual that BiCGStab must reach
_DRIFT = 1e3  # times the extent of x
_MOST_PATIENCE = 5000


class _Memory(NamedTuple):
    solve: krylov.Krylov
    patience: Array


class Iterative(StepSolver):
    may_use_bicgstab: ClassVar[bool] = True

    def least_passes(self, matrix_passes: int) -> int:
        return krylov.PASSES_PER_ITERATION + 1  # one to find the free directions

    def blank_memory(self, x: Vector, f: Vector) -> Any:
        return _Memory(krylov.begin(f, x, self.may_use_bicgstab), jnp.int32(0))

    def iterate(self, task: Task, memory: _Memory, uses_cgls: Any) -> Answer:
        J, unit, passes = task.J, usable_unit(task.norm), jnp.int32(0)
        A, b, restrict = J, J.image, None
        if task.free is not None and uses_cgls is not False:
            assert J.transpose is not None
            free = task.free(J.transpose(J.image / unit))

            def restrict(d: Vector) -> Vector:
                return select(uses_cgls, free(d), d)

            A = replace(J.after(restrict, restrict), preconditioner=J.preconditioner)
            passes += task.is_new.astype(jnp.int32)
        if task.scaling is not None:
            A, b = A.scaled(task.scaling), task.scaling.rows * b
        A, b = A / unit, b / -unit

        fresh = krylov.begin(b, J.domain.zeros(), self.may_use_bicgstab)
        before = select(task.is_new, fresh, memory.solve)
        until = before.iterations + (task.passes_left - passes) // krylov.PASSES_PER_ITERATION
        if task.most_iterations is not None:
            until = jnp.minimum(until, task.most_iterations)
        usual = krylov.usual_patience(J.domain.size)
        patience = jnp.where(task.is_first, usual, memory.patience)
        solve = krylov.iterate(A, b, before, uses_cgls, task.forcing, until, patience, task.damping)
        passes += krylov.PASSES_PER_ITERATION * (solve.iterations - before.iterations)

        step = krylov.solution_of(A, solve)
        step = step if task.scaling is None else task.scaling.columns * step
        step = step if restrict is None else restrict(step)
        slope2 = jnp.where(uses_cgls, ratio(solve.first_gradient2, solve.largest_gain2), 1)
        # On a singular system BiCGStab stagnates, and drifts far along the null space.
        is_usable = (solve.residual2 < _USABLE) & (step @ step < (_DRIFT * task.extent) ** 2)
        failed = ~(is_usable | (solve.residual2 <= task.forcing**2) | uses_cgls)

        # A restart forgets all that a solve has learnt, so one that gave up makes the next more
        # patient.
        gave_up = krylov.is_stagnant(solve, patience) & ~krylov.is_stagnant(before, patience)
        longest = max(usual, min(4 * J.domain.size, _MOST_PATIENCE))
        memory = _Memory(solve, jnp.where(gave_up, jnp.minimum(3 * patience, longest), patience))
        return Answer(step, solve.residual2, jnp.sqrt(slope2), passes, solve.done, failed, memory)


class BiCGStab(Iterative):
    def solve(self, task: Task, memory: _Memory) -> Answer:
        return self.iterate(task, memory, uses_cgls=False)


class CGLS(Iterative):
    may_use_bicgstab = False

    @property
    def needs_transpose(self) -> bool:
        return True

    def solve(self, task: Task, memory: _Memory) -> Answer:
        return self.iterate(task, memory, uses_cgls=True)


class _Choice(NamedTuple):
    uses_cgls: Array
    is_retry: Array  # BiCGStab has just failed, and the task is to be begun again
    shared: _Memory


class BiCGStabThenCGLS(Iterative):
    """BiCGStab until it fails; then CGLS until that stagnates, and so on."""

    def least_passes(self, matrix_passes: int) -> int:
        return super().least_passes(matrix_passes) + 1

    def blank_memory(self, x: Vector, f: Vector) -> _Choice:
        return _Choice(jnp.array(False), jnp.array(False), super().blank_memory(x, f))

    def solve(self, task: Task, memory: _Choice) -> Answer:
        uses_cgls, is_new = memory.uses_cgls & ~task.is_first, task.is_new | memory.is_retry
        afresh = task._replace(is_new=is_new, passes_left=task.passes_left - 1)
        answer = self.iterate(afresh, memory.shared, uses_cgls)
        is_retry = answer.ready & answer.failed & (task.passes_left > 0)
        has_stagnated = krylov.is_stagnant(answer.memory.solve, memory.shared.patience)
        uses_cgls = (uses_cgls & ~(answer.ready & has_stagnated)) | is_retry
        return answer._replace(
            passes=answer.passes + is_retry.astype(jnp.int32),  # F is evaluated again
            ready=answer.ready & ~is_retry,
            failed=False,
            memory=_Choice(uses_cgls, is_retry, answer.memory),
        )
