"""F(x, parameter) = 0 with one more equation, row . u = level, for the flat u = (x, parameter).

Its Jacobian B = [F_u; row] is square, and regular even at a fold. Since `row` is dense, the sparse
solvers take it and the parameter's column as their border.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import while_loop
from .._inputs.equations import prepare
from .._inputs.layout import Layout, take_arrays
from .._inputs.system import System
from .._inputs.tracing import Traced
from .._linear.maps import LinearMap, Scaling
from .._linear.scaling import balance, reciprocals
from .._linear.solvers.fallbacks import Fallbacks
from .._linear.solvers.interface import Task
from .._linear.solvers.krylov import usual_patience
from .._linear.vector import Vector, split
from ..methods import Method

_UNLIMITED = np.int32(2**30)


def x_arrays(layout: Layout, u: Array) -> list[Array]:
    return layout.unpack(Vector(split(u[:-1], layout.vector_shapes)))


def read_bordered(
    F: Callable[..., Any], args: tuple, plain: System, u0: Array, method: Method
) -> System:
    """`plain` is the system at a fixed parameter. The pattern is looked for near `u0`."""

    def bordered(u: Array, last: tuple[Array, Array], *args: Any) -> Array:
        (row, level), x = last, plain.equations.x_tree(x_arrays(plain.x, u))
        rows = map(jnp.asarray, take_arrays(F(x, u[-1], *args))[0])
        return jnp.append(plain.f.pack(list(rows)).ravel(), jnp.sum(row * u) - level)

    last = [np.ones(u0.shape, u0.dtype), np.ones((), u0.dtype)]
    equations, start = prepare(bordered, u0, args, False, (last, lambda a: a[:2]), extra_order=1)
    signature = equations.signature._replace(eps=plain.eps)
    equations = replace(equations.given(last), signature=signature)
    # Krylov solves are slow near a fold, so they are not worth compiling before factors.
    return method.adapt(System(equations, start)).factoring_at_once()


def with_row(system: System, row: Array, level: Array) -> System:
    function = system.equations.function
    function = Traced(function.program, (*function.parameters[:-2], row, level))
    return replace(system, equations=replace(system.equations, function=function))


def _solvers(system: System) -> Fallbacks:
    """B is regular, so factors need at most one solver to fall back on."""
    solvers = system.accurate_solvers()
    return Fallbacks(solvers[:1]) if system.is_small else solvers


def blank_memo(system: System) -> Any:
    return _solvers(system).blank_memo(system.x.dtype)


def scaling_for(system: System, B: LinearMap, sizes: Array, wanted: Any) -> Scaling:
    """`sizes` are those of the unknowns, or zero."""
    units = Vector((jnp.where(sizes > 0, sizes, 1),))
    if _solvers(system).direct is None:
        return balance(B, units, wanted).scaling
    return Scaling(reciprocals(B, B.terms(units, wanted)[0]), units)


class Solved(NamedTuple):
    solution: Array  # NaN if every solver has failed
    memo: Any


def solve(
    system: System,
    B: LinearMap,
    b: Array,
    scaling: Scaling,
    tolerance: Any,
    memo: Any,
    wanted: Any,
) -> Solved:
    """`tolerance` is the relative residual to reach."""
    solvers, patience = _solvers(system), 4 * usual_patience(len(b))
    task = Task(B, Vector((b,)), scaling, tolerance, _UNLIMITED, patience)

    def attempt(last: tuple[Any, Any, Solved]) -> tuple[Any, Any, Solved]:
        index, is_open, (_, memo) = last
        answer, memo = solvers.solve(task, index, is_open, memo)
        # Rounding keeps the residual of an ill-conditioned solve above its tolerance.
        is_solved = answer.residual2 <= tolerance
        found = Solved(jnp.where(is_solved, answer.solution.ravel(), jnp.nan), memo)
        return index + 1, ~is_solved & (index < solvers.last), found

    first = np.int32(0), wanted, Solved(jnp.nan * b, memo)
    return (attempt(first) if len(solvers) == 1 else while_loop(lambda c: c[1], attempt, first))[2]


def last_unit(like: Array) -> Array:
    return (jax.lax.iota(np.int32, len(like)) == len(like) - 1).astype(like.dtype)
