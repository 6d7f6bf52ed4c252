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
import numpy as np
from jax import Array

from .._control import not_before, when
from .._inputs.constraints import Box
from .._inputs.system import System
from .._linear.differences import hair
from .._linear.inversion import Inversion, invert
from .._linear.linearization import Linearization
from .._linear.maps import LinearMap
from .._linear.pseudoinverse import apply_inverse, apply_pseudoinverse
from .._linear.refinement import Accuracy, Policy
from .._linear.vector import Vector, ratio
from .._shards import axes_of, varying_like
from .._transforms import bounded_jit, constant, is_traced, select
from .failures import failure_mark, only_if
from .iteration import free_motion
from .missing_rules import forward_only
from .rules import Values, moving, with_lasting_rule


class _Root(NamedTuple):
    """All that carries no tangent."""

    system: System
    x: Vector
    found: Array
    accuracy: Accuracy


def differentiable_root(
    system: System, x: Vector, found: Array, accuracy: Accuracy
) -> tuple[Vector, Any]:
    """x, with the derivative of a root if `found` and none if not; and a mark of failure."""
    if not is_traced(system):
        return x, None
    root, parts = constant(_Root(system, *varying_like((x, found, accuracy), x))), _varying(system)
    mark = failure_mark(jax.tree.leaves(parts._replace(start=None)), root.found, x.dtype)
    return _protected_root(jax.tree.leaves(parts), root), mark


class _Varying(NamedTuple):
    """What the root depends on."""

    equations: Any
    constraint: Any  # bounds can decide which root is found only in a wide system
    start: Any  # and x0 only in an iteration


def _varying(system: System) -> _Varying:
    is_inert = isinstance(system.constraint, Box) and system.f.size >= system.x.size
    start = system.start if system.is_iteration else None
    return _Varying(system.equations, None if is_inert else system.constraint, start)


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
    system, found = root.system, root.found
    structure: Any = jax.tree.structure(_varying(system))

    # Where no root was found F_p may be NaN, and NaN times a zero cotangent would spoil the other
    # members of a batch. So derivatives pass a gate on their way in. Under vmap that copies a
    # shared parameter for every member, which only small ones are worth.
    small = 1024 + 16 * (system.x.size + system.f.size)

    def gate(value: Array, otherwise: Any) -> Array:
        is_worth = value.size <= small and axes_of(found) <= axes_of(value)
        return jnp.where(found, value, otherwise) if is_worth else value

    changes = {index: gate(tangent, 0) for index, tangent in tangents.items()}
    values = {index: gate(jnp.asarray(leaves[index]), constant(leaves[index])) for index in changes}
    x = only_if(found, x)

    def parts(values: Values) -> _Varying:
        return structure.unflatten([values.get(index, leaf) for index, leaf in enumerate(leaves)])

    def freely(chosen: Any) -> Vector:
        motion = _Motion(root, lambda y, values: parts(values).equations(y), x, values, changes)
        if not system.is_square:
            return motion.least_squares(system.equations, chosen)
        return motion.square(lambda values: system.x.pack(parts(values).start), chosen)

    constraint = _varying(system).constraint
    if constraint is None or not system.has_vjp():
        return freely(np.True_)
    outward = constraint.outward(root.x)

    def on_the_face(chosen: Any) -> Vector:
        """A root that the set holds in place is P(y), for a free y a hair outside the set."""

        def placed(y: Vector, values: Values) -> Vector:
            return parts(values).constraint.project(y)

        def residual(y: Vector, values: Values) -> Vector:
            return parts(values).equations(placed(y, values))

        motion = _Motion(root, residual, x + outward, values, changes)
        dy = motion.least_squares(lambda y: system.equations(system.project(y)), chosen)
        dx = jax.jvp(placed, (x + outward, values), (dy, changes))[1]
        return select(found & chosen, dx, dx.zeros())

    if system.f.size < system.x.size:
        return on_the_face(np.True_)
    # The set has a say only if x touches its edge, and the equations alone do not fix x.
    touches = found & outward.map(lambda entry: entry != 0).any()
    at = Linearization(system.equations, root.x, system.primitives)
    held = touches & ~inversion_at(system, at, root.accuracy, touches).rank.is_full
    return freely(~held) + on_the_face(held)


def inversion_at(system: System, at: Linearization, accuracy: Accuracy, wanted: Any) -> Inversion:
    J: LinearMap = at.as_map(system.approximate_inverse(at.x))
    if system.is_small:
        J, wanted = J.formed(), wanted & (J.matrix_passes <= accuracy.max_passes)
    blur: Any = system.eps
    if system.is_iteration:  # G' - I has the rounding of G', and x is as far off as f says
        size = J.terms(at.x.ones(), wanted)[0].max()
        blur = (blur + ratio(at.f.max_abs(), at.x.max_abs())) * (1 + ratio(1, size))
    policy = Policy(accuracy, system.eps, blur, system.structure, system.may_form_as_last_resort)
    return invert(J, abs(at.x), policy, wanted, system.is_iteration)


class _Motion(NamedTuple):
    """The dy for which residual(y, values) stays zero as the values change, if `chosen`."""

    root: _Root
    residual: Callable[[Vector, Values], Vector]
    y: Vector
    values: Values
    changes: Values

    def square(self, start: Callable[[Values], Vector], chosen: Any) -> Vector:
        system, _, found, accuracy = self.root
        at = Linearization(system.equations, self.root.x, system.primitives)
        inversion = inversion_at(system, at, accuracy, found & chosen)
        is_singular = inversion.rank.is_clear & ~inversion.rank.is_full
        if not system.is_iteration:
            keeps_roots = when(
                is_singular, lambda _, go: self._keeps_roots(inversion, go), np.False_
            )
            if sum(change.size for change in self.changes.values()) == 1:  # so that was the change
                inversion = inversion.only_if(~is_singular | keeps_roots)
            return self._solve(lambda J, b: apply_inverse(J, inversion, b, keeps_roots), chosen)

        def solve(J: LinearMap, b: Vector) -> Vector:
            # A NaN in reverse mode must reach x0 too.
            dx0 = jax.jvp(start, (self.values,), (self.changes,))[1]
            b += 0 * select(is_singular, dx0, dx0.zeros())
            free = free_motion(
                start, self.residual, self.values, self.changes, at.as_map(), inversion
            )
            # That has no derivative of its own.
            mark = failure_mark(list(self.values.values()), ~is_singular, b.dtype)
            return apply_inverse(J, inversion, b) + (1 - mark) * free

        return self._solve(solve, chosen)

    def least_squares(self, fixed: Callable[[Vector], Vector], chosen: Any) -> Vector:
        system, _, found, accuracy = self.root
        at = Linearization(fixed, constant(self.y), system.primitives)
        if not at.has_vjp:
            raise TypeError(
                "The derivative of a system that is not square needs the vjp of F, but F has no "
                "reverse-mode rule (does it use lax.while_loop?)."
            )
        plain = replace(system, structure=None, preconditioner=None, is_iteration=False)
        inversion = inversion_at(plain, at, accuracy, found & chosen & ~self._is_stuck(at))
        return self._solve(lambda J, b: apply_pseudoinverse(J, inversion, b), chosen)

    def _solve(self, solve: Callable[[LinearMap, Vector], Vector], chosen: Any) -> Vector:
        system, _, found, _ = self.root
        point = Linearization(lambda y: self.residual(y, self.values), self.y, system.primitives)
        push = jax.jvp(functools.partial(self.residual, self.y), (self.values,), (self.changes,))[1]
        b = push.map(lambda rows: jnp.where(found & chosen, -rows, 0))
        dy = solve(point.as_differentiable_map(), b).map(lambda entry: jnp.where(found, entry, 0))
        return dy if point.has_vjp else forward_only(dy)

    def _keeps_roots(self, inversion: Inversion, wanted: Any) -> Any:
        """Whether J can undo a random change of the values. F may have no jvp by them."""

        def moved(seed: int, value: Array) -> Array:
            return value + hair(Vector((value.real,)), seed).leaves[0].astype(value.dtype)

        y, values = not_before(wanted, constant((self.y, self.values)))[1]
        later = {index: moved(index, value) for index, value in values.items()}
        change = self.residual(y, later) - self.residual(y, values)
        return inversion.solve(constant(change), wanted).is_consistent

    def _is_stuck(self, at: Linearization) -> Array:
        """Whether the parameters move a row that x cannot, while an unknown has no effect at all.

        The pseudoinverse would quietly give zero there, as for x^3 = p at p = 0.
        """
        dead_rows = at.jvp(at.x.noise(0)).map(lambda rows: rows == 0)
        dead_columns = at.vjp(at.f.noise(0)).map(lambda columns: columns == 0)
        residual: Any = functools.partial(self.residual, at.x)
        by_parameters = Linearization(residual, constant(self.values), at.primitives)
        felt = by_parameters.vjp(at.f.noise(1).masked(dead_rows))
        moved = functools.reduce(jnp.logical_or, [jnp.any(v != 0) for v in jax.tree.leaves(felt)])
        return constant(moved & dead_columns.any())
