"""BiCGStab and CGLS that can pause and resume.

These are our own because lineax's solvers cannot stop on a budget known only at run time, or
resume; `max_passes` and Ctrl-C need both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._control import while_loop
from .._transforms import select
from .maps import LinearMap, transposed
from .vector import Operator, Vector, ratio

PASSES_PER_ITERATION = 2
_GAIN = 0.9**2  # of the squared residual, to count as progress
_DIVERGED = 1e12  # growth of the squared residual


class Krylov(NamedTuple):
    """A solve of A d = b in progress. The two solvers share it, and so its memory."""

    solution: Vector
    residual: Vector
    direction: Vector
    raw_solution: Vector | None  # BiCGStab's own iterate, before smoothing
    raw_residual: Vector | None
    residual2: Array  # relative to |b|^2
    rho: Array
    iterations: Array
    last_gain: Array  # the iteration that last made progress
    mark: Array  # residual2 then
    first_gradient2: Array  # CGLS: |A^T b|^2 / |b|^2
    largest_gain2: Array  # CGLS: the largest |A p|^2 / |p|^2, an estimate of |A|^2
    done: Array


def usual_patience(unknowns: int) -> int:
    """The plateau to sit out. On a grid it lasts about as many iterations as the grid is wide."""
    return 60 + 2 * math.isqrt(unknowns)


def begin(b: Vector, zero: Vector, square: bool) -> Krylov:
    """The state at d = `zero`. It suits BiCGStab only if `square`."""
    one, count = jnp.ones((), b.dtype), jnp.int32(0)
    return Krylov(
        solution=zero,
        residual=b,
        direction=b if square else zero,
        raw_solution=zero if square else None,
        raw_residual=b if square else None,
        residual2=one,
        rho=one,
        iterations=count,
        last_gain=count,
        mark=one,
        first_gradient2=0 * one,
        largest_gain2=0 * one,
        done=jnp.array(False),
    )


def iterate(
    A: LinearMap,
    b: Vector,
    state: Krylov,
    uses_cgls: Array | bool,
    tolerance: ArrayLike,
    until: ArrayLike,
    patience: ArrayLike,
    damping: ArrayLike | None = None,
) -> Krylov:
    """Go on with BiCGStab or CGLS, whichever is asked for and possible. See `solution_of`."""
    if A.preconditioner is not None:  # on the right, so that the residual keeps its meaning
        A = A.after(A.preconditioner, transposed(A.preconditioner, A.image))
    if state.raw_solution is not None:
        state = bicgstab(A.apply, b, state, tolerance, jnp.where(uses_cgls, 0, until), patience)
    if A.transpose is not None and uses_cgls is not False:
        limit = jnp.where(uses_cgls, until, 0)
        state = cgls(A.apply, A.transpose, b, state, tolerance, limit, patience, damping)
    return state


def solution_of(A: LinearMap, state: Krylov) -> Vector:
    return state.solution if A.preconditioner is None else A.preconditioner(state.solution)


def bicgstab(
    A: Operator,
    b: Vector,
    state: Krylov,
    tolerance: ArrayLike,
    until: ArrayLike,
    patience: ArrayLike,
) -> Krylov:
    """Iterate until |b - A d| <= tolerance |b|, stagnation, or iteration number `until`.

    Minimal-residual smoothing makes the residual fall monotonically. Without it a solve that
    stagnates leaves nothing to use, and fewer large systems are solved.
    """
    b2 = b @ b

    def iterate(state: Krylov) -> Krylov:
        r, p, raw = state.raw_residual, state.direction, state.raw_solution
        assert r is not None and raw is not None
        v = A(p)
        alpha = ratio(state.rho * b2, b @ v)
        s = r - alpha * v
        t = A(s)
        omega = ratio(t @ s, t @ t)
        r = s - omega * t
        raw = raw + alpha * p + omega * s
        rho = ratio(b @ r, b2)
        p = r + ratio(rho * alpha, state.rho * omega) * (p - omega * v)

        # The point of least residual on the line through the smoothed and the raw iterate.
        smooth2, raw2, cross = state.residual2 * b2, r @ r, state.residual @ r
        healthy = raw2 <= _DIVERGED * b2
        weight = jnp.clip(ratio(smooth2 - cross, smooth2 - 2 * cross + raw2), -2, 2)
        solution, residual = select(
            healthy,
            (
                (1 - weight) * state.solution + weight * raw,
                (1 - weight) * state.residual + weight * r,
            ),
            (state.solution, state.residual),
        )
        state = state._replace(
            solution=solution,
            residual=residual,
            direction=p,
            raw_solution=raw,
            raw_residual=r,
            rho=rho,
        )
        broken = ~healthy | (alpha == 0) | (omega == 0)
        return _count(state, ratio(residual @ residual, b2), broken, tolerance, patience)

    return while_loop(lambda state: ~state.done & (state.iterations < until), iterate, state)


def cgls(
    A: Operator,
    transpose: Operator,
    b: Vector,
    state: Krylov,
    tolerance: ArrayLike,
    until: ArrayLike,
    patience: ArrayLike,
    damping: ArrayLike | None = None,
) -> Krylov:
    """Iterate towards the shortest d that minimises |b - A d|^2 + mu |d|^2.

    mu is `damping` times |A^T b|^2 / |b|^2, so `damping` has no units. Stops as `bicgstab` does,
    and also at the minimum.
    """
    b2 = b @ b
    flat = (16 * float(jnp.finfo(b.dtype).eps)) ** 2

    def iterate(state: Krylov) -> Krylov:
        first = state.iterations == 0
        gradient = transpose(state.residual)
        if damping is not None:
            gradient = gradient - damping * state.first_gradient2 * state.solution
        gradient2 = ratio(gradient @ gradient, b2)
        first_gradient2 = jnp.where(first, gradient2, state.first_gradient2)
        p = gradient + jnp.where(first, 0, ratio(gradient2, state.rho)) * state.direction
        length = jnp.sqrt(p @ p)
        q = A(p) * ratio(1, length)  # or |q|^2 would grow as the fourth power of A
        curvature = q @ q
        largest_gain2 = jnp.maximum(state.largest_gain2, curvature)
        # Iterating on a gradient of pure rounding error would diverge.
        minimal = ~(gradient2 > flat * largest_gain2 * state.residual2)
        enough = minimal
        if damping is not None:
            mu = damping * first_gradient2
            curvature += mu
            # The objective can still fall by at most |gradient|^2 / mu.
            enough |= gradient2 < 1e-2 * mu * (1 - state.residual2)
        alpha = jnp.where(minimal, 0, ratio(ratio(gradient2 * b2, length), curvature))
        residual = state.residual - alpha * q
        state = state._replace(
            solution=state.solution + ratio(alpha, length) * p,
            residual=residual,
            direction=p,
            rho=gradient2,
            first_gradient2=first_gradient2,
            largest_gain2=largest_gain2,
        )
        return _count(state, ratio(residual @ residual, b2), enough, tolerance, patience)

    return while_loop(lambda state: ~state.done & (state.iterations < until), iterate, state)


def _count(
    state: Krylov, residual2: Array, ended: Array, tolerance: ArrayLike, patience: ArrayLike
) -> Krylov:
    iterations = state.iterations + 1
    gained = residual2 < _GAIN * state.mark
    state = state._replace(
        residual2=residual2,
        iterations=iterations,
        last_gain=jnp.where(gained, iterations, state.last_gain),
        mark=jnp.where(gained, residual2, state.mark),
    )
    return state._replace(
        done=ended | is_stagnant(state, patience) | ~(residual2 > jnp.square(tolerance))
    )


def is_stagnant(state: Krylov, patience: ArrayLike) -> Array:
    # Plateaus lengthen as a solve goes on, so patience grows with it.
    return state.iterations - state.last_gain > patience + state.last_gain
