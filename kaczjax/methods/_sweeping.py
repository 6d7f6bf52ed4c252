"""Gauss-Newton steps on all rows of the data, in memory that does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._control import when
from .._inputs.data import views
from .._inputs.data.table import Part
from .._inputs.objective import Objective
from .._inputs.problem import Problem
from .._linear import normal
from .._linear.krylov import usual_patience
from .._linear.vector import Vector, usable_unit
from .._solution import Status
from .._transforms import select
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
    solve: normal.Solve


@dataclass(frozen=True, kw_only=True)
class Sweeping(Stepper):
    """Conjugate gradients on J^T J, whose products are sums over the chunks.

    If a sample's Jacobian can be factored, it preconditions them, and a few iterations suffice.
    """

    name = "all-rows"
    reads = Part.ALL

    def least_passes(self, problem: Problem) -> int:
        return _GRADIENT_PASSES + _sample_passes(problem) + _PRODUCT_PASSES

    def linear_solver_name(self, problem: Problem) -> str:
        return "Krylov"

    def blank_memory(self, problem: Problem, zero: Vector) -> _Memory:
        factor = (
            jnp.zeros((zero.size,) * 2, zero.dtype) if views.may_factor_sample(problem) else None
        )
        return _Memory(jnp.zeros((), zero.dtype), zero, factor, normal.begin(zero, lambda v: v))

    def propose(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        x, unit = turn.point.x, usable_unit(turn.merit)

        def objective(at: Vector) -> Objective:
            return Objective(problem, at, unit)

        def operators(memory: _Memory) -> tuple[Any, Any]:
            """The product and the preconditioner, within the directions that x may take."""
            constraint = problem.constraint
            free = (
                (lambda v: v)
                if constraint is None
                else constraint.free_directions(x, memory.gradient)
            )
            return (
                lambda v: objective(x).product(v / unit) / unit,
                lambda r: free(normal.precondition(memory.factor, free(r))),
            )

        def begin(memory: _Memory, needed: Array) -> _Memory:
            at, factor = x * needed.astype(x.dtype), None  # see `when`
            if views.may_factor_sample(problem):
                sample = views.drawn(problem, Part.SAMPLE, turn.steps)
                factor = normal.inverse_factor(sample.linearize(at).as_map() / unit)
            gradient = objective(at).gradient() / unit
            memory = _Memory(turn.merit, gradient, factor, memory.solve)
            return memory._replace(solve=normal.begin(-1.0 * gradient, operators(memory)[1]))

        begins = turn.is_new | ((memory.solve.iterations == 0) & (turn.passes_left > 0))
        begins &= turn.passes_left > 0
        blank = memory._replace(merit=turn.merit, solve=self.blank_memory(problem, 0 * x).solve)
        memory = when(begins, begin, select(turn.is_new, blank, memory))
        passes = jnp.where(begins, jnp.int32(_GRADIENT_PASSES + _sample_passes(problem)), 0)

        before = memory.solve
        until = before.iterations + (turn.passes_left - passes) // _PRODUCT_PASSES
        aim = turn.target / 2 if problem.noise is None else (problem.noise.level + turn.target) / 2
        forcing = jnp.maximum(_FORCING, aim / turn.norm)
        flatness = _FLAT if views.may_factor_sample(problem) else problem.eps**0.75
        goal = normal.Goal(1 - forcing**2, flatness, 4 * usual_patience(x.size))
        solve = normal.iterate(*operators(memory), before, goal, until)
        reason = jnp.where(solve.is_minimal, int(Status.STATIONARY), int(Status.STALLED))
        reason = jnp.where(jnp.isnan(solve.gain), int(Status.NONFINITE), reason)
        return Proposal(
            solve.solution,
            StepRecord(1, 0, problem.f.size, False),
            passes + _PRODUCT_PASSES * (solve.iterations - before.iterations),
            memory._replace(solve=solve),
            solve.done,
            jnp.where(solve.gain > _LEAST_PROMISE, RUNNING, reason),
        )

    def accepts(self, problem: Problem, merit: Array, is_first: Array, memory: _Memory) -> Array:
        return jnp.isfinite(merit) & (is_first | (merit < memory.merit))

    def shortening(self, norm2: Array, extent: Array, count: Array) -> tuple[Array, Array]:
        return super().shortening(norm2, extent, count)[0], count >= _MOST_SHORTENINGS

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0.01, 10)


def _sample_passes(problem: Problem) -> int:
    if not views.may_factor_sample(problem):
        return 0
    return int(1 + (1 + problem.x.size) * views.view(problem, Part.SAMPLE).share)
