"""Robust losses, as SciPy defines them: the cost of a row is C^2 rho(z), where z = (f / C)^2.

The fit sees f sqrt(rho(z) / z). Its square is that cost, and unlike the root it is smooth at zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._inputs.checks import as_scalar, check_number
from ..._inputs.names import unknown


def _soft_l1(u: Array) -> Array:
    """rho = 2 (sqrt(1 + z) - 1)."""
    return 2 / (1 + jnp.sqrt(1 + u**2))


def _huber(u: Array) -> Array:
    """rho = z up to 1, and then 2 sqrt(z) - 1."""
    size = jnp.where(jnp.abs(u) > 1, jnp.abs(u), 1)
    return (2 - 1 / size) / size


def _cauchy(u: Array) -> Array:
    """rho = log(1 + z). Near zero the derivatives of the quotient would cancel."""
    is_small = u**2 < jnp.finfo(u.dtype).eps ** 0.25
    small, z = jnp.where(is_small, u, 0) ** 2, jnp.where(is_small, 1, u) ** 2
    return jnp.where(is_small, 1 - small * (1 / 2 - small * (1 / 3 - small / 4)), jnp.log1p(z) / z)


_SHARES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy}  # rho(u^2) / u^2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Array
    name: str = field(metadata={"static": True})

    def __call__(self, f: Array) -> Array:
        return f * jnp.sqrt(_SHARES[self.name](f / self.scale))

    def influence(self, f: Array) -> tuple[Array, Array]:
        """The first and second derivatives of half of each row's cost."""

        def first(f: Array) -> Array:
            return jnp.multiply(*jax.jvp(self, (f,), (jnp.ones_like(f),)))

        return jax.jvp(first, (f,), (jnp.ones_like(f),))


def read_loss(name: Any, scale: Any, dtype: Any) -> Loss | None:
    if name is None and scale is not None:
        raise ValueError("loss_scale has no effect without loss.")
    if not (name is None or (isinstance(name, str) and name in ("linear", *_SHARES))):
        raise ValueError(unknown("loss", str(name), ("linear", *_SHARES)))
    scale = 1.0 if scale is None else scale
    check_number("loss_scale", scale, "positive and finite", lambda v: 0 < v < math.inf)
    return Loss(as_scalar(scale, dtype), name) if name in _SHARES else None
