"""A large fit's linear solves: conjugate gradients, or sparse factors once those are slow."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import not_before, when
from ..._inputs.objective import Objective
from ..._inputs.problem import Problem
from ..._linear.maps import TERM_PROBES, LinearMap
from ..._linear.solvers.factored import Factored
from ..._linear.solvers.interface import Task
from ..._linear.solvers.krylov import usual_patience
from ..._linear.solvers.normal import ConjugateGradients, Descent
from ..._linear.sparse.structure import Structure
from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import select
from .._contract import Turn
from .approach import may_move

_ROUGH = 1e-2  # a relative residual
_BLUR = 4.0  # the factor by which an estimate of a column's norm may be off
_LEAST_ITERATIONS = 8  # before a factorisation, which would not notice a saddle
_MOST_ITERATIONS = 20_000


class Work(NamedTuple):
    """A linear solve in progress, in units of `sizes` and of the merit."""

    columns: Vector
    sizes: Vector  # zero for the unknowns that bounds hold
    target: Vector
    solve: Descent
    has_begun: Array
    has_factored: Array

    @staticmethod
    def blank(zero: Vector) -> Work:
        no = jnp.array(False)
        return Work(zero, zero, zero, Descent.begin(zero, zero), no, no)


class Solver(NamedTuple):
    problem: Problem
    has_curvature: bool
    is_audit: bool = False  # so there is next to no shift, and no factors
    stir: float = 0  # the roundings of noise in the target, which reach every direction

    @property
    def product_passes(self) -> int:
        """Nothing is kept of a chunk, so it is evaluated again for each product."""
        return (2 + self.problem.is_chunked) * (1 + self.has_curvature)

    @property
    def first_passes(self) -> int:
        return 1 + (1 + TERM_PROBES) * (1 + self.problem.is_chunked)

    @property
    def offset_passes(self) -> int:
        return self.product_passes + self.problem.is_chunked

    @property
    def structure(self) -> Structure | None:
        return None if self.is_audit else self.problem.structure

    @property
    def factor_passes(self) -> int:
        structure = self.structure
        return 0 if structure is None else (structure.passes + 1) * self.product_passes

    @property
    def least_passes(self) -> int:
        return self.first_passes + self.factor_passes + self.product_passes

    @property
    def most_iterations(self) -> Any:
        n = self.problem.x.size
        if self.is_audit and self.problem.structure is not None:
            # If the finish never came to factor, it gained a quarter of the digits in that time.
            return jnp.maximum(usual_patience(n), 4 * _before_factors(self.problem.structure))
        return max(4 * usual_patience(n), min(4 * n, _MOST_ITERATIONS) * self.has_curvature)

    @property
    def name(self) -> str:
        return "Krylov" if self.problem.structure is None else self.problem.structure.name

    def advance(self, turn: Turn, work: Work, damping: Any) -> tuple[Work, Array, Array]:
        """The work, as far as the turn's passes reach; whether it is done; and those passes."""
        problem, x, wanted = self.problem, turn.point.x, turn.passes_left > 0
        objective = Objective(problem, x, usable_unit(turn.merit), self.has_curvature)
        work = work._replace(has_begun=work.has_begun & ~turn.is_new)
        begins = wanted & ~work.has_begun
        work = when(begins, lambda old, needed: self._begin(turn, old, needed), work)
        passes = jnp.where(begins, jnp.int32(self.first_passes), 0)

        def product(v: Vector) -> Vector:
            # The floor keeps a singular Hessian from magnifying rounding without limit.
            shift = jnp.maximum(damping, problem.eps ** (2 if self.is_audit else 0.75))
            return work.sizes * objective.product(work.sizes * v) + shift * v

        structure = self.structure
        products = (turn.passes_left - passes - self.factor_passes) // self.product_passes
        if structure is not None:
            brief = _before_factors(structure)
            left = brief - jnp.where(begins, 0, work.solve.iterations)
            products = jnp.where(work.has_factored, products, jnp.minimum(products, left))
        # A damped step may be rough. Newton's correction is to be the verdict, so it may not.
        flatness: Any
        tolerance, flatness = (
            (None, problem.eps**0.5) if self.has_curvature else (_ROUGH, _ROUGH**2)
        )
        if self.is_audit:
            flatness = ratio((2 * problem.eps) ** 2, work.target @ work.target)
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

    def _begin(self, turn: Turn, old: Work, needed: Array) -> Work:
        problem, x = self.problem, turn.point.x * needed.astype(turn.merit.dtype)  # see `when`
        objective = Objective(problem, x, usable_unit(turn.merit))
        descent, columns = -1.0 * objective.gradient(), objective.column_norms()
        sizes = _sizes(columns).masked(may_move(problem, x, descent))
        target = sizes * descent
        if self.stir:
            noise = self.stir * problem.eps * x.noise(needed)
            target += noise.masked((sizes * columns).map(lambda effect: effect > 0))
        return Work(columns, sizes, target, old.solve, jnp.array(True), jnp.array(False))


def _before_factors(structure: Structure) -> Array:
    """The iterations after which a solve turns to them."""
    return jnp.maximum(0 if structure.cost is None else structure.cost, _LEAST_ITERATIONS)


def _sizes(columns: Vector) -> Vector:
    """One over each norm. Those near the typical one count as equal, or their errors would harm."""
    alive = columns.map(lambda norm: norm > 0)
    logs = columns.map(lambda norm: jnp.log(usable_unit(norm))).masked(alive)
    typical = ratio(logs.sum(), logs.ones().masked(alive).sum())
    blur = jnp.log(jnp.asarray(_BLUR, columns.dtype))

    def size(log: Array, is_alive: Array) -> Array:
        return jnp.exp(-jnp.where(is_alive, jnp.clip(typical, log - blur, log + blur), typical))

    return logs.map(size, alive)


def offset(objective: Objective, work: Work, step: Vector) -> Array:
    """What a step of any length in this direction could remove, which the shift may have hidden."""
    slope, stiffness = objective.along(work.sizes * (step / usable_unit(step.norm())))
    return ratio(jnp.maximum(-slope - _BLUR * objective.slope_noise(), 0), jnp.sqrt(stiffness))
