"""Least squares by conjugate gradients on A^T A, for when no vector like A's image can be kept."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .krylov import usual_patience
from .maps import LinearMap
from .vector import Operator, Vector, ratio

_FLAT = 1e-4  # of the preconditioned gradient's square, which estimates what is left to gain


class Solve(NamedTuple):
    """A minimisation of |b - A d| in progress, for a b of norm 1."""

    solution: Vector
    descent: Vector  # A^T (b - A d)
    direction: Vector
    rho: Array
    first_rho: Array
    gain: Array  # 1 - |b - A d|^2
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
    return Solve(0 * descent, descent, direction, rho, rho, 0 * rho, jnp.int32(0), no, no)


def iterate(
    product: Operator,
    preconditioner: Operator,
    state: Solve,
    tolerance: ArrayLike,
    until: ArrayLike,
    is_well_conditioned: bool,
) -> Solve:
    """Go on until |b - A d| <= tolerance, or the minimum, or iteration number `until`."""
    x = state.solution
    flat = _FLAT if is_well_conditioned else jnp.finfo(x.dtype).eps ** 0.75

    def advance(last: Solve) -> Solve:
        p = last.direction
        q = product(p)
        alpha = ratio(last.rho, p @ q)
        descent = last.descent - alpha * q
        z = preconditioner(descent)
        rho, gain, count = descent @ z, last.gain + alpha * last.rho, last.iterations + 1
        is_minimal = rho <= flat * last.first_rho
        done = (
            is_minimal | ~(gain < 1 - jnp.square(tolerance)) | (count >= 4 * usual_patience(x.size))
        )
        direction = z + ratio(rho, last.rho) * p
        solution = last.solution + alpha * p
        return Solve(
            solution, descent, direction, rho, last.first_rho, gain, count, is_minimal, done
        )

    return lax.while_loop(lambda last: ~last.done & (last.iterations < until), advance, state)
