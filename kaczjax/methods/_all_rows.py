"""What Newton's method and Levenberg-Marquardt share: a projection onto all rows at once."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.linear_solver import with_linear_solver
from .._inputs.problem import Problem
from .._linear import dense
from .._linear.krylov import usual_patience
from .._linear.steps import Answer, StepSolver, Task
from .._linear.vector import Vector, usable_unit
from .._solution import Status
from .._transforms import select
from ._contract import RUNNING, Stepper, Turn
from ._pytree import static

_LOOSEST_FORCING = 0.1
_LOOSEST_AFTER_UPHILL = 0.03
_TRUNCATION = 0.7  # of the residual, left to later steps when the data are noisy


class Inexact(NamedTuple):
    """How hard an iterative solver is made to work."""

    forcing: Array  # the relative residual at which it stops
    went_uphill: Array
    credit: Array  # twice its passes up to the last progress
    idle_passes: Array  # since then


class Search(NamedTuple):
    lowest: Array  # merit
    inexact: Inexact | None
    solver: Any


@dataclass(frozen=True, kw_only=True)
class AllRows(Stepper):
    linear_solver: str = static("auto")
    dense_limit: int = static(dense.MOST_UNKNOWNS)

    may_factor: ClassVar[bool] = False  # a sparse Jacobian

    @abc.abstractmethod
    def solver(self, problem: Problem) -> StepSolver: ...

    def adapt(self, problem: Problem) -> Problem:
        return with_linear_solver(problem, self.linear_solver, self.dense_limit, self.may_factor)

    def linear_solver_name(self, problem: Problem) -> str:
        return self.solver(problem).name

    def suits(self, problem: Problem) -> bool:
        return problem.has_vjp() or not self.solver(problem).needs_transpose

    def least_passes(self, problem: Problem) -> int:
        return self.solver(problem).least_passes(problem.matrix_passes())

    def blank_search(self, problem: Problem, zero: Vector) -> Search:
        solver, one, count = self.solver(problem), jnp.ones((), zero.dtype), jnp.int32(0)
        inexact = None if solver.is_direct else Inexact(one, jnp.array(False), count, count)
        return Search(one, inexact, solver.blank_memory(zero, problem.zero_residual(zero)))

    def project(
        self, problem: Problem, turn: Turn, last: Search, damping: Any = None, shift: Any = None
    ) -> tuple[Answer, Search]:
        """Minimise |f + (J + shift I) d|."""
        lowest = jnp.where(turn.is_new, jnp.minimum(last.lowest, turn.merit), last.lowest)
        lowest = jnp.where(turn.is_first, jnp.minimum(turn.merit, turn.mark), lowest)
        inexact = last.inexact
        if inexact is not None:
            inexact = select(turn.is_new, _tightened(problem, turn, inexact, lowest), inexact)

        x, constraint = turn.point.x, problem.constraint
        inverse = problem.approximate_inverse(x)
        J = turn.point.as_map(inverse and (lambda r: inverse(problem.unweighted(r))))
        task = Task(
            J if shift is None else J.shifted(shift),
            turn.merit,
            turn.extent,
            None if constraint is None else functools.partial(constraint.free_directions, x),
            turn.is_first,
            turn.is_new,
            turn.passes_left,
            None if inexact is None else inexact.forcing,
            damping,
        )
        if self.solver(problem).needs_transpose:
            turn.point.require_vjp()
        answer = self.solver(problem).solve(task, last.solver)
        if inexact is not None:
            inexact = inexact._replace(idle_passes=inexact.idle_passes + answer.passes)
        return answer, Search(lowest, inexact, answer.memory)


def forms_jacobian(problem: Problem) -> bool:
    """With noisy data it is stopping an iterative solver early that regularises."""
    return problem.is_small and problem.noise is None


def allowed_steps(problem: Problem, search: Search, patience: Any) -> Any:
    """Steps whose linear solves are long use up a method's patience sooner."""
    if search.inexact is None:
        return patience
    allowance = float(usual_patience(problem.x.size) + 90) * 0.4 * patience.astype(jnp.float32)
    excess = (search.inexact.idle_passes - search.inexact.credit).astype(jnp.float32)
    return jnp.where(excess > allowance, jnp.minimum(2, patience), patience)


def stall_status(problem: Problem, slope: Any) -> Array:
    is_flat = slope <= problem.eps ** (1 / 3)
    return jnp.where(is_flat, jnp.int32(Status.STATIONARY), int(Status.STALLED))


def status_of(
    problem: Problem, answer: Answer, least_promise: Any, failure: int = int(Status.STALLED)
) -> Array:
    """RUNNING if the step promises to remove this share of the squared residual."""
    promises = answer.residual2 < 1 - least_promise
    status = jnp.where(promises, RUNNING, stall_status(problem, answer.slope))
    status = jnp.where(jnp.isnan(answer.residual2), int(Status.NONFINITE), status)
    return jnp.where(answer.failed, failure, status)


def _tightened(problem: Problem, turn: Turn, last: Inexact, lowest: Array) -> Inexact:
    achieved = jnp.where(turn.is_first, 1, turn.merit / turn.last_merit)
    went_uphill = (~turn.is_first & last.went_uphill) | (turn.merit > lowest)
    credit = last.credit + jnp.where(turn.gained, 2 * jnp.minimum(last.idle_passes, 2**20), 0)
    return Inexact(
        _forcing(problem, turn, achieved, lowest, went_uphill),
        went_uphill,
        jnp.where(turn.is_first, 0, credit),
        jnp.where(turn.gained | turn.is_first, 0, last.idle_passes),
    )


def _forcing(
    problem: Problem, turn: Turn, achieved: Array, lowest: Array, went_uphill: Array
) -> Array:
    if problem.noise is not None:
        aim = (problem.noise.level + turn.target) / 2
        return jnp.maximum(_TRUNCATION, aim / turn.norm)
    # Solve about as well as the last step paid off, after Eisenstat and Walker. Once a step has
    # gone uphill, loose solves only wander: be stricter, and measure from the best point.
    strict = (
        jnp.minimum(_LOOSEST_AFTER_UPHILL, 0.9 * achieved**2) * lowest / usable_unit(turn.merit)
    )
    forcing = jnp.where(went_uphill, strict, jnp.minimum(_LOOSEST_FORCING, achieved / 2))
    enough = jnp.fmin(turn.target / (2 * turn.norm), 0.1)
    return jnp.maximum(jnp.maximum(forcing, enough), problem.eps**0.5)
