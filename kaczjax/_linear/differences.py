"""Finite differences, where autodiff gives a slope that is not finite.

That happens at a corner, as of sqrt(x^2) or |x|^0.54 at zero, and wherever zero meets infinity
inside F. Setting such entries to zero would not do: one NaN spreads along its whole row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._control import not_before, when
from .._transforms import select
from .maps import LinearMap, Matrix
from .vector import Operator, Vector, ratio

# The operations that can bring that about, or can hide one that does.
STEEP = frozenset({
    "sqrt", "rsqrt", "cbrt", "pow", "div", "log", "log1p", "atan2", "asin", "acos", "acosh",
    "atanh", "erf_inv", "lgamma", "igamma", "igammac", "regularized_incomplete_beta", "svd", "eig",
    "eigh", "cholesky", "qr", "triangular_solve", "custom_linear_solve", "custom_jvp_call",
    "custom_vjp_call", "opaque",
})  # fmt: skip


def with_differences(J: LinearMap, F: Operator, project: Operator, has_corners: Any) -> LinearMap:
    """J, the Jacobian of F at `J.domain`, with such entries or products replaced.

    Products are mended only if F `has_corners`. No difference gives a product with the transpose,
    so those stay as they are.
    """
    x, f = J.domain, J.image
    step = _step(x)

    def mend_entries(entries: Array, needed: Array) -> Array:
        at = not_before(needed, x)[1]
        h = step * _sizes(at)
        h = h.map(lambda h, inside, up: jnp.where(inside == up, h, -h), project(at + h), at + h)
        # Each column of this is a difference, though the map is not linear.
        secants = LinearMap(lambda unit: F(project(at + h * unit)) - f, None, x, f).matrix()
        return jnp.where(jnp.isfinite(entries), entries, secants / h.ravel()[None])

    if isinstance(J, Matrix):
        return Matrix.of(when(~jnp.isfinite(J.entries).all(), mend_entries, J.entries), x, f)

    def apply(v: Vector) -> Vector:
        def mend(image: Vector, needed: Array) -> Vector:
            along = not_before(needed, v)[1]
            h = ratio(step, (along / _sizes(x)).max_abs())
            secant = (F(project(x + h * along)) - f) * ratio(1, h)
            return image.map(lambda own, other: jnp.where(jnp.isfinite(own), own, other), secant)

        return when(has_corners, mend, J.apply(v))

    return replace(J, apply=apply)


def off_corner(x: Vector, project: Operator, has_corners: Any) -> Vector:
    """Where to take slopes if both products must be finite: some thousands of floats away."""
    if has_corners is None:
        return x
    return select(has_corners, project(x + _step(x) ** 0.5 * hair(x, has_corners)), x)


def hair(x: Vector, seed: Any) -> Vector:
    """A difference's step, in a direction that leaves any corner."""
    return _step(x) * _sizes(x) * abs(x.noise(seed))


def _step(x: Vector) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.5


def _sizes(x: Vector) -> Vector:
    return abs(x).map(lambda size: jnp.where(size > 0, size, 1))
