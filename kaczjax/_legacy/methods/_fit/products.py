"""A large fit's linear solves: conjugate gradients, or sparse factors once those are slow."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import cond, not_before, when
from ...._linear.maps import TERM_PROBES, LinearMap
from ...._linear.sparse.structure import Structure
from ...._linear.vector import Vector, ratio, usable_unit
from ...._transforms import select
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from ...linear.solvers.factored import Factored
from ...linear.solvers.interface import Task
from ...linear.solvers.krylov import usual_patience
from ...linear.solvers.normal import ConjugateGradients, Descent
from .._contract import Turn
from .approach import may_move

_ROUGH = 1e-2  # a relative residual
_BLUR = 4.0  # the factor by which an estimate of a column's norm may be off
_LEAST_ITERATIONS = 8  # before a factorisation, which would not notice a saddle
_MOST_ITERATIONS = 20_000
_MOST_WITH_FACTORS = 100
_LOOK, _QUICK = 3, 8  # iterations with factors


class _Factors(NamedTuple):
    """What names those of the scaled J^T J, which the host holds."""

    entries: Array  # of J
    shift: Array  # zero until there are any
    are_used: Array  # once plain iterations have cost as much, and from then on


class Work(NamedTuple):
    """A linear solve in progress, in units of `sizes` and of the merit."""

    columns: Vector
    sizes: Vector  # zero for the unknowns that bounds hold
    target: Vector
    solve: Descent
    has_begun: Array
    has_factored: Array
    has_bent: Array  # an earlier solve has met curvature that is not positive
    factors: Any  # if the problem has a `gram`

    @staticmethod
    def blank(problem: Problem, zero: Vector, rung: Any) -> Work:
        no, factors = jnp.array(False), None
        if problem.gram is not None:
            entries = jnp.zeros(problem.gram.pattern.nnz, zero.dtype)
            factors = _Factors(
                entries, entries[0], jnp.logical_or(rung > 0, problem.factors_at_once)
            )
        return Work(zero, zero, zero, Descent.begin(zero, zero), no, no, no, factors)

    @property
    def rung(self) -> Any:
        return 0 if self.factors is None else self.factors.are_used.astype(np.int32)


class Solver(NamedTuple):
    problem: Problem
    has_curvature: bool
    is_audit: bool = False  # so there is next to no shift, and factors only precondition
    stir: float = 0  # the roundings of noise in the target, which reach every direction
    held: Vector | None = None  # unknowns that are to stay, besides those on a bound

    @property
    def product_passes(self) -> int:
        """Nothing is kept of a chunk, so it is evaluated again for each product."""
        return (2 + self.problem.is_chunked) * (1 + self.has_curvature)

    @property
    def first_passes(self) -> int:
        if self.problem.gram is not None:
            return 3 + self.problem.gram.passes
        return 1 + (1 + TERM_PROBES) * (1 + self.problem.is_chunked)

    @property
    def offset_passes(self) -> int:
        return self.product_passes + self.problem.is_chunked

    @property
    def structure(self) -> Structure | None:
        return None if self.is_audit or self.problem.gram else self.problem.structure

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
        if self.is_audit and self.problem.structure is not None and self.problem.gram is None:
            # If the finish never came to factor, it gained a quarter of the digits in that time.
            return jnp.maximum(usual_patience(n), 4 * _before_factors(self.problem.structure))
        return max(4 * usual_patience(n), min(4 * n, _MOST_ITERATIONS) * self.has_curvature)

    @property
    def names(self) -> tuple[str, ...]:
        if self.problem.gram is not None:
            return "Krylov", self.problem.gram.name
        return ("Krylov" if self.problem.structure is None else self.problem.structure.name,)

    def advance(self, turn: Turn, work: Work, damping: Any) -> tuple[Work, Array, Array]:
        """The work, as far as the turn's passes reach; whether it is done; and those passes."""
        problem, x, wanted = self.problem, turn.point.x, turn.passes_left > 0
        objective = Objective(problem, x, usable_unit(turn.merit), self.has_curvature)
        work = work._replace(has_begun=work.has_begun & ~turn.is_new)
        begins = wanted & ~work.has_begun
        work = when(begins, lambda old, needed: self._begin(turn, old, damping, needed), work)
        passes = jnp.where(begins, jnp.int32(self.first_passes), 0)

        damping = self._damping(turn, work, damping)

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
        H, most = LinearMap(product, product, x, x), self.most_iterations
        if (factors := work.factors) is not None:
            H = replace(H, preconditioner=functools.partial(self._by_factors, work, wanted))
            most = jnp.where(factors.are_used, _MOST_WITH_FACTORS, max(problem.gram.cost, 1))
            # Factors magnify a weak direction, so a solve that only looks for one can be brief.
            if self.is_audit and not self.stir:
                most = jnp.where(factors.are_used, _LOOK, most)
            elif self.has_curvature and not self.is_audit:
                is_rough = factors.are_used & self.is_rounding(turn, work)
                flatness = jnp.where(is_rough, _ROUGH**0.5, flatness)
        task = Task(H, work.target, None, tolerance, products, None, most)
        answer, solve = ConjugateGradients(flatness).advance(task, wanted, work.solve, ~begins)
        passes += self.product_passes * answer.passes
        if factors is not None:
            switches = wanted & ~factors.are_used & ~solve.is_minimal & (solve.iterations >= most)
            factors = factors._replace(are_used=factors.are_used | switches)
            work = work._replace(solve=solve, has_begun=work.has_begun & ~switches, factors=factors)
            return work, answer.is_done & ~switches, passes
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

    def is_rounding(self, turn: Turn, work: Work) -> Array:
        """Whether the gradient is what rounding x would leave."""
        return work.target.norm() <= self.problem.eps * (1 + _size(turn, work))

    def _damping(self, turn: Turn, work: Work, given: Any) -> Any:
        """Along a free gauge the Hessian has curvature of either sign, up to about |g| / |x|.

        Once iterations have met it, Newton's steps are damped by more, which vanishes with g.
        """
        if self.structure is not None or not self.has_curvature or self.is_audit:
            return given
        return jnp.where(work.has_bent, 2 * work.target.norm() / (1 + _size(turn, work)), 0)

    def _by_factors(self, work: Work, wanted: Array, v: Vector) -> Vector:
        factors = work.factors
        if not self.has_curvature:  # fresh factors leave no residual, which is not worth a call
            v = select(factors.are_used & (v.norm() < _ROUGH**3 * work.target.norm()), v.zeros(), v)
        wanted &= factors.are_used & (v.max_abs() > 0)
        return cond(wanted, lambda: self.problem.gram.solve(*factors[:2], v, wanted), lambda: v)

    def _begin(self, turn: Turn, old: Work, damping: Any, needed: Array) -> Work:
        problem, x = self.problem, turn.point.x * needed.astype(turn.merit.dtype)  # see `when`
        objective = Objective(problem, x, usable_unit(turn.merit))
        descent, gram, factors = -1.0 * objective.gradient(), problem.gram, old.factors
        if gram is None:
            sizes = _sizes(columns := objective.column_norms(), _BLUR)
        else:
            entries = gram.entries(objective.jacobian())
            # One probe shows a column that the pattern has missed.
            probed = objective.column_norms(1) / _BLUR**2
            columns = x.unravel(gram.column_norms(entries)).map(jnp.maximum, probed)
            sizes = _sizes(columns, 1.0)
        sizes = sizes.masked(may_move(problem, x, descent))
        if self.held is not None:
            sizes = sizes.masked(self.held.map(jnp.logical_not))
        target = sizes * descent
        if self.stir:
            noise = self.stir * problem.eps * x.noise(needed)
            target += noise.masked((sizes * columns).map(lambda effect: effect > 0))
        flags = jnp.array(True), jnp.array(False), old.has_bent | (old.solve.bend <= 0)
        work = Work(columns, sizes, target, old.solve, *flags, factors)
        if gram is None:
            return work
        # As the damping falls, each solve takes a few times as long as the last.
        factors = factors._replace(
            are_used=factors.are_used | (3 * old.solve.iterations > gram.cost)
        )
        # Near a minimum J hardly changes, so old factors serve until they slow a solve down.
        is_quick = (old.solve.iterations <= _QUICK) & old.solve.is_minimal
        serves = (factors.shift > 0) & is_quick & self.has_curvature
        shift = jnp.maximum(self._damping(turn, work, damping), problem.eps**0.75)
        shift = jnp.where(factors.are_used, shift, 0)
        fresh = factors._replace(entries=gram.scaled(entries, sizes), shift=shift)
        return work._replace(factors=select(serves, factors, fresh))


def _size(turn: Turn, work: Work) -> Array:
    """That of x, in the units of a solve."""
    return (work.columns * turn.point.x).norm() / usable_unit(turn.merit)


def _before_factors(structure: Structure) -> Array:
    """The iterations after which a solve turns to them."""
    return jnp.maximum(0 if structure.cost is None else structure.cost, _LEAST_ITERATIONS)


def _sizes(columns: Vector, error: float) -> Vector:
    """One over each norm. Those within their `error` of the typical one count as equal to it."""
    alive = columns.map(lambda norm: norm > 0)
    logs = columns.map(lambda norm: jnp.log(usable_unit(norm))).masked(alive)
    typical = ratio(logs.sum(), logs.ones().masked(alive).sum())
    blur = jnp.log(jnp.asarray(error, columns.dtype))

    def size(log: Array, is_alive: Array) -> Array:
        return jnp.exp(-jnp.where(is_alive, jnp.clip(typical, log - blur, log + blur), typical))

    return logs.map(size, alive)


def offset(objective: Objective, work: Work, step: Vector) -> Array:
    """What a step of any length in this direction could remove, which the shift may have hidden."""
    slope, stiffness = objective.along(work.sizes * (step / usable_unit(step.norm())))
    return ratio(jnp.maximum(-slope - _BLUR * objective.slope_noise(), 0), jnp.sqrt(stiffness))
