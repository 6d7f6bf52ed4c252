"""A fit's steps from products alone: conjugate gradients, or sparse factors once those are slow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import not_before, when
from ..._inputs.objective import Objective
from ..._inputs.problem import Problem
from ..._linear.maps import TERM_PROBES, LinearMap
from ..._linear.refinement import ULPS
from ..._linear.solvers.factored import Factored
from ..._linear.solvers.interface import Task
from ..._linear.solvers.krylov import usual_patience
from ..._linear.solvers.normal import ConjugateGradients, Descent
from ..._linear.vector import Vector, ratio, usable_unit
from ..._solution import Status
from ..._transforms import select
from .._contract import Proposal, StepRecord, Turn
from .approach import Approach, approach_status, may_move
from .finish import VERDICT_PASSES, Correction, Finish

_FIRST_DAMPING = 0.1
_ROUGH = 1e-2  # a relative residual
_BLUR = 4.0  # the factor by which an estimate of a column's norm may be off
_LEAST_ITERATIONS = 8  # before a factorisation, which would not notice a saddle
_MOST_ITERATIONS = 20_000


class _Work(NamedTuple):
    """A linear solve in progress, in units of `sizes` and of the merit."""

    columns: Vector
    sizes: Vector  # zero for the unknowns that bounds hold
    target: Vector
    solve: Descent
    has_begun: Array
    has_factored: Array

    @staticmethod
    def blank(zero: Vector) -> _Work:
        no = jnp.array(False)
        return _Work(zero, zero, zero, Descent.begin(zero, zero), no, no)


class _Solver(NamedTuple):
    problem: Problem
    has_curvature: bool

    @property
    def product_passes(self) -> int:
        """Nothing is kept of a chunk, so it is evaluated again for each product."""
        return (2 + self.problem.is_chunked) * (1 + self.has_curvature)

    @property
    def first_passes(self) -> int:
        return 1 + (1 + TERM_PROBES) * (1 + self.problem.is_chunked)

    @property
    def factor_passes(self) -> int:
        structure = self.problem.structure
        return 0 if structure is None else (structure.passes + 1) * self.product_passes

    @property
    def least_passes(self) -> int:
        return self.first_passes + self.factor_passes + self.product_passes

    @property
    def most_iterations(self) -> int:
        n = self.problem.x.size
        return max(4 * usual_patience(n), min(4 * n, _MOST_ITERATIONS) * self.has_curvature)

    @property
    def name(self) -> str:
        return "Krylov" if self.problem.structure is None else self.problem.structure.name

    def advance(self, turn: Turn, work: _Work, damping: Any) -> tuple[_Work, Array, Array]:
        """The work, as far as the turn's passes reach; whether it is done; and those passes."""
        problem, x, wanted = self.problem, turn.point.x, turn.passes_left > 0
        objective = Objective(problem, x, usable_unit(turn.merit), self.has_curvature)
        work = work._replace(has_begun=work.has_begun & ~turn.is_new)
        begins = wanted & ~work.has_begun
        work = when(begins, lambda old, needed: self._begin(turn, old, needed), work)
        passes = jnp.where(begins, jnp.int32(self.first_passes), 0)

        def product(v: Vector) -> Vector:
            # The floor keeps a singular Hessian from magnifying rounding without limit.
            shift = jnp.maximum(damping, problem.eps**0.75)
            return work.sizes * objective.product(work.sizes * v) + shift * v

        structure = problem.structure
        products = (turn.passes_left - passes - self.factor_passes) // self.product_passes
        if structure is not None:
            brief = jnp.maximum(0 if structure.cost is None else structure.cost, _LEAST_ITERATIONS)
            left = brief - jnp.where(begins, 0, work.solve.iterations)
            products = jnp.where(work.has_factored, products, jnp.minimum(products, left))
        # A damped step may be rough. Newton's correction is to be the verdict, so it may not.
        tolerance, flatness = (
            (None, problem.eps**0.5) if self.has_curvature else (_ROUGH, _ROUGH**2)
        )
        H = LinearMap(product, product, x, x)
        task = Task(H, work.target, None, tolerance, products, None, self.most_iterations)
        answer, solve = ConjugateGradients(flatness).advance(task, wanted, work.solve, ~begins)
        passes += self.product_passes * answer.passes
        if structure is None:
            return work._replace(solve=solve), answer.is_done, passes

        def factor(old: Descent, needed: Array) -> Descent:
            b = not_before(needed, work.target)[1]
            found, _ = Factored(structure).advance(
                task._replace(b=b, tolerance=0.0), needed, None, False
            )
            gain, yes = b @ found.solution, np.True_
            exact = old._replace(solution=found.solution, gain=gain, is_minimal=yes, is_done=yes)
            return select((found.residual2 <= _ROUGH**2) & (gain >= old.gain / 2), exact, old)

        is_due = wanted & ~work.has_factored & ~solve.is_minimal & (solve.bend > 0)
        is_due &= solve.is_done | (solve.iterations >= brief)
        work = work._replace(
            solve=when(is_due, factor, solve), has_factored=work.has_factored | is_due
        )
        passes += jnp.where(is_due, jnp.int32(self.factor_passes), 0)
        return work, wanted & work.solve.is_done, passes

    def _begin(self, turn: Turn, old: _Work, needed: Array) -> _Work:
        problem, x = self.problem, turn.point.x * needed.astype(turn.merit.dtype)  # see `when`
        objective = Objective(problem, x, usable_unit(turn.merit))
        descent, columns = -1.0 * objective.gradient(), objective.column_norms()
        sizes = _sizes(columns).masked(may_move(problem, x, descent))
        target = sizes * descent
        if self.has_curvature:  # like rounding, but sure to reach every direction of a saddle
            noise = problem.eps / x.size**0.5 * x.noise(needed)
            target += noise.masked((sizes * columns).map(lambda effect: effect > 0))
        return _Work(columns, sizes, target, old.solve, jnp.array(True), jnp.array(False))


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
    work: _Work


@dataclass(frozen=True, kw_only=True)
class IterativeApproach(Approach):
    """Levenberg-Marquardt steps, with the columns of J scaled to about one."""

    def least_passes(self, problem: Problem) -> int:
        return _Solver(problem, False).least_passes

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return (_Solver(problem, False).name,)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Damped:
        one = jnp.ones((), zero.dtype)
        return _Damped(jnp.inf * one, one, one, _Work.blank(zero))

    def step(self, problem: Problem, turn: Turn, memory: _Damped) -> Proposal:
        x, merit = turn.point.x, turn.merit
        agreement = ratio(1 - (merit / memory.ceiling) ** 2, memory.promise)
        change = jnp.where(agreement > 0.75, 0.1, jnp.where(agreement > 0.25, 1, 3))
        refusals = turn.shortenings.astype(x.dtype)
        change = jnp.where(refusals > 0, 3 ** (1 + refusals), change)
        damping = memory.damping * jnp.where(turn.is_new, change, 1)
        damping = jnp.where(turn.is_first, _FIRST_DAMPING, jnp.clip(damping, problem.eps, 1e12))

        solver = _Solver(problem, False)
        work, ready, passes = solver.advance(turn, memory.work, damping)
        step, gain = work.solve.solution, work.solve.gain
        promise = gain + damping * (step @ step)
        status = approach_status(problem, promise, merit, (work.columns * x).norm())
        if self.gives_way:
            status = jnp.where(
                work.solve.iterations >= solver.most_iterations, int(Status.STALLED), status
            )
        status = jnp.where(jnp.isnan(promise), int(Status.NONFINITE), status)
        later = _Damped(merit, damping, promise, work)
        return Proposal(
            usable_unit(merit) * (work.sizes * step),
            StepRecord(1, 0, problem.f.size, False),
            passes,
            select(ready, later, memory._replace(damping=damping, work=work)),
            ready,
            status,
        )


@dataclass(frozen=True, kw_only=True)
class IterativeFinish(Finish):
    def least_passes(self, problem: Problem) -> int:
        solver = _Solver(problem, True)
        return solver.least_passes + solver.product_passes + VERDICT_PASSES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return (_Solver(problem, True).name,)

    def blank_solver(self, zero: Vector) -> _Work:
        return _Work.blank(zero)

    def correct(
        self, problem: Problem, turn: Turn, memory: _Work
    ) -> tuple[Correction, Array, Array, _Work]:
        unit, blur, solver = usable_unit(turn.merit), problem.eps**0.5, _Solver(problem, True)
        spare = turn._replace(passes_left=jnp.maximum(turn.passes_left - solver.product_passes, 0))
        work, ready, passes = solver.advance(spare, memory, 0.0)
        solve = work.solve
        is_saddle = solve.bend < -blur
        way_down = solve.direction * ratio(0.5, solve.direction.norm())
        escape = way_down * jnp.maximum(-solve.bend, blur) ** -0.5
        # Where the Hessian is far from positive, the way down is the only step that there is.
        step = select(is_saddle & (solve.iterations == 1), work.target, solve.solution)
        found = Correction(
            step=unit * (work.sizes * step),
            reach=unit * jnp.sqrt(jnp.abs(step @ work.target)),
            offset=unit * _offset(Objective(problem, turn.point.x, unit, True), work, step),
            columns=work.columns,
            escape=unit * (work.sizes * escape),
            is_saddle=is_saddle,
            is_adrift=jnp.array(False),  # the shift keeps it from getting far
            is_solved=solve.is_minimal | (jnp.abs(solve.bend) <= blur) & (solve.bend <= 0),
            is_regular=jnp.array(True),  # as far as is known; a derivative tests it
        )
        return found, ready, passes + jnp.where(ready, jnp.int32(solver.product_passes), 0), work


def _offset(objective: Objective, work: _Work, step: Vector) -> Array:
    """What a step of any length in this direction could remove, which the shift may have hidden."""
    direction = step / usable_unit(step.norm())
    slope = jnp.maximum(work.target @ direction - ULPS * objective.problem.eps, 0)
    return ratio(slope, jnp.sqrt(objective.stiffness(work.sizes * direction)))
