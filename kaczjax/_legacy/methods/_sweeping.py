"""Gauss-Newton steps on all rows of the data, in memory that does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import when
from ..._linear.maps import LinearMap
from ..._linear.vector import Vector, usable_unit
from ..._solution import Status
from ..inputs.data import views
from ..inputs.data.table import Part
from ..inputs.objective import Objective
from ..inputs.problem import Problem
from ..linear.solvers import normal
from ..linear.solvers.interface import Task
from ..linear.solvers.krylov import usual_patience
from ._contract import RUNNING, Patience, Proposal, Stepper, StepRecord, Turn

_PRODUCT_PASSES = 3  # F, since nothing is kept of a chunk, then a jvp and a vjp
_GRADIENT_PASSES = 2
_FORCING = 0.01
_FLAT = 1e-4  # with a preconditioner, the gradient shows what is left to gain
_LEAST_PROMISE = 1e-4
_MOST_SHORTENINGS = 12


class _Memory(NamedTuple):
    merit: Array
    gradient: Vector
    factor: Array | None
    solve: normal.Descent


@dataclass(frozen=True, kw_only=True)
class Sweeping(Stepper):
    """Conjugate gradients on J^T J, whose products are sums over the chunks.

    If a sample's Jacobian can be factored, it preconditions them, and a few iterations suffice.
    """

    name = "all-rows"
    reads = Part.ALL

    def least_passes(self, problem: Problem) -> int:
        return _GRADIENT_PASSES + _sample_passes(problem) + _PRODUCT_PASSES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("Krylov",)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Memory:
        factor = (
            jnp.zeros((zero.size,) * 2, zero.dtype) if views.may_factor_sample(problem) else None
        )
        blank = _solver(problem).init(zero, zero, may_pause)
        return _Memory(jnp.array(jnp.inf, zero.dtype), zero, factor, blank)

    def step(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        x, unit, wanted = turn.point.x, usable_unit(turn.merit), turn.passes_left > 0

        def begin(memory: _Memory, needed: Array) -> _Memory:
            at, factor = x * needed.astype(x.dtype), None  # see `when`
            if views.may_factor_sample(problem):
                sample = views.drawn(problem, Part.SAMPLE, turn.steps)
                factor = normal.inverse_factor(sample.linearize(at).as_map() / unit)
            gradient = Objective(problem, at, unit).gradient() / unit
            return memory._replace(gradient=gradient, factor=factor)

        is_fresh = turn.is_new | (memory.solve.iterations == 0)
        memory = when(wanted & is_fresh, begin, memory)
        first_passes = jnp.int32(_GRADIENT_PASSES + _sample_passes(problem))
        passes = jnp.where(wanted & is_fresh, first_passes, 0)

        aim = turn.target / 2 if problem.noise is None else (problem.noise.level + turn.target) / 2
        task = Task(
            _normal_map(problem, x, unit, memory),
            -1.0 * memory.gradient,
            scaling=None,
            tolerance=jnp.maximum(_FORCING, aim / turn.norm),
            passes=(turn.passes_left - passes) // _PRODUCT_PASSES,
            patience=None,
            most_iterations=4 * usual_patience(x.size),
        )
        answer, solve = _solver(problem).advance(task, wanted, memory.solve, ~is_fresh)
        reason = jnp.where(answer.is_solved, int(Status.STATIONARY), int(Status.STALLED))
        reason = jnp.where(jnp.isnan(answer.residual2), int(Status.NONFINITE), reason)
        return Proposal(
            answer.solution,
            StepRecord(1, 0, problem.f.size, False),
            passes + _PRODUCT_PASSES * answer.passes,
            memory._replace(merit=jnp.where(turn.is_new, turn.merit, memory.merit), solve=solve),
            answer.is_done,
            jnp.where(answer.residual2 < 1 - _LEAST_PROMISE, RUNNING, reason),
        )

    def accepts(self, problem: Problem, merit: Array, memory: _Memory) -> Array:
        return jnp.isfinite(merit) & (merit < memory.merit)

    def shortening(self, turn: Turn, memory: _Memory) -> tuple[Array, Array]:
        return super().shortening(turn, memory)[0], turn.shortenings >= _MOST_SHORTENINGS

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0.01, 10)


def _solver(problem: Problem) -> normal.ConjugateGradients:
    flatness = _FLAT if views.may_factor_sample(problem) else problem.eps**0.75
    return normal.ConjugateGradients(flatness)


def _normal_map(problem: Problem, x: Vector, unit: Array, memory: _Memory) -> LinearMap:
    """J^T J over the squared unit. Its preconditioner keeps to the directions that x may take."""
    constraint, inverse = problem.constraint, normal.preconditioner(memory.factor)
    free = (lambda v: v) if constraint is None else constraint.free_directions(x, memory.gradient)

    def product(v: Vector) -> Vector:
        return Objective(problem, x, unit).product(v / unit) / unit

    return LinearMap(product, product, x, x, lambda r: free(inverse(free(r))))


def _sample_passes(problem: Problem) -> int:
    if not views.may_factor_sample(problem):
        return 0
    return int(1 + (1 + problem.x.size) * views.view(problem, Part.SAMPLE).share)
