"""Conjugate gradients on the normal equations, for when no vector as long as F can be kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._control import while_loop
from ...._linear.maps import LinearMap, matmul
from ...._linear.vector import Operator, Vector, ratio
from ...._transforms import select
from .interface import Answer, LinearSolver, Task


class Descent(NamedTuple):
    """A solve in progress."""

    solution: Vector
    residual: Vector  # b - A d, the steepest way down
    direction: Vector
    rho: Any  # the squared residual, in the preconditioner's norm
    first_rho: Any
    gain: Any  # b . d, the share of |f|^2 that the model expects d to remove
    bend: Any  # the curvature along the last direction; if not positive, the solve ends there
    iterations: Any
    is_minimal: Any
    is_done: Any

    @staticmethod
    def begin(b: Vector, direction: Vector) -> Descent:
        rho, no = b @ direction, np.False_
        return Descent(0 * b, b, direction, rho, rho, 0 * rho, 1 + 0 * rho, np.int32(0), no, no)


@dataclass(frozen=True)
class ConjugateGradients(LinearSolver):
    """For A = J^T J, or a Hessian, and b = -J^T f with |f| = 1. A pass is one product with A.

    The tolerance and the answer's residual are those of f + J d. With no tolerance, only a minimum
    or a direction of negative curvature ends the solve.
    """

    name = "Krylov"

    flatness: Any  # at a minimum, the squared gradient over its first value

    def init(self, x: Vector, f: Vector, may_pause: bool) -> Descent:
        return Descent.begin(x, x)

    def least_passes(self) -> int:
        return 1

    def advance(
        self, task: Task, wanted: Array, paused: Any, resumes: Any
    ) -> tuple[Answer, Descent]:
        precondition = task.A.preconditioner or (lambda v: v)
        enough = np.inf if task.tolerance is None else 1 - task.tolerance**2

        def iterate(last: Descent) -> Descent:
            p = last.direction
            q = task.A.apply(p)
            curvature = p @ q
            has_no_minimum = curvature <= 0
            alpha = jnp.where(has_no_minimum, 0, ratio(last.rho, curvature))
            residual = last.residual - alpha * q
            z = precondition(residual)
            rho, gain, count = residual @ z, last.gain + alpha * last.rho, last.iterations + 1
            now, first = rho, last.first_rho
            if task.A.preconditioner:  # which rounding can leave short of definite
                now, first = jnp.abs(now), jnp.abs(first)
            is_minimal = now <= self.flatness * first
            is_over = has_no_minimum | ~(gain < enough) | (count >= task.most_iterations)
            return Descent(
                solution=last.solution + alpha * p,
                residual=residual,
                direction=select(has_no_minimum, p, z + ratio(rho, last.rho) * p),
                rho=rho,
                first_rho=last.first_rho,
                gain=gain,
                bend=ratio(curvature, p @ p),
                iterations=count,
                is_minimal=is_minimal,
                is_done=is_minimal | is_over,
            )

        first = select(resumes, paused, Descent.begin(task.b, precondition(task.b)))
        until = jnp.where(wanted, first.iterations + task.passes, 0)
        last = while_loop(lambda last: ~last.is_done & (last.iterations < until), iterate, first)
        passes, is_done = last.iterations - first.iterations, wanted & last.is_done
        return Answer(last.solution, 1 - last.gain, 1, passes, is_done, last.is_minimal), last


def inverse_factor(A: LinearMap) -> Array:
    """W such that W W^T is about the inverse of A^T A. It is finite even if A is singular."""
    matrix = A.matrix()
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    sizes = jnp.abs(matrix).max(axis=0)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
    _, singular, right = jnp.linalg.svd(matrix / sizes[None], full_matrices=False)
    floor = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.maximum(singular[0], 1) ** 2
    return right.T * lax.rsqrt(singular**2 + floor)[None] / sizes[:, None]


def preconditioner(factor: Array | None) -> Operator:
    return lambda v: v if factor is None else v.unravel(matmul(factor, matmul(v.ravel(), factor)))
