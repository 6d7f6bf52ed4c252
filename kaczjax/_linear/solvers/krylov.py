"""BiCGStab and CGLS, which need only products with A.

These are our own because lineax's solvers take their limit at compile time, and `max_passes` sets
it at run time. Nor do they give up when they stagnate, or return their best iterate.
"""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._control import not_before, while_loop
from ..._packing import together
from ..._transforms import select
from ..maps import LinearMap, transposed
from ..vector import Vector, ratio
from .interface import Answer, LinearSolver, Task

PASSES_PER_ITERATION = 2
_GAIN = 0.9**2  # of the squared residual, to count as progress
_DIVERGED = 1e12  # growth of the squared residual


def usual_patience(unknowns: int) -> int:
    """The plateau to sit out. On a grid it lasts about as many iterations as the grid is wide."""
    return 60 + 2 * math.isqrt(unknowns)


def iteration_limit(unknowns: int, passes_left: Any, length: Any = 1) -> Array:
    """What the budget allows, and what takes `length` times some seconds: Ctrl-C must wait."""
    longest = length * np.int32(np.clip(2**30 // unknowns, 1000, 2**16))
    return jnp.minimum(passes_left // PASSES_PER_ITERATION, longest)


class _Progress(NamedTuple):
    residual2: Any  # from 1 at the start
    mark: Any  # the squared residual at the last gain
    limit: Any  # of the iterations
    iterations: Any = np.int32(0)
    last_gain: Any = np.int32(0)
    has_ended: Any = np.False_  # it can get no further

    def after(self, residual2: Array, has_ended: Array) -> _Progress:
        count, gained = self.iterations + 1, residual2 < _GAIN * self.mark
        mark, last_gain = select(gained, (residual2, count), (self.mark, self.last_gain))
        return _Progress(residual2, mark, self.limit, count, last_gain, has_ended)

    def goes_on(self, task: Task) -> Array:
        # Plateaus lengthen as a solve goes on, so patience grows with it.
        is_patient = self.iterations - self.last_gain <= task.patience + self.last_gain
        is_short = self.residual2 > jnp.square(task.tolerance)
        return is_patient & is_short & (self.iterations < self.limit) & ~self.has_ended


class Krylov(LinearSolver):
    """What the iterations share. Each has a state with `solution` and `progress`.

    They see a b of norm 1, or else zero.
    """

    name = "Krylov"

    @abc.abstractmethod
    def begin(self, b: Vector, zero: Vector, progress: _Progress) -> Any: ...

    @abc.abstractmethod
    def iterate(self, A: LinearMap, b: Vector, state: Any, damping: Any) -> Any: ...

    def solve(self, task: Task, wanted: Any, memo: Any) -> tuple[Answer, Any]:
        A, b, free = task.A, not_before(wanted, task.b)[1], None
        if self.finds_least_squares and (free := task.free_directions(b)) is not None:
            A = replace(A.after(free, free), preconditioner=A.preconditioner)
        if not self.finds_least_squares:  # fused with weights, a rolled stencil is not vectorised
            A = replace(A, apply=lambda v: lax.optimization_barrier(task.A.apply(v)))
        if task.scaling is not None:
            A, b = A.scaled(task.scaling), task.scaling.rows * b
        if (inverse := A.preconditioner) is not None:
            A = A.after(inverse, transposed(inverse, A.image))  # so residuals keep their meaning
        one, limit = (
            np.ones((), b.dtype),
            select(wanted, jnp.maximum(task.max_iterations, 0), np.int32(0)),
        )

        state = while_loop(
            lambda last: last.progress.goes_on(task),
            lambda last: self.iterate(A, b, last, task.damping),
            self.begin(b, A.domain.zeros().after(limit), _Progress(one, one, limit)),
        )

        d, progress = state.solution, state.progress
        d = d if inverse is None else inverse(d)
        d = d if task.scaling is None else task.scaling.columns * d
        d = d if free is None else free(d)
        is_solved = progress.residual2 <= jnp.square(task.tolerance)
        slope: Any = one
        if self.finds_least_squares:
            is_solved |= progress.has_ended & jnp.isfinite(progress.residual2)
            slope = jnp.sqrt(ratio(state.first_gradient2, state.largest_gain2))
        passes = PASSES_PER_ITERATION * progress.iterations + int(free is not None)
        return Answer(d, progress.residual2, slope, passes, is_solved), memo


class _BiCGStabState(NamedTuple):
    solution: Vector  # the iterate of least residual
    latest: Vector
    residual: Vector  # of the latest
    direction: Vector
    rho: Any
    progress: _Progress


@dataclass(frozen=True)
class BiCGStab(Krylov):
    """Van der Vorst's method, for a square A. Its residual may rise, so it keeps the best d."""

    def begin(self, b: Vector, zero: Vector, progress: _Progress) -> _BiCGStabState:
        return _BiCGStabState(zero, zero, b, b, progress.residual2, progress)

    def iterate(self, A: LinearMap, b: Vector, state: Any, damping: Any) -> _BiCGStabState:
        best, d, r, p, last_rho, progress = state
        v = A.apply(p)
        alpha = ratio(last_rho, b @ v)
        s = r - alpha * v
        t = A.apply(s)
        omega = ratio(t @ s, t @ t)
        d = d + alpha * p + omega * s
        r = s - omega * t
        rho, r2 = b @ r, r @ r
        p = r + ratio(rho, last_rho) * ratio(alpha, omega) * (p - omega * v)
        is_broken = ~(r2 <= _DIVERGED) | (alpha == 0) | (omega == 0)
        best, least = select(r2 < progress.residual2, (d, r2), (best, progress.residual2))
        least = jnp.where(jnp.isnan(r2) & (progress.iterations == 0), r2, least)  # A is not finite
        return _BiCGStabState(best, d, r, p, rho, progress.after(least, is_broken))


class _CGLSState(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    gradient2: Any
    length2: Any  # of the direction
    first_gradient2: Any  # |A^T b|^2
    largest_gain2: Any  # the largest |A p|^2 / |p|^2, an estimate of |A|^2
    progress: _Progress


@dataclass(frozen=True)
class CGLS(Krylov):
    """Conjugate gradients on (A^T A + mu) d = A^T b, which tend to the shortest solution."""

    finds_least_squares = True

    def begin(self, b: Vector, zero: Vector, progress: _Progress) -> _CGLSState:
        none = np.zeros((), b.dtype)
        return _CGLSState(zero, b, zero, none, none, none, none, progress)

    def iterate(self, A: LinearMap, b: Vector, state: Any, damping: Any) -> _CGLSState:
        d, r, p, last_gradient2, length2, first_gradient2, largest_gain2, progress = state
        gradient = A.T.apply(r)
        if damping is not None:
            gradient = gradient - damping * first_gradient2 * d
        gradient2 = gradient @ gradient
        first_gradient2 = jnp.where(progress.iterations == 0, gradient2, first_gradient2)
        beta = ratio(gradient2, last_gradient2)
        length2 = gradient2 + beta**2 * length2  # the gradient is orthogonal to the last p
        beta, length2, shrink = together(beta, length2, ratio(1, jnp.sqrt(length2)))
        p = gradient + beta * p
        q = shrink * A.apply(p)  # or |q|^2 would grow as the fourth power of A
        curvature = q @ q
        largest_gain2 = jnp.maximum(largest_gain2, curvature)
        # Iterating on a gradient of pure rounding error would diverge.
        flat = (16 * float(jnp.finfo(b.dtype).eps)) ** 2
        is_enough = is_minimal = gradient2 <= flat * largest_gain2 * progress.residual2
        if damping is not None:
            mu = damping * first_gradient2
            curvature += mu
            # The objective can still fall by at most |gradient|^2 / mu.
            is_enough |= gradient2 < 1e-2 * mu * (1 - progress.residual2)
        alpha = jnp.where(is_minimal, 0, ratio(gradient2 * shrink, curvature))
        d, r = d + alpha * shrink * p, r - alpha * q
        progress = progress.after(r @ r, is_enough)
        return _CGLSState(d, r, p, gradient2, length2, first_gradient2, largest_gain2, progress)
