"""J^+ b as a linear operation that JAX can transpose and differentiate. NaN if it fails."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import while_loop
from ..._linear.differentiable import linear_solve
from ..._linear.maps import LinearMap, Scaling
from ..._linear.vector import Operator, Vector, usable_unit
from ..._transforms import select
from .refinement import THREE_DIGITS, ULPS, Policy, System, prepare
from .scaling import balance


class LinearSettings(NamedTuple):
    rtol: Array
    max_passes: Array


class Inversion(NamedTuple):
    """How to solve with a map. Nothing in here may carry a tangent."""

    system: System
    settings: LinearSettings
    allowed: Array  # if not, any right-hand side but zero gives NaN

    def apply(self, b: Vector, transposed: bool = False) -> Vector:
        system = self.system.T if transposed else self.system
        found = system.solve(b, *self.settings, self.allowed)
        return found.solution.map(lambda entry: jnp.where(found.success, entry, jnp.nan))


def apply_inverse(A: LinearMap, inversion: Inversion, b: Vector) -> Vector:
    """A^-1 b. JAX differentiates it through A, of which `inversion` holds a constant copy."""
    backward = functools.partial(inversion.apply, transposed=True) if A.transpose else None
    return linear_solve(A.apply, _tied(b, b), inversion.apply, backward)


def _tied(vector: Vector, b: Vector) -> Vector:
    """The same values. Transposition needs every leaf of a right-hand side to depend on b."""
    nothing = jnp.where(False, b.sum(), 0)
    return vector.map(lambda leaf: leaf + nothing)


def apply_pseudoinverse(A: LinearMap, inversion: Inversion, b: Vector) -> Vector:
    """A^+ b, between the weights of `inversion`."""
    rows, columns = inversion.system.scaling
    weighted = A.scaled(inversion.system.scaling)

    def plus(u: Vector) -> Vector:
        return inversion.apply(u / rows) / columns

    def transposed_plus(v: Vector) -> Vector:
        return inversion.apply(v / columns, transposed=True) / rows

    b, zero = _tied(b, b), _tied(A.domain.zeros(), b)
    frozen = inversion.system.balanced
    if A.image.size > A.domain.size:
        return columns * _saddle(weighted, frozen, plus, transposed_plus, rows * b, zero)[1]
    return columns * _saddle(weighted.T, frozen.T, transposed_plus, plus, zero, rows * b)[0]


def _saddle(
    A: LinearMap,
    frozen: LinearMap,
    A_plus: Operator,
    At_plus: Operator,
    top: Vector,
    bottom: Vector,
) -> tuple[Vector, Vector]:
    """Solve r + A y = top and A^T r = bottom, for a tall A.

    Then y = A^+ top if bottom is zero, and r = (A^T)^+ bottom if top is. The system is square and
    symmetric, so its implicit derivative is that of the pseudoinverse.
    """

    def apply(pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        r, y = pair
        return r + A.apply(y), A.T.apply(r)

    def solve(rhs: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        top, bottom = rhs
        shortest = At_plus(bottom)
        y = A_plus(top - shortest)
        # Written out, r would be top - A y, but that loses the accuracy of `shortest`.
        return select(top.map(lambda rows: rows != 0).any(), top - frozen.apply(y), shortest), y

    return linear_solve(apply, (top, bottom), solve, None, symmetric=True)


def choose_scaling(
    A: LinearMap, sizes: Vector, policy: Policy, settings: LinearSettings, wanted: Array
) -> tuple[Scaling, Array]:
    """Weights under which A can be solved with, and whether there are any.

    Weights change a pseudoinverse, except those on the short side of a map of full rank. So those
    come first, then none, and both sides only if A as it is loses a test problem in rounding.
    Along a change that keeps a root, all three give a true derivative.
    """
    found = balance(A, sizes, wanted)
    is_tall = A.image.size > A.domain.size
    tall, (long, short) = (A, found.scaling) if is_tall else (A.T, found.scaling.T)
    answer = short * short.noise(1)
    b = tall.apply(answer)

    def candidate(number: Array) -> Scaling:
        columns = select(number == 1, short.ones(), short)
        unit = usable_unit(tall.apply(columns * columns.noise(1)).max_abs())
        return Scaling(select(number == 2, long, long.ones() / unit), columns)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, passed = carry
        system = System.of(tall, candidate(number), policy)
        solved = system.solve(b, *settings, ~passed & (number < 3))
        tolerance = jnp.sqrt(jnp.maximum(settings.rtol, ULPS * policy.eps))
        has_full_rank = ((solved.solution - answer) / short).max_abs() <= tolerance
        passed = solved.success & (solved.mismatch <= tolerance) & (has_full_rank | (number > 0))
        return number + jnp.int32(~passed), passed

    first = (jnp.int32(0), found.is_even)
    number, passed = while_loop(lambda carry: ~carry[1] & (carry[0] < 3), attempt, first)
    return candidate(number) if is_tall else candidate(number).T, passed


def is_regular(
    A: LinearMap, sizes: Vector, policy: Policy, how: LinearSettings, wanted: Array
) -> Array:
    """Whether A has independent columns, so that it gives back the answer to a test problem."""
    system = prepare(A, sizes, policy, wanted)
    columns = system.scaling.columns
    solved = system.solve(A.apply(columns * columns.noise(1)), *how, wanted)
    error = (solved.solution / columns - columns.noise(1)).max_abs()
    return solved.success & (error <= THREE_DIGITS)
