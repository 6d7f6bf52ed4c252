"""Implicit differentiation of a root. It knows nothing of how the root was found.

F(x(p), p) = 0 gives J dx = -F_p dp, so dx = -J^+ F_p dp. The rule below is written in terms of
the root itself and of `lax.custom_linear_solve`, so JAX can transpose it and differentiate it
again.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ._inputs.constraints import Box, Projection
from ._inputs.problem import Problem
from ._linear.linearization import Linearization
from ._linear.vector import Vector
from ._pseudoinverse import LinearSettings, apply_pseudoinverse
from ._transforms import constant, is_traced


def differentiable_root(
    problem: Problem, x: Vector, found: Array, settings: LinearSettings
) -> Vector:
    """x, with the derivative of a root of the problem if `found`, and NaN for one if not."""
    if not is_traced(problem):
        return x
    varying = (problem.equations, problem.constraint if _shapes_root(problem) else None)
    leaves, structure = jax.tree.flatten(varying)
    return _root(structure, leaves, constant((problem, x, found, settings)))


def _shapes_root(problem: Problem) -> bool:
    """Whether the constraint can help to decide which root is found."""
    if isinstance(problem.constraint, Box):
        return problem.f.size < problem.x.size
    return isinstance(problem.constraint, Projection) and problem.preconditioner is None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(structure: Any, leaves: list[Any], fixed: tuple) -> Vector:
    return fixed[1]


def _root_jvp(structure: Any, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    leaves, fixed = primals
    problem, _, found, settings = fixed
    x = _root(structure, leaves, fixed)
    moving = {
        index: tangent
        for index, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    }
    if not moving:
        return x, x.zeros()
    return x, _tangent(structure, leaves, moving, problem, x, found, settings)


_root.defjvp(_root_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=0)
def _tangent(
    structure: Any,
    leaves: list[Any],
    tangents: dict[int, Array],
    problem: Problem,
    x: Vector,
    found: Array,
    settings: LinearSettings,
) -> Vector:
    def parts(values: dict[int, Array]) -> Any:
        return structure.unflatten([values.get(index, leaf) for index, leaf in enumerate(leaves)])

    def placed(y: Vector, values: dict[int, Array]) -> Vector:
        """A constrained root is P(y) for a free y, which keeps dx along the set."""
        constraint = parts(values)[1]
        return y if constraint is None else constraint.project(y)

    def residual(y: Vector, values: dict[int, Array]) -> Vector:
        return parts(values)[0](placed(y, values))

    values = {index: jnp.asarray(leaves[index]) for index in tangents}
    point = Linearization(lambda y: residual(y, values), x, problem.primitives)
    is_square = problem.is_square and not _shapes_root(problem)

    def push(tangents: dict[int, Array]) -> Vector:
        return jax.jvp(lambda values: residual(x, values), (values,), (tangents,))[1]

    if not is_square:
        found &= ~_is_singular(point, values, residual)

    # Where no root was found F_p may be NaN, and NaN times a zero cotangent would spoil the other
    # members of a batch. So a mix of the tangents stands in for F_p dp: the solve turns it into
    # NaN unless it is zero. Under vmap the gate copies a shared parameter for every member, which
    # only small ones are worth.
    small = 1024 + 16 * (problem.x.size + problem.f.size)
    gated = {i: jnp.where(found, t, 0) if t.size <= small else t for i, t in tangents.items()}
    stand_in = sum((_mix(tangent).astype(x.dtype) for tangent in tangents.values()), start=0.0)
    b = push(gated).map(lambda rows: jnp.where(found, -rows, stand_in))

    dy = apply_pseudoinverse(problem, point, b, is_square, found, settings)
    return jax.jvp(placed, (x, values), (dy, gated))[1]


def _mix(tangent: Array) -> Array:
    """A linear function that is zero only by coincidence."""
    parts = Vector((tangent.real, tangent.imag) if jnp.iscomplexobj(tangent) else (tangent,))
    return parts.noise(0) @ parts


def _is_singular(point: Linearization, values: dict[int, Array], residual: Any) -> Array:
    """Whether the parameters move a row that x cannot, while an unknown has no effect at all.

    The pseudoinverse would quietly give zero there, as for x^3 = p at p = 0.
    """
    x, values = constant((point.x, values))
    if not point.has_vjp:
        return jnp.array(False)
    dead_rows = constant(point.jvp(x.noise(0))).map(lambda rows: rows == 0)
    dead_columns = constant(point.vjp(point.f.noise(0))).map(lambda columns: columns == 0)
    by_parameters = Linearization(
        lambda values: residual(x, values),
        values,
        point.primitives,
    )
    felt = by_parameters.vjp(point.f.noise(1).masked(dead_rows))
    moved = functools.reduce(jnp.logical_or, [jnp.any(v != 0) for v in jax.tree.leaves(felt)])
    return constant(moved & dead_columns.any())
