"""Products with the Jacobian, from whichever derivatives F has."""

from __future__ import annotations

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control import not_before
from .._transforms import NO_DERIVATIVE
from .maps import LinearMap
from .vector import Operator, Vector, ratio

# Primitives that can keep a derivative from being transposed.
OBSTACLES = frozenset({"while", "custom_jvp_call", "custom_vjp_call"})


class Evaluation:
    """A function's value `f` at `x`, for a method that needs no products."""

    gradient: Vector  # only if the method `needs_gradient`

    def __init__(self, function: Operator, x: Vector) -> None:
        self.x, self.f = x, lax.optimization_barrier(function(x))

    @property
    def peak(self) -> Array:
        """The largest |f_i|."""
        return self.f.sizes().folded(jnp.maximum).max()


class Linearization(Evaluation):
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
                f"JAX cannot differentiate F, which this solve needs: {error} "
                'method="spectral" with atol needs no derivative.'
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

    def require_vjp(self) -> None:
        if not self.has_vjp:
            raise TypeError(
                "This solve needs the vjp of F, but F has no reverse-mode derivative (does it use "
                'lax.while_loop?). method="auto" works from the jvp alone, on square systems '
                "and on small ones."
            )

    def vjp(self, u: Vector) -> Vector:
        self.require_vjp()
        u = u.like(self.f)
        return self._product(u) if self._reverse else self._transposed(u)

    def pull_back(self, u: Vector) -> Vector:
        """J^T u, also for a small function that has no vjp."""
        return self.vjp(u) if self.has_vjp else self.as_map().formed().T.apply(u)

    def jvp(self, v: Vector) -> Vector:
        v = v.like(self.x)
        if not self._reverse:
            return self._product(v)
        if self._transposes:
            return self._transposed(v)
        # A difference is all that is left. Inexact steps cost time, never correctness.
        sizes = abs(self.x).map(lambda size: jnp.where(size > 0, size, 1))
        h = ratio(jnp.finfo(v.dtype).eps ** 0.5 * (sizes @ abs(v)), v @ v)
        return (self._function(self.x + h * v) - self.f) * ratio(1, h)

    @property
    def has_jvp(self) -> bool:
        return not self._reverse or self._transposes

    def as_map(self, preconditioner: Operator | None = None) -> LinearMap:
        transpose = self.vjp if self.has_vjp else None
        by_rows = None if self.has_jvp else True
        return LinearMap(self.jvp, transpose, self.x, self.f, preconditioner, by_rows)

    def as_lean_map(self, moved: Operator) -> LinearMap:
        """Each product evaluates the function again, so that nothing is held between them.

        It does so at `moved(x)`.
        """

        def beside(v: Vector) -> tuple[Linearization, Vector]:
            x, v = not_before(v, self.x)[::-1]
            return Linearization(self._function, moved(x), self.primitives), v

        return replace(
            self.as_map(),
            apply=lambda v: Linearization.jvp(*beside(v)),
            transpose=(lambda u: Linearization.vjp(*beside(u))) if self.has_vjp else None,
        )

    def as_differentiable_map(self) -> LinearMap:
        """The map for JAX to transpose or differentiate, which a difference would not allow."""
        if self.has_jvp:
            return self.as_map()
        return replace(self.as_map(), apply=jax.linearize(self._function, self.x)[1])
