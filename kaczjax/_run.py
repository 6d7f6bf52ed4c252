"""A solve in progress, as a pytree."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _history, _loop, _stopping
from ._checks import LARGEST_COUNT, as_count, check_count
from ._derivatives import differentiable_root
from ._loop import Limits
from ._problem import Problem, constant
from ._pseudoinverse import LinearSettings
from ._solution import Context, History, Solution, Status
from ._state import RUNNING, State
from .methods import Method

NEVER = np.int32(LARGEST_COUNT)


class Plan(NamedTuple):
    """The part of a run that does not change."""

    problem: Problem
    method: Method
    limits: Limits
    derivative: LinearSettings


class Gauge(NamedTuple):
    """How far a run has come."""

    running: Any
    steps: Any
    passes: Any
    residual_norm: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A solve in progress, from `kaczjax.start`. It is a pytree, so it can be a `scan` carry.

    Its fields are private, and it is no storage format: to continue in another process, save x.
    """

    _plan: Plan
    _state: State

    @property
    def x(self) -> Any:
        """The current iterate. Until it is a root, its derivative is NaN."""
        problem, state = self._plan.problem, self._state
        found = state.status == int(Status.CONVERGED)
        return problem.x.tree(differentiable_root(problem, state.x, found, self._plan.derivative))

    @property
    def steps(self) -> Array:
        return self._state.steps

    @property
    def done(self) -> Array:
        """Whether the run has converged, failed, or reached `max_steps` or `max_passes`."""
        return ~gauge(self._plan, self._state).running

    def step(self) -> Run:
        """The run one step later. A run that is done stays as it is."""
        return replace(self, _state=_step(*constant((self._plan, self._state))))

    def finish(self, *, max_steps: int | None = None, max_passes: int | None = None) -> Run:
        """The run when it is done. New limits count from the start, and let a run resume."""
        from ._driver import drive

        limits = self._plan.limits
        for name, value in (("steps", max_steps), ("passes", max_passes)):
            if value is not None:
                check_count(f"max_{name}", value, least=int(name == "passes"))
                limits = limits._replace(**{name: as_count(value)})
        plan = self._plan._replace(limits=limits)
        return Run(plan, drive(plan, jax.tree.map(jnp.copy, self._state)))

    def solution(self) -> Solution:
        """The result so far. A run that could go on has the status `MAX_STEPS`."""
        return report(self._plan, self._state)

    def __repr__(self) -> str:
        return f"Run(method={self._plan.method.name}, steps={self.steps})"


def gauge(plan: Plan, state: State) -> Gauge:
    running = _loop.can_go_on(plan.problem, plan.method, state, plan.limits)
    return Gauge(running, state.steps, state.passes, state.norm)


begin = jax.jit(_loop.begin, static_argnums=2)


def _advance(plan: Plan, state: State, pause: Limits) -> State:
    return _loop.advance(plan.problem, plan.method, state, plan.limits, pause)


advance = jax.jit(_advance)


@jax.jit
def _step(plan: Plan, state: State) -> State:
    return advance(plan, state, Limits(state.steps + 1, NEVER))


@functools.partial(jax.jit, donate_argnums=1)
def advance_in_place(plan: Plan, state: State, pause: Limits) -> tuple[State, Gauge]:
    state = _advance(plan, state, pause)
    return state, gauge(plan, state)


class _Report(NamedTuple):
    x: list[Array]
    success: Array
    status: Array
    residual: list[Array]
    residual_norm: Array
    aux: list[Array]
    history: History | None


def report(plan: Plan, state: State) -> Solution:
    problem, method, arrays = plan.problem, plan.method, _report(plan, state)
    context = Context(
        method.name,
        method.stage_names(problem),
        constrained=problem.constraint is not None,
        single_precision_tolerance=problem.tolerances is not None and problem.eps > 1e-10,
    )
    return Solution(
        x=problem.x.skeleton.fill(arrays.x),
        success=arrays.success,
        status=arrays.status,
        residual=problem.f.skeleton.fill(arrays.residual),
        residual_norm=arrays.residual_norm,
        steps=state.steps,
        passes=state.passes,
        stage=state.stage,
        aux=problem.equations.signature.aux.fill(arrays.aux),
        history=arrays.history,
        _context=context,
    )


@jax.jit
def _report(plan: Plan, state: State) -> _Report:
    problem = plan.problem
    claimed = _verdict(constant(plan), state, state.best_norm)
    x = differentiable_root(problem, state.best, claimed == int(Status.CONVERGED), plan.derivative)
    residual, aux = problem.equations.evaluate(x)
    # The last word goes to the residual that the user sees.
    norm = constant(problem.f.pack(residual)).norm()
    status = _verdict(constant(plan), state, norm)
    history = state.history
    if history is not None:
        history = _history.without_untaken_step(history, state.steps)
    success = status <= int(Status.NOISE_LEVEL_REACHED)
    return _Report(problem.x.unpack(x), success, status, residual, norm, aux, history)


def _verdict(plan: Plan, state: State, norm: Array) -> Array:
    """The status of the best point, if its residual has this norm."""
    problem = plan.problem
    evaluated = jnp.isfinite(state.start_norm)
    start_norm = jnp.where(evaluated, state.start_norm, norm)
    stopped_by_caller = _loop.can_go_on(problem, plan.method, state, plan.limits)
    out_of_steps = stopped_by_caller | (evaluated & (state.steps >= plan.limits.steps))
    claimed = state.status == int(Status.CONVERGED)
    at_rounding_level = claimed & (problem.tolerances is None) & (norm <= 16 * state.best_norm)
    within_target = norm <= _stopping.target(problem, start_norm)
    is_root = norm <= _stopping.root_tolerance(problem, start_norm)
    invalid_start = ~evaluated & (state.status == int(Status.NONFINITE))
    return _loop.first_status(
        (invalid_start | ~jnp.isfinite(norm), Status.NONFINITE),
        (is_root, Status.CONVERGED),
        (within_target, Status.NOISE_LEVEL_REACHED),
        (at_rounding_level & (state.best_norm > _noise_target(problem)), Status.CONVERGED),
        (claimed, Status.STALLED),
        ((state.status == RUNNING) & out_of_steps, Status.MAX_STEPS),
        (state.status == RUNNING, Status.MAX_PASSES),
        otherwise=state.status,
    )


def _noise_target(problem: Problem) -> Any:
    return -1 if problem.noise is None else problem.noise.factor * problem.noise.level
