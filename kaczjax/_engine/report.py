"""Turn the state of a run into a `Solution`."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._derivatives.implicit import differentiable_root
from .._derivatives.missing_rules import forward_only
from .._solution import Context, History, Solution, Status
from .._transforms import bounded_jit, constant
from ..methods._contract import RUNNING, State
from . import history as _history
from . import loop as _loop
from .program import Plan
from .stopping import targets as _stopping


class Report(NamedTuple):
    """The arrays of a `Solution`."""

    x: list[Array]
    success: Array
    status: Array
    residual: list[Array]
    residual_norm: Array
    steps: Array
    passes: Array
    stage: Array
    aux: list[Array]
    history: History | None


def solution_of(plan: Plan, arrays: Report) -> Solution:
    problem, method = plan.problem, plan.method
    context = Context(
        method.name,
        method.stage_names(problem),
        constrained=problem.constraint is not None,
        single_precision=not problem.is_double,
    )
    trees = arrays._replace(
        x=problem.x.skeleton.fill(arrays.x),
        residual=problem.f.skeleton.fill(arrays.residual),
        aux=problem.equations.signature.aux.fill(arrays.aux),
    )
    return Solution(*trees, context)


@bounded_jit
def report(plan: Plan, state: State) -> Report:
    problem = plan.problem
    claimed = verdict(constant(plan), state, state.best_norm)
    x = differentiable_root(problem, state.best, claimed == int(Status.CONVERGED), plan.derivative)
    residual, aux = problem.equations.evaluate(x)
    if not problem.has_vjp():
        residual, aux = forward_only((residual, aux))
    # The last word goes to the residual that the user sees.
    norm = constant(problem.f.pack(residual)).norm()
    status = verdict(constant(plan), state, norm)
    history = state.history
    if history is not None:
        history = _history.without_untaken_step(history, state.steps)
    success = status <= int(Status.NOISE_LEVEL_REACHED)
    counts = (state.steps, state.passes, state.stage)
    return Report(problem.x.unpack(x), success, status, residual, norm, *counts, aux, history)


def verdict(plan: Plan, state: State, norm: Array) -> Array:
    """The status of the best point, if its residual has this norm."""
    problem = plan.problem
    evaluated = jnp.isfinite(state.start_norm)
    start_norm = jnp.where(evaluated, state.start_norm, norm)
    stopped_by_caller = _loop.can_go_on(problem, plan.method, state, plan.limits)
    out_of_steps = stopped_by_caller | (evaluated & (state.steps >= plan.limits.steps))
    claimed = state.status == int(Status.CONVERGED)
    is_root = norm <= _stopping.root_tolerance(problem, start_norm)
    if problem.tolerances is None:  # two evaluations at rounding level differ
        is_root = claimed
    invalid_start = ~evaluated & (state.status == int(Status.NONFINITE))
    return _loop.first_status(
        (invalid_start | ~jnp.isfinite(norm), Status.NONFINITE),
        (is_root, Status.CONVERGED),
        (norm <= _stopping.noise_target(problem), Status.NOISE_LEVEL_REACHED),
        (claimed, Status.STALLED),
        ((state.status == RUNNING) & out_of_steps, Status.MAX_STEPS),
        (state.status == RUNNING, Status.MAX_PASSES),
        otherwise=state.status,
    )
