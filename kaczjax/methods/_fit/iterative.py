"""A fit's steps from products alone: conjugate gradients, or sparse factors once those are slow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import when
from ..._inputs.objective import Objective
from ..._inputs.problem import Problem
from ..._linear import normal
from ..._linear.krylov import usual_patience
from ..._linear.maps import NORM_PROBES, LinearMap
from ..._linear.solve import ULPS
from ..._linear.vector import Vector, ratio, usable_unit
from ..._solution import Status
from ..._transforms import select
from .._contract import Proposal, StepRecord, Turn
from .approach import Approach, approach_status, may_move
from .finish import VERDICT_PASSES, Correction, Finish

_FIRST_DAMPING = 0.1
_BLUR = 4.0  # the factor by which an estimate of a column's norm may be off
_LEAST_ITERATIONS = 8  # before a factorisation, which would not notice a saddle
_MOST_ITERATIONS = 20_000


class _Task(NamedTuple):
    """A linear solve in progress, in units of `sizes` and of the merit."""

    columns: Vector
    sizes: Vector  # zero for the unknowns that bounds hold
    target: Vector
    solve: normal.Solve
    has_begun: Array
    has_factored: Array

    @staticmethod
    def blank(zero: Vector) -> _Task:
        no = jnp.array(False)
        return _Task(zero, zero, zero, normal.begin(zero, lambda v: v), no, no)


class _Solver(NamedTuple):
    problem: Problem
    has_curvature: bool

    @property
    def product_passes(self) -> int:
        """Nothing is kept of a chunk, so it is evaluated again for each product."""
        return (2 + self.problem.is_chunked) * (1 + self.has_curvature)

    @property
    def first_passes(self) -> int:
        return 1 + (1 + NORM_PROBES) * (1 + self.problem.is_chunked)

    @property
    def factor_passes(self) -> int:
        structure = self.problem.structure
        return 0 if structure is None else (structure.passes + 1) * self.product_passes

    @property
    def least_passes(self) -> int:
        return self.first_passes + self.factor_passes + self.product_passes

    @property
    def name(self) -> str:
        return "Krylov" if self.problem.structure is None else self.problem.structure.name

    def advance(
        self, turn: Turn, task: _Task, damping: Any, goal: normal.Goal
    ) -> tuple[_Task, Array, Array]:
        """The task, as far as the turn's passes reach; whether it is done; and those passes."""
        problem, x, is_wanted = self.problem, turn.point.x, turn.passes_left > 0
        objective = Objective(problem, x, usable_unit(turn.merit), self.has_curvature)
        task = task._replace(has_begun=task.has_begun & ~turn.is_new)
        begins = is_wanted & ~task.has_begun
        task = when(begins, lambda _, needed: self._begin(turn, needed), task)
        passes = jnp.where(begins, jnp.int32(self.first_passes), 0)

        def product(v: Vector) -> Vector:
            # The floor keeps a singular Hessian from magnifying rounding without limit.
            shift = jnp.maximum(damping, problem.eps**0.75)
            return task.sizes * objective.product(task.sizes * v) + shift * v

        before, structure = task.solve, problem.structure
        spare = turn.passes_left - passes - self.factor_passes
        until = before.iterations + jnp.maximum(spare, 0) // self.product_passes
        if structure is not None:
            brief = jnp.maximum(0 if structure.cost is None else structure.cost, _LEAST_ITERATIONS)
            until = jnp.where(task.has_factored, until, jnp.minimum(until, brief))
        solve = normal.iterate(product, lambda v: v, before, goal, until)
        passes += self.product_passes * (solve.iterations - before.iterations)
        if structure is None:
            return task._replace(solve=solve), is_wanted & solve.done, passes

        def factor(old: normal.Solve, needed: Array) -> normal.Solve:
            gate, b = needed.astype(x.dtype), task.target  # see `when`
            H = LinearMap(lambda v: product(gate * v), lambda v: product(gate * v), x, x)
            solution = structure.solve(H, b, needed, 0.0)
            left, gain, yes = b - H.apply(solution), b @ solution, jnp.array(True)
            exact = old._replace(solution=solution, gain=gain, is_minimal=yes, done=yes)
            return select((left @ left <= 1e-4 * (b @ b)) & (gain >= old.gain / 2), exact, old)

        is_due = is_wanted & ~task.has_factored & ~solve.is_minimal & (solve.bend > 0)
        is_due &= solve.done | (solve.iterations >= brief)
        task = task._replace(
            solve=when(is_due, factor, solve), has_factored=task.has_factored | is_due
        )
        passes += jnp.where(is_due, jnp.int32(self.factor_passes), 0)
        return task, is_wanted & task.solve.done, passes

    def _begin(self, turn: Turn, needed: Array) -> _Task:
        problem, x = self.problem, turn.point.x * needed.astype(turn.merit.dtype)  # see `when`
        objective = Objective(problem, x, usable_unit(turn.merit))
        descent, columns = -1.0 * objective.gradient(), objective.column_norms()
        sizes = _sizes(columns).masked(may_move(problem, x, descent))
        target = sizes * descent
        if self.has_curvature:  # like rounding, but sure to reach every direction of a saddle
            noise = problem.eps / x.size**0.5 * x.noise(needed)
            target += noise.masked((sizes * columns).map(lambda effect: effect > 0))
        solve = normal.begin(target, lambda v: v)
        return _Task(columns, sizes, target, solve, jnp.array(True), jnp.array(False))


def _sizes(columns: Vector) -> Vector:
    """One over each norm. Those near the typical one count as equal, or their errors would harm."""
    alive = columns.map(lambda norm: norm > 0)
    logs = columns.map(lambda norm: jnp.log(usable_unit(norm))).masked(alive)
    typical = ratio(logs.sum(), logs.ones().masked(alive).sum())
    blur = jnp.log(jnp.asarray(_BLUR, columns.dtype))

    def size(log: Array, is_alive: Array) -> Array:
        return jnp.exp(-jnp.where(is_alive, jnp.clip(typical, log - blur, log + blur), typical))

    return logs.map(size, alive)


class _Damped(NamedTuple):
    ceiling: Array  # the last merit; infinite before the first point
    damping: Array
    promise: Array
    task: _Task


@dataclass(frozen=True, kw_only=True)
class IterativeApproach(Approach):
    """Levenberg-Marquardt steps, with the columns of J scaled to about one."""

    def least_passes(self, problem: Problem) -> int:
        return _Solver(problem, False).least_passes

    def linear_solver_name(self, problem: Problem) -> str:
        return _Solver(problem, False).name

    def blank_memory(self, problem: Problem, zero: Vector) -> _Damped:
        one = jnp.ones((), zero.dtype)
        return _Damped(jnp.inf * one, one, one, _Task.blank(zero))

    def propose(self, problem: Problem, turn: Turn, memory: _Damped) -> Proposal:
        x, merit = turn.point.x, turn.merit
        agreement = ratio(1 - (merit / memory.ceiling) ** 2, memory.promise)
        change = jnp.where(agreement > 0.75, 0.1, jnp.where(agreement > 0.25, 1, 3))
        refusals = turn.shortenings.astype(x.dtype)
        change = jnp.where(refusals > 0, 3 ** (1 + refusals), change)
        damping = memory.damping * jnp.where(turn.is_new, change, 1)
        damping = jnp.where(turn.is_first, _FIRST_DAMPING, jnp.clip(damping, problem.eps, 1e12))

        goal = normal.Goal(1 - 1e-4, 1e-4, 4 * usual_patience(x.size))
        task, ready, passes = _Solver(problem, False).advance(turn, memory.task, damping, goal)
        step, gain = task.solve.solution, task.solve.gain
        promise = gain + damping * (step @ step)
        status = approach_status(problem, promise, merit, (task.columns * x).norm())
        if self.gives_way:
            status = jnp.where(
                task.solve.iterations >= goal.iterations, int(Status.STALLED), status
            )
        status = jnp.where(jnp.isnan(promise), int(Status.NONFINITE), status)
        later = _Damped(merit, damping, promise, task)
        return Proposal(
            usable_unit(merit) * (task.sizes * step),
            StepRecord(1, 0, problem.f.size, False),
            passes,
            select(ready, later, memory._replace(damping=damping, task=task)),
            ready,
            status,
        )


@dataclass(frozen=True, kw_only=True)
class IterativeFinish(Finish):
    def least_passes(self, problem: Problem) -> int:
        solver = _Solver(problem, True)
        return solver.least_passes + solver.product_passes + VERDICT_PASSES

    def linear_solver_name(self, problem: Problem) -> str:
        return _Solver(problem, True).name

    def blank_solver(self, zero: Vector) -> _Task:
        return _Task.blank(zero)

    def correct(
        self, problem: Problem, turn: Turn, memory: _Task
    ) -> tuple[Correction, Array, Array, _Task]:
        n, unit, blur = problem.x.size, usable_unit(turn.merit), problem.eps**0.5
        most = max(4 * usual_patience(n), min(4 * n, _MOST_ITERATIONS))
        goal = normal.Goal(jnp.inf, blur, most)
        solver = _Solver(problem, True)
        spare = turn._replace(passes_left=jnp.maximum(turn.passes_left - solver.product_passes, 0))
        task, ready, passes = solver.advance(spare, memory, 0.0, goal)
        solve = task.solve
        is_saddle = solve.bend < -blur
        way_down = solve.direction * ratio(0.5, solve.direction.norm())
        escape = way_down * jnp.maximum(-solve.bend, blur) ** -0.5
        # Where the Hessian is far from positive, the way down is the only step that there is.
        step = select(is_saddle & (solve.iterations == 1), task.target, solve.solution)
        found = Correction(
            step=unit * (task.sizes * step),
            reach=unit * jnp.sqrt(jnp.abs(step @ task.target)),
            offset=unit * _offset(Objective(problem, turn.point.x, unit, True), task, step),
            columns=task.columns,
            escape=unit * (task.sizes * escape),
            is_saddle=is_saddle,
            is_adrift=jnp.array(False),  # the shift keeps it from getting far
            is_solved=solve.is_minimal | (jnp.abs(solve.bend) <= blur) & (solve.bend <= 0),
            is_regular=jnp.array(True),  # as far as is known; a derivative tests it
        )
        return found, ready, passes + jnp.where(ready, jnp.int32(solver.product_passes), 0), task


def _offset(objective: Objective, task: _Task, step: Vector) -> Array:
    """What a step of any length in this direction could remove, which the shift may have hidden."""
    direction = step / usable_unit(step.norm())
    slope = jnp.maximum(task.target @ direction - ULPS * objective.problem.eps, 0)
    return ratio(slope, jnp.sqrt(objective.stiffness(task.sizes * direction)))
