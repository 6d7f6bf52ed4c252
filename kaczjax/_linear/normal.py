"""Least squares by conjugate gradients on A^T A, for when no vector like A's image can be kept."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._control import while_loop
from .._transforms import select
from .maps import LinearMap
from .vector import Operator, Vector, ratio


class Goal(NamedTuple):
    """A solve ends when it meets any of these."""

    gain: ArrayLike
    flatness: float  # of the preconditioned gradient's square, beside its first
    iterations: int


class Solve(NamedTuple):
    """A minimisation of |b - A d| in progress, for a b of norm 1."""

    solution: Vector
    descent: Vector  # A^T (b - A d)
    direction: Vector
    rho: Array
    first_rho: Array
    gain: Array  # 1 - |b - A d|^2
    bend: Array  # the curvature along the last direction; if not positive, the solve ends there
    iterations: Array
    is_minimal: Array
    done: Array


def inverse_factor(A: LinearMap) -> Array:
    """W such that W W^T is about the inverse of A^T A. It is finite even if A is singular."""
    matrix = A.matrix()
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    sizes = jnp.abs(matrix).max(axis=0)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
    _, singular, right = jnp.linalg.svd(matrix / sizes[None], full_matrices=False)
    floor = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.maximum(singular[0], 1) ** 2
    return right.T * lax.rsqrt(singular**2 + floor)[None] / sizes[:, None]


def precondition(factor: Array | None, v: Vector) -> Vector:
    return v if factor is None else v.unravel(factor @ (v.ravel() @ factor))


def begin(descent: Vector, preconditioner: Operator) -> Solve:
    direction, no = preconditioner(descent), jnp.array(False)
    rho = descent @ direction
    return Solve(
        0 * descent, descent, direction, rho, rho, 0 * rho, 1 + 0 * rho, jnp.int32(0), no, no
    )


def iterate(
    product: Operator, preconditioner: Operator, state: Solve, goal: Goal, until: ArrayLike
) -> Solve:
    """Go on until the goal, or iteration number `until`. `product` may also be a Hessian's."""

    def advance(last: Solve) -> Solve:
        p = last.direction
        q = product(p)
        curvature = p @ q
        has_no_minimum = curvature <= 0
        alpha = jnp.where(has_no_minimum, 0, ratio(last.rho, curvature))
        descent = last.descent - alpha * q
        z = preconditioner(descent)
        rho, gain, count = descent @ z, last.gain + alpha * last.rho, last.iterations + 1
        is_minimal = rho <= goal.flatness * last.first_rho
        return Solve(
            solution=last.solution + alpha * p,
            descent=descent,
            direction=select(has_no_minimum, p, z + ratio(rho, last.rho) * p),
            rho=rho,
            first_rho=last.first_rho,
            gain=gain,
            bend=ratio(curvature, p @ p),
            iterations=count,
            is_minimal=is_minimal,
            done=is_minimal | has_no_minimum | ~(gain < goal.gain) | (count >= goal.iterations),
        )

    return while_loop(lambda last: ~last.done & (last.iterations < until), advance, state)
