"""Turn the state of a run into a `Solution`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._derivatives.failures import marked
from .._derivatives.implicit import differentiable_root
from .._derivatives.missing_rules import forward_only
from .._linear.vector import Vector
from .._packing import Packed
from .._solution import Context, History, Solution, Status
from .._stopping import targets
from .._transforms import bounded_jit, constant, lookup
from ..methods._contract import first_status
from .history import published, without_untaken_step
from .setup import Request, Setup
from .state import State


class _Report(NamedTuple):
    """The arrays of a `Solution`, under its names."""

    x: Any
    success: Array
    status: Array
    residual: Any
    residual_norm: Array
    steps: Array
    passes: Array
    stage: Array
    aux: Any
    history: History | None
    loop: Array
    start_norm: Array


def solution_of(setup: Setup, state: Packed[State]) -> Solution:
    system, outline = setup.system, setup.outline
    labels = tuple(dict.fromkeys(outline.labels))
    places = np.array([list(map(labels.index, outline.labels)), outline.offsets], np.int32)
    arrays = _report(setup.request, state, places)
    context = Context(
        setup.method.name,
        labels,
        constrained=system.constraint is not None,
        single_precision=not system.is_double,
        linear_solvers=sum(outline.solvers, ()),
        could_be_sparse=system.could_be_sparse,
        surplus=system.f.size - system.x.size,
    )
    trees: list[Any]
    *trees, loop, start_norm = arrays._replace(
        x=system.equations.x_tree(arrays.x),
        residual=system.f.skeleton.fill(arrays.residual),
        aux=system.equations.signature.aux.fill(arrays.aux),
        # A jitted function that returned NaN would set off the check.
        history=arrays.history if jax.debug_nans.value else published(arrays.history),
    )
    return Solution(*trees, _context=context, _loop=loop, _start_norm=start_norm)  # type: ignore[misc]


@bounded_jit
def _report(request: Request, packed: Packed[State], places: Array) -> _Report:
    """`places` has, for each stage, the numbers of its label and of its first linear solver."""
    state, system = packed.unpack(), request.system
    label, first_solver = lookup(places.T, state.stage)
    x, mark = differentiable(request, state, state.best)
    residual, aux = system.equations.evaluate(x)
    norm = constant(system.f.pack(residual)).norm()
    if not system.has_vjp():
        residual, aux = forward_only((residual, aux))
    status = _verdict(constant(request), state, norm)
    moves_residual, moves_aux = system.equations.moved_by()

    def with_marks(arrays: list[Array], moves: tuple[bool, ...]) -> list[Array]:
        return [marked(a, mark) if moved else a for a, moved in zip(arrays, moves, strict=True)]

    return _Report(
        x=marked(system.x.unpack(x), mark),
        success=status <= int(Status.NOISE_LEVEL_REACHED),
        status=status,
        residual=with_marks(residual, moves_residual),
        residual_norm=norm,
        steps=state.steps,
        passes=state.passes,
        stage=label,
        aux=with_marks(aux, moves_aux),
        history=without_untaken_step(state.history, state.steps),
        loop=first_solver + state.linear.index,
        start_norm=state.start_norm,
    )


def differentiable(request: Request, state: State, x: Vector) -> tuple[Vector, Any]:
    """x, with the derivative of a root if the run has found one; and a mark of failure."""
    found = state.status == int(Status.CONVERGED)
    if request.tolerances is not None:  # which bisection does not look at
        found &= state.norm <= targets.root_target(
            request.system, *constant((request.tolerances, state.start_norm))
        )
    return differentiable_root(request.system, x, found, request.derivative)


def _verdict(request: Request, state: State, norm: Array) -> Array:
    """The status of the best point. The last word goes to the `norm` that the user sees."""
    system, is_evaluated = request.system, jnp.isfinite(state.start_norm)
    is_claimed = is_root = state.status == int(Status.CONVERGED)
    if request.tolerances is not None:
        start_norm = jnp.where(is_evaluated, state.start_norm, norm)
        is_root = norm <= targets.root_target(system, request.tolerances, start_norm)
    is_invalid = ~is_evaluated & (state.status == int(Status.NONFINITE))
    is_out_of_passes = (state.passes >= request.limits.passes) & (
        (state.steps < request.limits.steps) | state.is_refining | ~is_evaluated
    )
    return first_status(
        (is_invalid | ~jnp.isfinite(norm), Status.NONFINITE),
        (is_root, Status.CONVERGED),
        (norm <= targets.noise_target(system), Status.NOISE_LEVEL_REACHED),
        (is_claimed | (state.status == int(Status.NOISE_LEVEL_REACHED)), Status.STALLED),
        (state.has_ended, state.status),
        (is_out_of_passes, Status.MAX_PASSES),
        otherwise=int(Status.MAX_STEPS),
    )
