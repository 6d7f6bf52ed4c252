"""J^+ b as a linear operation that JAX can transpose and differentiate. NaN if it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._inputs.problem import Problem
from ._linear import dense, krylov
from ._linear.linearization import SCALING_PROBES, UNEVEN, Linearization, balancing_weights
from ._linear.vector import Operator, Vector, usable_unit
from ._transforms import select

_MOST_ROUNDS = 8
_LOOSEST = 1e-2  # no residual above this share of |b| is put down to rounding


class LinearSettings(NamedTuple):
    rtol: Array
    max_passes: Array


class _Map(NamedTuple):
    """A linear map with its transpose, and a preconditioner with its own."""

    apply: Operator
    transpose: Operator | None
    domain: Vector
    inverse: Operator | None = None


def apply_pseudoinverse(
    problem: Problem,
    point: Linearization,
    b: Vector,
    is_square: bool,
    allowed: Array,
    settings: LinearSettings,
) -> Vector:
    """J^+ b. Unless b is zero, it is NaN if not `allowed` or if the solve fails its check."""
    inverse = None if problem.preconditioner is None else problem.approximate_inverse(point.x)
    small = problem.is_small()
    vjp = point.vjp if point.has_vjp or not (small or is_square) else None
    forward = _Map(point.jvp, vjp, point.x, inverse)
    backward = _Map(point.vjp, point.jvp, point.f, inverse and _transposed(inverse, point.f))

    def solver(transposed: bool) -> Operator:
        def attempt(rhs: Vector, wanted: Array) -> tuple[Vector, Array]:
            linear = backward if transposed else forward
            if not small and is_square and inverse is None:
                return _iterate_balanced(point, rhs, transposed, wanted, settings, problem.eps)
            if not small:
                return _iterate(linear, rhs, is_square, wanted, settings, problem.eps)
            matrix = point.matrix().T if transposed else point.matrix()
            solution, solved = _factor(matrix, rhs.ravel(), is_square)
            return linear.domain.unravel(solution), solved & (
                point.matrix_passes <= settings.max_passes
            )

        return lambda rhs: _guarded(attempt, rhs, allowed)

    if is_square:
        transposable = point.has_vjp
        return lax.custom_linear_solve(
            point.jvp,
            b,
            lambda _, rhs: solver(False)(rhs),
            (lambda _, rhs: solver(True)(rhs)) if transposable else None,
        )
    # Transposition needs every right-hand side to depend on b.
    nothing = jnp.where(False, b.sum(), 0)
    zero = point.x.map(lambda entry: jnp.full_like(entry, nothing))
    if problem.f.size >= problem.x.size:
        return _saddle(point.jvp, point.vjp, solver(False), solver(True), b, zero)[1]
    return _saddle(point.vjp, point.jvp, solver(True), solver(False), zero, b)[0]


def _saddle(
    A: Operator, At: Operator, A_plus: Operator, At_plus: Operator, top: Vector, bottom: Vector
) -> tuple[Vector, Vector]:
    """Solve r + A y = top and A^T r = bottom, for a tall A.

    Then y = A^+ top if bottom is zero, and r = (A^T)^+ bottom if top is. The system is square and
    symmetric, so its implicit derivative is that of the pseudoinverse.
    """

    def apply(pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        r, y = pair
        return r + A(y), At(r)

    def solve(_: Any, rhs: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        top, bottom = rhs
        y = A_plus(top - At_plus(bottom))
        unchanged = ~abs(y).map(lambda size: size != 0).any()
        return select(unchanged, top, top - A(y)), y

    return lax.custom_linear_solve(apply, (top, bottom), solve, symmetric=True)


def _transposed(operator: Operator, domain: Vector) -> Operator:
    return lambda u: jax.linear_transpose(operator, domain)(u)[0]


def _guarded(
    attempt: Callable[[Vector, Array], tuple[Vector, Array]], b: Vector, allowed: Array
) -> Vector:
    size = b.max_abs()
    is_zero = ~b.map(lambda rows: rows != 0).any()
    unit = usable_unit(size)
    solution, solved = attempt(b / unit, allowed & ~is_zero)
    return solution.map(
        lambda entry: jnp.where(is_zero, 0, jnp.where(allowed & solved, unit * entry, jnp.nan))
    )


def _factor(matrix: Array, b: Array, is_square: bool) -> tuple[Array, Array]:
    if is_square:
        return dense.solve_square(matrix, b)
    # Scaling the shorter side leaves a pseudoinverse of full rank as it is, and keeps a badly
    # scaled one from losing rank. Where the rank is deficient anyway, it would change it.
    m, n = matrix.shape
    rows = dense.reciprocal_sizes(matrix, 1) if m < n else jnp.ones(m, b.dtype)
    columns = dense.reciprocal_sizes(matrix, 0) if m >= n else jnp.ones(n, b.dtype)
    full_rank = jnp.linalg.matrix_rank(rows[:, None] * matrix * columns[None]) == min(m, n)
    rows, columns = jnp.where(full_rank, rows, 1), jnp.where(full_rank, columns, 1)
    solution = columns * dense.least_squares(rows[:, None] * matrix * columns[None], rows * b)[0]
    return solution, jnp.isfinite(solution).all()


def _iterate_balanced(
    point: Linearization,
    b: Vector,
    transposed: bool,
    wanted: Array,
    settings: LinearSettings,
    eps: float,
) -> tuple[Vector, Array]:
    """Solve with W J for a square J. Otherwise the check would be blind to its small rows."""
    unit = usable_unit(point.jvp(point.x.noise(0)).max_abs())
    weights, unevenness = balancing_weights(point, unit)
    weights = weights.map(lambda weight: jnp.where(unevenness > UNEVEN, weight, 1))
    settings = settings._replace(max_passes=settings.max_passes - 1 - SCALING_PROBES)

    def jvp(v: Vector) -> Vector:
        return weights * point.jvp(v)

    def vjp(u: Vector) -> Vector:
        return point.vjp(weights * u)

    if transposed:
        solution, solved = _iterate(_Map(vjp, jvp, point.f), b, True, wanted, settings, eps)
        return weights * solution, solved
    size = usable_unit((weights * b).max_abs())
    linear = _Map(jvp, vjp if point.has_vjp else None, point.x)
    solution, solved = _iterate(linear, weights * b / size, True, wanted, settings, eps)
    return size * solution, solved


class _Round(NamedTuple):
    solution: Vector
    residual: Vector
    norm: Array
    passes: Array
    number: Array
    least_squares: Array
    solved: Array
    hopeless: Array


def _iterate(
    linear: _Map, b: Vector, is_square: bool, wanted: Array, settings: LinearSettings, eps: float
) -> tuple[Vector, Array]:
    """Krylov solves, each on the true residual of those before it, until that passes the check."""
    probe = linear.domain.noise(0)
    gain = usable_unit(linear.apply(probe).norm() / probe.norm())  # about |A|
    b_norm = jnp.sqrt(b @ b)
    patience = 4 * krylov.usual_patience(b.size)  # there is no other stage to fall back on

    def right(v: Vector) -> Vector:
        return v / gain if linear.inverse is None else linear.inverse(v)

    def A(v: Vector) -> Vector:
        return linear.apply(right(v))

    def At(u: Vector) -> Vector:
        assert linear.transpose is not None
        return _transposed(right, linear.domain)(linear.transpose(u))

    def refine(last: _Round) -> _Round:
        r = last.residual
        solve = krylov.begin(r, linear.domain.zeros(), is_square)
        tolerance = jnp.maximum(settings.rtol * b_norm / last.norm / 2, eps)
        budget = (settings.max_passes - last.passes - 2) // krylov.PASSES_PER_ITERATION
        until = jnp.where(is_open(last), budget, 0)
        if is_square:
            limit = jnp.where(last.least_squares, 0, until)
            solve = krylov.bicgstab(A, r, solve, tolerance, limit, patience)
        if linear.transpose is not None:
            limit = jnp.where(last.least_squares, until, 0)
            solve = krylov.cgls(A, At, r, solve, tolerance, limit, patience)

        solution = last.solution + right(solve.solution)
        residual = b - linear.apply(solution)
        norm = jnp.sqrt(residual @ residual)
        rounding = jnp.minimum(16 * eps * gain * solution.norm(), _LOOSEST * b_norm)
        solved = norm <= jnp.maximum(settings.rtol * b_norm, rounding)
        if not is_square:  # b may lie outside the range
            gradient = At(residual)
            solved |= jnp.sqrt(gradient @ gradient) <= 64 * eps * b_norm + 4 * rounding
        better, weak = norm <= last.norm, ~(norm < 0.1 * last.norm)
        solution, residual, norm = select(
            better | solved, (solution, residual, norm), (last.solution, r, last.norm)
        )
        return _Round(
            solution,
            residual,
            norm,
            last.passes + 2 + krylov.PASSES_PER_ITERATION * solve.iterations,
            last.number + 1,
            last.least_squares | weak,
            solved,
            (weak & last.least_squares & (last.number > 0)) | ~solve.done,
        )

    def is_open(last: _Round) -> Array:
        return wanted & ~last.solved & ~last.hopeless & (last.number < _MOST_ROUNDS)

    no, count = jnp.array(False), jnp.int32(0)
    first = _Round(linear.domain.zeros(), b, b_norm, count + 1, count, no | (not is_square), no, no)
    last = lax.while_loop(is_open, refine, first)
    return last.solution, last.solved
