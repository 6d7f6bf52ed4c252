"""Projection onto all rows at once: Newton, Gauss-Newton and Levenberg-Marquardt steps."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._inputs.problem import Problem
from .._linear.krylov import usual_patience
from .._linear.vector import Vector, ratio, usable_unit
from .._solution import Status
from .._transforms import select
from ._contract import BEGIN, RESUME, RUNNING, Proposal, State, StepRecord, StepRule, Turn
from ._plan import Stage, lookup

_LOOSEST_FORCING = 0.1
_LOOSEST_AFTER_UPHILL = 0.03
_TRUNCATION = 0.7  # of the residual, left to later steps when the data are noisy
_LONGEST_STRETCH = 1.9  # 2 would land on the singular point of a double root


class Memory(NamedTuple):
    lowest: Array  # the stage's best merit
    forcing: Array  # the relative residual at which the linear solve stops
    went_uphill: Array  # in this stage
    damping: Array
    stretch: Array  # of the last step
    predicted2: Array  # the relative residual of the last linear solve, squared
    slope: Array  # |J^T f| / (|J| |f|) at the last least-squares solve
    useful_passes: Array  # this stage's, up to its last progress
    idle_passes: Array  # since then
    solver: Any


class Task(NamedTuple):
    """One linear problem: minimise |f + J d|."""

    stage: Stage
    is_new: Array  # False if it was begun in an earlier turn
    is_first: Array  # of its stage
    forcing: Array
    damping: Array
    extent: Array  # of x


class Answer(NamedTuple):
    step: Vector
    residual2: Array
    slope: Array
    passes: ArrayLike
    ready: Array
    solver: Any


class LinearSolver(abc.ABC):
    @abc.abstractmethod
    def solve(self, problem: Problem, turn: Turn, task: Task, memory: Any) -> Answer: ...

    @abc.abstractmethod
    def least_passes(self, problem: Problem) -> int: ...

    def initial_memory(self, problem: Problem, zero: Vector) -> Any:
        return None


@dataclass(frozen=True)
class AllRows(StepRule):
    plan: tuple[Stage, ...]
    solver: LinearSolver

    def initial_memory(self, problem: Problem, zero: Vector) -> Memory:
        one = jnp.ones((), zero.dtype)
        solver = self.solver.initial_memory(problem, zero)
        count = jnp.int32(0)
        return Memory(one, one, jnp.array(False), one, one, one, one, count, count, solver)

    def stage(self, state: State) -> Any:
        return lookup(self.plan, state.stage, state.merit.dtype)

    def least_passes(self, problem: Problem) -> int:
        return self.solver.least_passes(problem)

    def patience(self, problem: Problem, state: State) -> tuple[ArrayLike, ArrayLike]:
        stage = self.stage(state)
        # Steps whose linear solves are long use up the stage's patience sooner.
        allowance = 10 * usual_patience(problem.x.size) + 50 * self.least_passes(problem)
        wasteful = (state.memory.idle_passes - allowance) // 2 > state.memory.useful_passes
        return stage.gain, jnp.where(wasteful & jnp.logical_not(stage.kaczmarz), 2, stage.patience)

    def ceiling(self, problem: Problem, state: State) -> ArrayLike:
        # A step that promised much must show some gain, or it may have leapt onto a plateau.
        margin = jnp.where(state.memory.predicted2 < 1 - problem.eps**0.5, -1, 4) * problem.eps
        return self.stage(state).growth * (1 + margin) * state.memory.lowest

    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        stage, old = self.stage(state), state.memory
        is_first, is_new = state.phase == BEGIN, turn.wanted & (state.phase != RESUME)
        lowest = jnp.where(is_first, turn.merit, jnp.minimum(old.lowest, turn.merit))
        achieved = jnp.where(is_first, 1, turn.merit / state.merit)
        went_uphill = ~is_first & (old.went_uphill | (achieved > 1))
        gained = turn.merit < (1 - stage.gain) * state.mark
        useful = old.useful_passes + jnp.where(gained, old.idle_passes, 0)
        updated = old._replace(
            useful_passes=jnp.where(is_first, 0, useful),
            idle_passes=jnp.where(gained, 0, old.idle_passes),
            went_uphill=went_uphill,
            lowest=lowest,
            forcing=_forcing(problem, turn, achieved, lowest, went_uphill),
            damping=jnp.where(is_first, stage.damping, _damping(old, achieved, state.shortenings)),
            # Zero rules out a stretch: only two whole steps in a row show a rate.
            stretch=jnp.where(is_first | (state.shortenings > 0), 0, old.stretch),
            solver=None,
        )
        memory = select(is_new, updated, old._replace(solver=None))

        task = Task(stage, is_new, is_first, memory.forcing, memory.damping, state.extent)
        answer = self.solver.solve(problem, turn, task, old.solver)
        ready = turn.wanted & answer.ready
        stretch = jnp.where(stage.stretches, _stretch(answer.step, state, memory.stretch), 1)
        memory = memory._replace(
            stretch=jnp.where(ready, stretch, memory.stretch),
            predicted2=jnp.where(ready, answer.residual2, memory.predicted2),
            slope=jnp.where(ready, answer.slope, memory.slope),
            idle_passes=memory.idle_passes + answer.passes,
            solver=answer.solver,
        )
        least_promise = jnp.where(stage.damping > 0, problem.eps, 1e-4)
        status = jnp.where(answer.residual2 < 1 - least_promise, RUNNING, int(Status.STALLED))
        status = jnp.where(jnp.isnan(answer.residual2), int(Status.NONFINITE), status)
        record = StepRecord(stretch, 0, problem.f.size, False)
        return Proposal(stretch * answer.step, record, answer.passes, memory, ready, status)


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
    enough = jnp.minimum(turn.target / (2 * turn.norm), 0.1)
    return jnp.maximum(jnp.maximum(forcing, enough), problem.eps**0.5)


def _damping(memory: Memory, achieved: Array, shortenings: Array) -> Array:
    agreement = ratio(1 - achieved**2, 1 - memory.predicted2)
    change = jnp.where(agreement > 0.75, 0.2, jnp.where(agreement > 0.25, 1, 2))
    change = jnp.where(shortenings > 0, jnp.exp2(1 + shortenings.astype(achieved.dtype)), change)
    return jnp.where(memory.damping > 0, jnp.clip(memory.damping * change, 1e-12, 1e12), 0)


def _stretch(step: Vector, state: State, last_stretch: Array) -> Array:
    """Lengthen steps that shrink along a line, as Newton's do near a root of multiplicity k.

    There a step stretched by s leaves the next one 1 - s / k times as long.
    """
    length, last_length = jnp.sqrt(step @ step), jnp.sqrt(state.step_norm2)
    in_line = step @ state.step > 0.95 * length * last_length
    multiplicity = last_stretch / (1 - last_stretch * length / last_length)
    steady = in_line & (multiplicity > 1.6) & (multiplicity < 7)
    return jnp.where(steady, jnp.minimum(0.95 * multiplicity, _LONGEST_STRETCH), 1)
