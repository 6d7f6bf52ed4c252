"""Small least-squares problems, min |c + R d|, solved through the SVD of R."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import repeat
from ..._linear.maps import product
from ..._linear.vector import ratio, usable_unit
from .decompositions import svd, svd_roundings

_SECULAR_STEPS = 5


def column_norms(matrix: Array) -> Array:
    units = usable_unit(jnp.abs(matrix).max(axis=0))
    return units * jnp.sqrt(jnp.sum((matrix / units[None]) ** 2, axis=0))


def blur_of(rows: int) -> float:
    """The roundings by which one QR factorisation may be off. Equal rows add up equal errors."""
    return rows / 16


class Spectrum(NamedTuple):
    """The problem in the basis in which R is diagonal."""

    singular: Array  # in any order; zero where lost in rounding
    basis: Array  # the right singular vectors, as columns
    residual: Array  # zero where `singular` is

    @staticmethod
    def of(R: Array, c: Array, eps: float, blur: float = 7) -> Spectrum:
        """R has columns of like size, which are off by `blur` roundings. NaN if not finite."""
        finite = jnp.isfinite(R).all()
        singular, basis, projected = svd(jnp.where(finite, R, 0), c)
        kept = singular > eps * (svd_roundings(len(R)) + blur) * singular.max()
        residual = jnp.where(finite, jnp.where(kept, projected, 0), jnp.nan)
        return Spectrum(jnp.where(kept, singular, 0), basis, residual)

    def full_step(self) -> Array:
        return product(self.basis, -ratio(self.residual, self.singular))

    def step_within(self, radius: Array) -> Array:
        """The minimiser among steps of about this length or less (Moré, 1978)."""
        unit = usable_unit(self.singular.max())
        singular, bound = self.singular / unit, radius * unit

        def damped(damping: Array) -> Array:
            return ratio(singular * self.residual, singular**2 + damping)

        def improve(_: Array, damping: Array) -> Array:
            """Newton's method on 1 / |step|, which approaches the answer from below."""
            step = damped(damping)
            length = jnp.sqrt(jnp.sum(step**2))
            slope = jnp.sum(ratio(ratio(step, length) ** 2, singular**2 + damping))
            return damping + ratio(jnp.maximum(ratio(length, bound) - 1, 0), slope)

        damping = repeat(_SECULAR_STEPS, improve, jnp.zeros_like(unit))
        return product(self.basis, -damped(damping)) / unit

    def gain(self, step: Array) -> Array:
        """|c|^2 - |c + R step|^2."""
        change = self.singular * product(self.basis.T, step)
        return -jnp.sum(change * (2 * self.residual + change))
