"""Turn the state of a run into a `Solution`."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._derivatives.implicit import differentiable_root
from .._derivatives.missing_rules import forward_only
from .._solution import Context, History, Solution, Status
from .._transforms import bounded_jit, constant
from ..methods._contract import RUNNING
from .history import without_untaken_step
from .setup import Setup
from .state import State, first_status
from .stopping import targets


class _Report(NamedTuple):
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
    loop: Array


def solution_of(setup: Setup, state: State) -> Solution:
    problem, arrays = setup.problem, _report(setup, state)
    context = Context(
        setup.method.name,
        setup.labels,
        constrained=problem.constraint is not None,
        single_precision=not problem.is_double,
        linear_solvers=tuple(stage.method.linear_solver_name(problem) for stage in setup.stages),
        could_be_sparse=problem.could_be_sparse,
    )
    trees = arrays._replace(
        x=problem.x.skeleton.fill(arrays.x),
        residual=problem.f.skeleton.fill(arrays.residual),
        aux=problem.equations.signature.aux.fill(arrays.aux),
    )
    return Solution(*trees[:-1], _context=context, _loop=trees.loop)


@bounded_jit
def _report(setup: Setup, state: State) -> _Report:
    problem, x = setup.problem, state.best.x
    found = verdict(constant(setup), state, state.best.norm) == int(Status.CONVERGED)
    x = differentiable_root(problem, x, found, setup.derivative)
    residual, aux = problem.equations.evaluate(x)
    if not problem.has_vjp():
        residual, aux = forward_only((residual, aux))
    # The last word goes to the residual that the user sees.
    norm = constant(problem.f.pack(residual)).norm()
    status = verdict(constant(setup), state, norm)
    success = status <= int(Status.NOISE_LEVEL_REACHED)
    counts = (state.steps, state.passes, state.stage.label)
    history = without_untaken_step(state.history, state.steps)
    arrays, loop = problem.x.unpack(x), state.stage.number
    return _Report(arrays, success, status, residual, norm, *counts, aux, history, loop)


def verdict(setup: Setup, state: State, norm: Array) -> Array:
    """The status of the best point, if its residual has this norm."""
    problem = setup.problem
    evaluated = jnp.isfinite(state.start_norm)
    start_norm = jnp.where(evaluated, state.start_norm, norm)
    stopped_by_caller = state.can_go_on(setup.limits)
    out_of_steps = stopped_by_caller | (evaluated & (state.steps >= setup.limits.steps))
    claimed = state.status == int(Status.CONVERGED)
    is_root = norm <= targets.root_tolerance(problem, start_norm)
    if problem.tolerances is None:  # two evaluations at rounding level differ
        is_root = claimed
    invalid_start = ~evaluated & (state.status == int(Status.NONFINITE))
    return first_status(
        (invalid_start | ~jnp.isfinite(norm), Status.NONFINITE),
        (is_root, Status.CONVERGED),
        (norm <= targets.noise_target(problem), Status.NOISE_LEVEL_REACHED),
        (claimed, Status.STALLED),
        ((state.status == RUNNING) & out_of_steps, Status.MAX_STEPS),
        (state.status == RUNNING, Status.MAX_PASSES),
        otherwise=state.status,
    )
