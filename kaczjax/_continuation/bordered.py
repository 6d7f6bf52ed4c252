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
from .._inputs.problem import Problem
from .._inputs.tracing import Traced
from .._linear.maps import LinearMap, Scaling
from .._linear.scaling import balance, weights_for
from .._linear.solvers.dense import Elimination
from .._linear.solvers.interface import Task
from .._linear.solvers.krylov import usual_patience
from .._linear.solvers.ladder import Ladder, Rung
from .._linear.vector import Vector, split
from ..methods import Method

_UNLIMITED = np.int32(2**30)


def x_arrays(layout: Layout, u: Array) -> list[Array]:
    return layout.unpack(Vector(split(u[:-1], layout.vector_shapes)))


def read_bordered(
    F: Callable[..., Any], args: tuple, plain: Problem, u0: Array, method: Method
) -> Problem:
    """`plain` is the problem at a fixed parameter. The pattern is looked for near `u0`."""

    def bordered(u: Array, last: tuple[Array, Array], *args: Any) -> Array:
        (row, level), x = last, plain.equations.x_tree(x_arrays(plain.x, u))
        rows = map(jnp.asarray, take_arrays(F(x, u[-1], *args))[0])
        return jnp.append(plain.f.pack(list(rows)).ravel(), jnp.sum(row * u) - level)

    last = [np.ones(u0.shape, u0.dtype), np.ones((), u0.dtype)]
    equations, start = prepare(bordered, u0, args, False, (last, lambda arrays: arrays[:2]))
    signature = equations.signature._replace(eps=plain.eps)
    equations = replace(equations.given(last), signature=signature)
    return factoring_at_once(method.adapt(Problem(equations, start, None, None)))


def factoring_at_once(problem: Problem) -> Problem:
    """Krylov solves are slow near a fold, so they are not worth compiling before factors."""
    return replace(problem, structure=problem.structure and replace(problem.structure, cost=None))


def with_row(problem: Problem, row: Array, level: Array) -> Problem:
    function = problem.equations.function
    function = Traced(function.program, (*function.parameters[:-2], row, level))
    return replace(problem, equations=replace(problem.equations, function=function))


def ladder_for(problem: Problem) -> Ladder:
    """Factors if there are any, and one solver to fall back on."""
    if problem.is_small:
        return Ladder([Rung(Elimination())])
    return Ladder(Ladder.for_products(True, problem.has_vjp(), problem.structure, False)[:2])


def blank_rooms(problem: Problem) -> dict[str, Any]:
    zero = Vector(tuple(problem.start)).zeros()
    return ladder_for(problem).init(zero, zero, False)


def scaling_for(problem: Problem, B: LinearMap, sizes: Array, wanted: Any) -> Scaling:
    """`sizes` are those of the unknowns, or zero."""
    units = Vector((jnp.where(sizes > 0, sizes, 1),))
    if ladder_for(problem).factors is None:
        return balance(B, units, wanted).scaling
    return Scaling(weights_for(B, B.terms(units, wanted)[0], 1), units)


class Solved(NamedTuple):
    solution: Array  # NaN if every solver has failed
    rooms: dict[str, Any]  # in which the solvers keep their last factors


def solve(
    problem: Problem,
    B: LinearMap,
    b: Array,
    scaling: Scaling,
    tolerance: Any,
    rooms: Any,
    wanted: Any,
) -> Solved:
    """`tolerance` is the relative residual to reach."""
    ladder, patience = ladder_for(problem), 4 * usual_patience(len(b))
    task = Task(B, Vector((b,)), scaling, tolerance, _UNLIMITED, patience)

    def attempt(last: tuple[Any, Any, Solved]) -> tuple[Any, Any, Solved]:
        rung, is_open, (_, rooms) = last
        answer, rooms = ladder.advance(task, rung, is_open, rooms)
        # Rounding keeps the residual of an ill-conditioned solve above its tolerance.
        is_solved = answer.residual2 <= tolerance
        found = Solved(jnp.where(is_solved, answer.solution.ravel(), jnp.nan), rooms)
        return rung + 1, ~is_solved & (rung < ladder.last), found

    first = np.int32(0), wanted, Solved(jnp.nan * b, rooms)
    return (attempt(first) if len(ladder) == 1 else while_loop(lambda c: c[1], attempt, first))[2]


def last_unit(like: Array) -> Array:
    return (jax.lax.iota(np.int32, len(like)) == len(like) - 1).astype(like.dtype)
