"""Products with the Jacobian, from whichever derivatives F has."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._transforms import NO_DERIVATIVE
from .vector import Operator, Vector, ratio

# Primitives that can keep a derivative from being transposed.
OBSTACLES = frozenset({"while", "custom_jvp_call", "custom_vjp_call"})


class Linearization:
    """A function's value `f` at `x`, with its jvp and vjp there.

    One evaluation serves any number of products. A `custom_vjp` has no jvp of its own, so its vjp
    is transposed. A `while_loop` has no vjp at all.
    """

    def __init__(self, function: Operator, x: Vector, primitives: frozenset[str]) -> None:
        self.x = x
        self.primitives = primitives
        self._function = function
        self._reverse = "custom_vjp_call" in primitives
        self._always_transposes = not primitives & OBSTACLES
        try:
            if self._reverse:
                self.f, pullback = jax.vjp(function, x)
                self._product = lambda u: pullback(u)[0]
            else:
                self.f, self._product = jax.linearize(function, x)
            self.f = lax.optimization_barrier(self.f)
        except NO_DERIVATIVE as error:
            raise TypeError(
                f"JAX cannot differentiate F, which every method needs: {error}"
            ) from error

    def _transposed(self, vector: Vector) -> Vector:
        return jax.linear_transpose(self._product, self.f if self._reverse else self.x)(vector)[0]

    @functools.cached_property
    def _transposes(self) -> bool:
        if not self._always_transposes:
            try:
                jax.eval_shape(self._transposed, self.x if self._reverse else self.f)
            except (*NO_DERIVATIVE, AssertionError):
                return False
        return True

    @property
    def has_vjp(self) -> bool:
        return self._reverse or self._transposes

    def vjp(self, u: Vector) -> Vector:
        if not self.has_vjp:
            raise TypeError(
                "This solve needs the vjp of F, but F has no reverse-mode derivative (does it use "
                'lax.while_loop?). method="auto" works from the jvp alone, on square systems '
                "and on small ones."
            )
        return self._product(u) if self._reverse else self._transposed(u)

    def jvp(self, v: Vector) -> Vector:
        if not self._reverse:
            return self._product(v)
        if self._transposes:
            return self._transposed(v)
        # A difference is all that is left. Inexact steps cost time, never correctness.
        length = jnp.finfo(v.dtype).eps ** 0.5 * (1 + self.x.norm())
        h = ratio(length, v.norm())
        return (self._function(self.x + h * v) - self.f) * ratio(1, h)

    @property
    def matrix_passes(self) -> int:
        return self.f.size if self._by_rows else self.x.size

    @property
    def _by_rows(self) -> bool:
        return self._reverse and not self._transposes

    def matrix(self) -> Array:
        """The dense Jacobian, for small systems only."""
        return to_matrix(self.vjp, self.f).T if self._by_rows else to_matrix(self.jvp, self.x)


def to_matrix(operator: Operator, like: Vector) -> Array:
    def column(unit: Array) -> Array:
        return operator(like.unravel(unit)).ravel()

    return jax.vmap(column, out_axes=1)(jnp.eye(like.size, dtype=like.dtype))


def squared_row_norms(jvp: Callable[[Vector], Any], x: Vector, f: Vector, probes: int) -> Vector:
    """The squared norms of the Jacobian's rows, from `probes` jvps and in O(m + n) memory.

    Probe k holds random signs at the positions equal to k modulo `probes`. The result is exact for
    a row whose entries fall in different probes, so for any row if `probes` >= n, and unbiased
    otherwise.
    """

    def add_probe(k: Array, total: Vector) -> Vector:
        signs = x.noise(0).map(jnp.sign)
        column = jvp(signs.masked(x.positions().map(lambda index: index % probes == k)))
        return total + column * column

    return lax.fori_loop(jnp.int32(0), jnp.int32(min(probes, x.size)), add_probe, f.zeros())


SCALING_PROBES = 7  # a prime, since stencils repeat at powers of two and ten
UNEVEN = 2.0  # rows this uneven are worth balancing; the probes' own noise stays well below it


def balancing_weights(linearization: Linearization, unit: Array) -> tuple[Vector, Array]:
    """Weights that give the Jacobian's rows equal norms, and how unequal those are.

    The unevenness is the mean norm times the mean reciprocal norm. `unit` is the size of the
    residual, which keeps the squares in range.
    """
    x, f = linearization.x, linearization.f
    squares = squared_row_norms(lambda v: linearization.jvp(v) / unit, x, f, SCALING_PROBES)
    norms = squares.map(lambda square: jnp.where(jnp.isfinite(square), jnp.sqrt(square), 0))
    mean, ceiling = norms.sum() / f.size, jnp.finfo(f.dtype).max ** 0.25
    weights = norms.map(lambda norm: jnp.where(norm > 0, jnp.minimum(mean / norm, ceiling), 1))
    return weights, weights.sum() / f.size
