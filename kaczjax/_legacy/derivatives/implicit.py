"""Implicit differentiation of a root. It knows nothing of how the root was found.

F(x(p), p) = 0 gives J dx = -F_p dp, so dx = -J^+ F_p dp. The rule below is written in terms of
the root itself and of `lax.custom_linear_solve`, so JAX can transpose it and differentiate it
again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._derivatives.failures import failure_mark, only_if
from ..._derivatives.missing_rules import forward_only
from ..._derivatives.rules import Values, moving, with_lasting_rule
from ..._inputs.constraints import Box
from ..._linear.linearization import Linearization
from ..._linear.maps import LinearMap
from ..._linear.vector import Vector
from ..._shards import axes_of, varying_like
from ..._transforms import bounded_jit, constant, is_traced, select
from ..inputs.problem import Problem
from ..linear.pseudoinverse import (
    Inversion,
    LinearSettings,
    apply_inverse,
    apply_pseudoinverse,
    choose_scaling,
    is_regular,
)
from ..linear.refinement import THREE_DIGITS, System, prepare


class _Root(NamedTuple):
    """All that carries no tangent."""

    problem: Problem
    x: Vector
    found: Array
    settings: LinearSettings


def differentiable_root(
    problem: Problem, x: Vector, found: Array, settings: LinearSettings
) -> tuple[Vector, Any]:
    """x, with the derivative of a root if `found` and none if not; and a mark of failure."""
    if not is_traced(problem):
        return x, None
    leaves = jax.tree.leaves(_varying(problem))
    root = constant(_Root(problem, *varying_like((x, found, settings), x)))
    return _protected_root(leaves, root), failure_mark(leaves, root.found, x.dtype)


def _varying(problem: Problem) -> Any:
    """What the root depends on. Bounds can decide which root is found only in a wide system."""
    is_inert = isinstance(problem.constraint, Box) and problem.f.size >= problem.x.size
    return problem.equations, None if is_inert else problem.constraint


@jax.custom_jvp
def _root(leaves: list[Any], root: _Root) -> Vector:
    return root.x


_protected_root = with_lasting_rule(_root)


def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    leaves, root = primals
    x, changes = _protected_root(leaves, root), moving(tangents[0])
    return x, _tangent(root, leaves, changes, x) if changes else x.zeros()


_root.defjvp(_root_jvp, symbolic_zeros=True)


@bounded_jit
def _tangent(root: _Root, leaves: list[Any], tangents: Values, x: Vector) -> Vector:
    problem, found = root.problem, root.found
    structure: Any = jax.tree.structure(_varying(problem))

    # Where no root was found F_p may be NaN, and NaN times a zero cotangent would spoil the other
    # members of a batch. So derivatives pass a gate on their way in. Under vmap that copies a
    # shared parameter for every member, which only small ones are worth.
    small = 1024 + 16 * (problem.x.size + problem.f.size)

    def gate(value: Array, otherwise: Any) -> Array:
        is_worth = value.size <= small and axes_of(found) <= axes_of(value)
        return jnp.where(found, value, otherwise) if is_worth else value

    gated = {index: gate(tangent, 0) for index, tangent in tangents.items()}
    values = {index: gate(jnp.asarray(leaves[index]), constant(leaves[index])) for index in gated}
    x = only_if(found, x)

    def parts(values: Values) -> Any:
        return structure.unflatten([values.get(index, leaf) for index, leaf in enumerate(leaves)])

    def along(residual: Callable, fixed: Callable, y: Vector, square: bool, chosen: Any) -> Vector:
        """dy such that residual(y, values) stays zero; or zero, unless `chosen`."""
        point = Linearization(lambda y: residual(y, values), y, problem.primitives)
        frozen = Linearization(fixed, constant(y), problem.primitives)
        usable = found if square else found & ~_is_singular(frozen, values, residual)
        push = jax.jvp(lambda values: residual(y, values), (values,), (gated,))[1]
        b = push.map(lambda rows: jnp.where(found & chosen, -rows, 0))
        solve = _solve_square if square else _solve_least_squares
        dy = solve(root, point.as_differentiable_map(), frozen, b, usable & chosen)
        dy = dy.map(lambda entry: jnp.where(found, entry, 0))
        return dy if point.has_vjp else forward_only(dy)

    def freely(chosen: Any) -> Vector:
        def residual(y: Vector, values: Values) -> Vector:
            return parts(values)[0](y)

        return along(residual, problem.equations, x, problem.is_square, chosen)

    constraint = _varying(problem)[1]
    if constraint is None or not problem.has_vjp():
        return freely(True)
    outward = constraint.outward(root.x)

    def on_the_face(chosen: Any) -> Vector:
        """A root that the set holds in place is P(y), for a free y a hair outside the set."""

        def placed(y: Vector, values: Values) -> Vector:
            return parts(values)[1].project(y)

        def residual(y: Vector, values: Values) -> Vector:
            return parts(values)[0](placed(y, values))

        def fixed(y: Vector) -> Vector:
            return problem.equations(problem.project(y))

        dy = along(residual, fixed, x + outward, False, chosen)
        dx = jax.jvp(placed, (x + outward, values), (dy, gated))[1]
        return select(found & chosen, dx, dx.zeros())

    if problem.f.size < problem.x.size:
        return on_the_face(True)
    # The set has a say only if x touches its edge, and the equations alone do not fix x.
    touches = found & outward.map(lambda entry: entry != 0).any()
    jacobian = _jacobian(problem, Linearization(problem.equations, root.x, problem.primitives))
    policy = problem.policy(least_squares=not problem.is_square)
    held = touches & ~is_regular(jacobian, abs(root.x), policy, root.settings, touches)
    return freely(~held) + on_the_face(held)


def _jacobian(problem: Problem, point: Linearization) -> LinearMap:
    J = point.as_map(problem.approximate_inverse(point.x))
    return problem.formed(replace(J, longest=problem.inner_rows))


def _within_budget(root: _Root, point: Linearization) -> Any:
    return not root.problem.is_small or point.as_map().matrix_passes <= root.settings.max_passes


def _solve_square(root: _Root, J: LinearMap, at: Linearization, b: Vector, allowed: Any) -> Vector:
    problem, allowed = root.problem, allowed & _within_budget(root, at)
    policy = problem.policy(least_squares=False)
    system = prepare(_jacobian(problem, at), abs(at.x), policy, allowed)
    if problem.is_fit and not problem.is_small:
        # A singular Hessian has b in its range, and is blurred by the gradient that is left.
        rows, columns = system.scaling
        test = system.solve(rows.noise(1) / rows, THREE_DIGITS, root.settings.max_passes, allowed)
        allowed &= test.success & ((test.solution / columns).max_abs() < problem.eps ** (-2 / 3))
    return apply_inverse(J, Inversion(system, root.settings, allowed), b)


def _solve_least_squares(
    root: _Root, J: LinearMap, at: Linearization, b: Vector, allowed: Any
) -> Vector:
    if not at.has_vjp:
        raise TypeError(
            "The derivative of a system that is not square needs the vjp of F, but F has no "
            "reverse-mode rule (does it use lax.while_loop?)."
        )
    problem, allowed = root.problem, allowed & _within_budget(root, at)
    jacobian, policy = problem.formed(at.as_map()), problem.policy(least_squares=True)
    scaling, solvable = choose_scaling(jacobian, abs(at.x), policy, root.settings, allowed)
    inversion = Inversion(System.of(jacobian, scaling, policy), root.settings, allowed & solvable)
    return apply_pseudoinverse(J, inversion, b)


def _is_singular(point: Linearization, values: Values, residual: Any) -> Array:
    """Whether the parameters move a row that x cannot, while an unknown has no effect at all.

    The pseudoinverse would quietly give zero there, as for x^3 = p at p = 0.
    """
    if not point.has_vjp:
        return jnp.array(False)
    x = point.x
    dead_rows = point.jvp(x.noise(0)).map(lambda rows: rows == 0)
    dead_columns = point.vjp(point.f.noise(0)).map(lambda columns: columns == 0)
    by_parameters: Any = Linearization(
        lambda values: residual(x, values), constant(values), point.primitives
    )
    felt = by_parameters.vjp(point.f.noise(1).masked(dead_rows))
    moved = functools.reduce(jnp.logical_or, [jnp.any(v != 0) for v in jax.tree.leaves(felt)])
    return constant(moved & dead_columns.any())
