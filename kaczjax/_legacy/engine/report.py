"""Turn the state of a run into a `Solution`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import when
from ..._derivatives.failures import marked, only_if
from ..._derivatives.missing_rules import forward_only
from ..._inputs.equations import Equations
from ..._linear.vector import Vector, usable_unit
from ..._packing import Packed
from ..._solution import Context, History, Solution, Status
from ..._transforms import bounded_jit, constant, select
from ..derivatives.implicit import differentiable_root
from ..derivatives.minimum import differentiable_minimum
from ..goals import targets
from ..inputs.data import views
from ..inputs.data.rows import NO_ROW
from ..inputs.problem import Problem
from ..methods._contract import MINIMUM, RUNNING, first_status
from .covariance import covariance, degrees_of_freedom
from .history import published, without_untaken_step
from .sampled import plateau
from .setup import Setup, Task
from .state import State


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
    bad_row: Array | None
    covariance: Array | None
    start_norm: Array
    noise_level: Array | None
    merit: Array | None
    freedom: Array | None


def solution_of(setup: Setup, state: Packed[State]) -> Solution:
    problem, outline = setup.problem, setup.outline
    places = np.array([outline.label_numbers, outline.first_solvers], np.int32)
    arrays = _report(setup.task, state, places)
    context = Context(
        setup.method.name,
        outline.labels,
        constrained=problem.constraint is not None,
        single_precision=not problem.is_double,
        linear_solvers=outline.linear_solvers,
        could_be_sparse=problem.could_be_sparse,
        has_data=problem.table is not None,
        is_fit=problem.is_fit,
        has_goodness=problem.is_fit,
        has_rtol=problem.least_gain is not None,
        surplus=problem.f.size - problem.x.size,
        finds_noise=problem.finds_noise,
        may_be_plateau=problem.finds_noise and not plateau.is_affordable(problem),
    )
    trees = arrays._replace(
        x=problem.equations.x_tree(arrays.x),
        residual=problem.f.skeleton.fill(arrays.residual),
        aux=problem.equations.signature.aux.fill(arrays.aux),
        # A jitted function that returned NaN would set off the check.
        history=arrays.history if jax.debug_nans.value else published(arrays.history),
    )
    return Solution(*trees[:-7], context, *trees[-7:])


@bounded_jit
def _report(task: Task, packed: Packed[State], places: Array) -> _Report:
    """`places` has, for each stage, the numbers of its label and of its first linear solver."""
    state = packed.unpack()
    problem, x, (label, first_solver) = task.problem, state.best.x, places[:, state.stage]
    found = verdict(constant(task), state) == int(Status.CONVERGED)
    x, mark = differentiable(task, state, x, found)
    # The last word goes to the residual that the user sees.
    residual, aux, norm = _evaluate(problem, x)
    if problem.has_gaps:
        kept = problem.without_gaps(problem.f.pack(residual))
        norm = constant(kept).norm()
        # Or the message would name a row that is left out.
        residual = select(jnp.isfinite(norm), residual, problem.f.unpack(kept))
    if not problem.has_vjp():
        residual, aux = forward_only((residual, aux))
    status = verdict(constant(task), state, norm if problem.has_norm_target else None)
    success = status <= int(Status.NOISE_LEVEL_REACHED)
    if problem.is_fit:  # then the norm is a result too, and has a derivative
        scaled = only_if(success, problem.without_gaps(problem.f.pack(residual))) / (
            unit := usable_unit(norm)
        )
        norm = jnp.where(jnp.isfinite(norm), unit * jnp.sqrt(scaled @ scaled), norm)
        norm = marked(only_if(success, norm), mark)
    errors: Any = task.covariance and covariance(problem, x, success, task.covariance == "absolute")
    is_counted = problem.has_gaps or problem.fixed() is not None
    moves_residual, moves_aux = problem.equations.moved_by()
    return _Report(
        x=marked(problem.x.unpack(x), mark),
        success=success,
        status=status,
        residual=[
            marked(a, mark) if m else a for a, m in zip(residual, moves_residual, strict=True)
        ],
        residual_norm=norm,
        steps=state.steps,
        passes=state.passes,
        stage=label,
        aux=[marked(a, mark) if moves else a for a, moves in zip(aux, moves_aux, strict=True)],
        history=without_untaken_step(state.history, state.steps),
        loop=first_solver + state.rung,
        bad_row=_bad_row(constant(problem), constant(x), ~success),
        covariance=marked(errors, mark) if task.covariance else None,
        start_norm=state.start_norm,
        noise_level=_noise_level(state, status),
        merit=state.best.merit if problem.is_fit and problem.is_weighted else None,
        freedom=degrees_of_freedom(constant(problem)) if is_counted else None,
    )


def _noise_level(state: State, status: Array) -> Array | None:
    if state.sampling is None or (looks := state.sampling.looks) is None:
        return None
    return jnp.where(status == int(Status.CONVERGED), 0, looks.least)


def differentiable(task: Task, state: State, x: Vector, found: Array) -> tuple[Vector, Any]:
    """x, with the derivative of an answer if it has been `found`; and a mark of failure."""
    if not task.problem.is_fit:
        return differentiable_root(task.problem, x, found, task.derivative)
    is_isolated = found & (state.status == MINIMUM)
    return differentiable_minimum(task.problem, x, is_isolated, task.derivative)


def _evaluate(problem: Problem, x: Vector) -> tuple[list[Array], list[Array], Array]:
    """The residual, aux, and the residual's norm."""
    if problem.is_chunked and not problem.equations.signature.aux.kept:
        residual, norm = _in_chunks(problem.equations, x, constant(problem.table))
        return residual, [], constant(norm)
    residual, aux = problem.equations.evaluate(x)
    return residual, aux, constant(problem.f.pack(residual)).norm()


@jax.custom_jvp
def _in_chunks(whole: Equations, x: Vector, table: Any) -> tuple[list[Array], Array]:
    return table.residual(x)


@_in_chunks.defjvp
def _all_at_once(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """In reverse mode, each chunk would add up a cotangent as large as the data."""
    residual, change = jax.jvp(lambda whole, x: whole.evaluate(x)[0], primals[:2], tangents[:2])
    norm = constant(primals[0].signature.f.pack(residual)).norm()
    return (residual, norm), (change, jnp.zeros_like(norm))


def _bad_row(problem: Problem, x: Vector, has_failed: Array) -> Array | None:
    if problem.table is None:
        return None

    def find(_: Array, needed: Array) -> Array:
        return views.first_bad_row(problem, x * needed.astype(x.dtype))  # see `when`

    return when(has_failed, find, jnp.int32(NO_ROW))


def verdict(task: Task, state: State, norm: Array | None = None) -> Array:
    """The status of the best point, by the `norm` of its residual or else by the loop's record."""
    problem = task.problem
    evaluated = jnp.isfinite(state.start_norm)
    is_unknown = ~evaluated if norm is None else np.False_  # max_passes allowed no evaluation
    norm = state.best.norm if norm is None else norm
    start_norm = jnp.where(evaluated, state.start_norm, norm)
    stopped_by_caller = state.can_go_on(task.limits)
    out_of_steps = stopped_by_caller | (evaluated & (state.steps >= task.limits.steps))
    claimed = state.status == int(Status.CONVERGED)
    is_root = norm <= targets.root_tolerance(problem, start_norm)
    if problem.uses_default_rule:  # two evaluations at rounding level differ
        is_root = claimed
    if problem.is_fit:
        is_root = state.status <= MINIMUM
    invalid_start = ~evaluated & (state.status == int(Status.NONFINITE))
    return first_status(
        (invalid_start | ~(jnp.isfinite(norm) | is_unknown), Status.NONFINITE),
        (is_root & ~is_unknown, Status.CONVERGED),
        (norm <= targets.noise_target(problem), Status.NOISE_LEVEL_REACHED),
        (claimed, Status.STALLED),
        ((state.status == RUNNING) & out_of_steps, Status.MAX_STEPS),
        (state.status == RUNNING, Status.MAX_PASSES),
        otherwise=state.status,
    )
