"""Spectral residual steps, which need no derivative."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._inputs.system import System
from .._linear.vector import Vector, ratio, usable_unit
from .._transforms import select
from ._contract import Iterate, Patience, Record, Step, Stepper

_WINDOW = 10


class _Memory(NamedTuple):
    f: Vector
    sigma: Array
    merits: Array  # of the last few points
    first_merit: Array
    number: Array  # of the last point


@dataclass(frozen=True, kw_only=True)
class Spectral(Stepper):
    """Barzilai-Borwein residual steps, after DF-SANE (La Cruz, Martinez and Raydan, 2006).

    With the last step p and the change y that it made in f::

        step = -sigma f,    sigma = <p, p> / <p, y>

    A step is tried in both directions, and halved, until |f|^2 is at most the largest of its last
    ten values plus |f_0|^2 / (1 + k)^2. Equation i must be the one for unknown i.

    Args:
        patience: The steps without a gain of 10 % after which the run has stalled, or as many as
            it took to reach the last gain if that is more.

    >>> sol = kaczjax.solve(lambda x: x - jnp.cos(x), 0.0, "spectral")
    >>> f"{sol.x:.5f}"
    '0.73909'
    """

    name = "spectral"
    needs_products = False

    patience: int = 100

    def bind(self, system: System, args: tuple) -> Self:
        if not system.is_square:
            raise ValueError(
                f"spectral needs a square system, but F has {system.f.size} equations in "
                f'{system.x.size} unknowns. Use method="auto".'
            )
        return super().bind(system, args)

    def init(self, system: System, zero: Vector) -> _Memory:
        none = jnp.zeros((), zero.dtype)
        return _Memory(zero, none, jnp.zeros(_WINDOW, zero.dtype), none + jnp.inf, jnp.int32(0))

    def step(self, system: System, at: Iterate, memory: _Memory) -> Step:
        f, inverse = at.point.f, system.approximate_inverse(at.point.x)
        if inverse is not None:
            f = inverse(f)
        # At first, and where p tells nothing, step as far as x is large: that suits any units.
        guess = at.extent / usable_unit(f.norm() if inverse else at.merit)
        guess = jnp.where((guess > 1e3) | (guess < 1), guess, 1)
        sigma = ratio(at.last_step_norm2, at.last_step @ (f - memory.f))
        sigma = jnp.where(jnp.isfinite(sigma) & (sigma != 0), sigma, guess)

        count = jnp.where(at.is_first, 0, memory.number + 1)
        is_replaced = at.is_first | (jnp.arange(_WINDOW, dtype=jnp.int32) == count % _WINDOW)
        merits = jnp.where(is_replaced, at.merit, memory.merits)
        start = jnp.where(at.is_first, at.merit, memory.first_merit)
        later = select(at.is_wanted, _Memory(f, sigma, merits, start, count), memory)
        return Step(-sigma * f, Record(sigma, 0, f.size, False), 0, later)

    def accepts(self, system: System, merit: Array, memory: _Memory) -> Array:
        slack = memory.first_merit / (1 + memory.number).astype(merit.dtype)
        return jnp.isfinite(merit) & (merit < jnp.hypot(memory.merits.max(), slack))

    def shortening(self, at: Iterate, memory: _Memory) -> tuple[Array, Array]:
        """-f need not lead downhill, so each length is tried both ways."""
        factor, is_exhausted = super().shortening(
            at._replace(shortenings=at.shortenings // 2), memory
        )
        return jnp.where(at.shortenings % 2 == 0, -1, -factor), is_exhausted

    def patience_for(self, system: System, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0.1, jnp.maximum(self.patience, last_gain), (1, 64 * system.eps))
