"""What the default rule needs to know of a point x and its correction d.

`count` is any traced counter. It keeps XLA from computing a vector early and holding it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.system import System
from .._linear.maps import LinearMap, Matrix
from .._linear.reductions import reduce_together
from .._linear.vector import Vector
from .targets import ACCEPTABLE, tolerance

_ZERO = 1e-30  # the share of its start at which an unknown counts as zero
_MOST_MULTIPLICITY = 16  # k, of a root at zero. Near it a correction is -x / k


class Unknowns(NamedTuple):
    """Each size is that of the largest entry."""

    x: Array
    x0: Array
    d: Array
    sharp: Array  # d, in the unknowns that it leaves three digits
    length: Array  # d, in those that it moves by over the tolerance
    ends: tuple[Array, Array]  # how far it raises one of those, and lowers one
    any_fades: Array

    @staticmethod
    def of(system: System, x: Vector, d: Vector, count: Any) -> Unknowns:
        moves = d.masked(d.exceeds(tolerance(system) * sizes(system, x, count)))
        sharp = d.map(lambda d, x: jnp.where(abs(d) * (1 / ACCEPTABLE) <= abs(x), abs(d), 0), x)
        x0, fading = system.x0().after(count), fades(system, x, d, count)
        vectors = [abs(x), abs(x0), abs(d), sharp, abs(moves), moves, -1.0 * moves, fading]
        x_max, x0_max, d_max, sharp_max, length, up, down, any_fades = reduce_together(vectors)[0]
        return Unknowns(x_max, x0_max, d_max, sharp_max, length, (up, down), any_fades)

    def rounding(self, eps: float) -> Array:
        """F may add x to a constant, as in 1 + x. The start hints at its size, unless it is 0."""
        return 32 * eps * jnp.maximum(self.x, jnp.where(self.x0 > 0, jnp.minimum(self.x0, 1), 1))

    def blur(self, eps: float) -> Array:
        """Unknowns without three digits may be as uncertain as the others are."""
        return 2 * self.sharp + self.rounding(eps)


class Rows(NamedTuple):
    terms: Vector  # |J| |x|
    errors: Vector  # (|f| + |J| |d|) / terms
    error: Array  # the largest; infinite unless it `is_measured`
    f: Array  # the largest entry
    largest_terms: Array
    total: Array  # the 1-norm of the unweighted residual
    is_measured: Any
    passes: Any

    @staticmethod
    def of(system: System, J: LinearMap, d: Vector, wanted: Array) -> Rows:
        """A matrix is measured even if that is not `wanted`, since it takes no pass."""
        f = J.image
        terms, probes = J.terms(sizes(system, J.domain, wanted), wanted, after=f)
        errors = (abs(f) + J.terms(d, wanted, after=terms)[0]).map(_quotient, terms)
        maxima, sums = [errors, abs(f), terms], [abs(system.unweighted(f))]
        (error, f_max, largest), (total,) = reduce_together(maxima, sums)
        is_measured = isinstance(J, Matrix) or probes > 0
        error = jnp.where(is_measured, error, jnp.inf)
        return Rows(terms, errors, error, f_max, largest, total, is_measured, 2 * probes)


def sizes(system: System, x: Vector, count: Any) -> Vector:
    """Those of the unknowns. One that tends to zero must stop somewhere."""
    underflow = float(jnp.finfo(x.dtype).tiny) / system.eps / tolerance(system)
    x, x0 = x.after(count), system.x0().after(count)
    return x.map(lambda x, x0: jnp.maximum(abs(x), _ZERO * abs(x0) + underflow), x0)


def fades(system: System, x: Vector, d: Vector, count: Any) -> Vector:
    """The unknowns that are heading for zero, or have shrunk and still lack three digits."""

    def of_entries(x: Array, d: Array, x0: Array) -> Array:
        has_shrunk = (_MOST_MULTIPLICITY * abs(x) < abs(x0)) & (abs(d) * (1 / ACCEPTABLE) > abs(x))
        return has_shrunk | (abs(x + d) < (1 - 1 / _MOST_MULTIPLICITY) * abs(x))

    return x.map(of_entries, d, system.x0().after(count))


def _quotient(top: Array, terms: Array) -> Array:
    """It is infinite where it would be NaN."""
    return jnp.where(top == 0, 0, jnp.where((terms < jnp.inf) & (top > 0), top / terms, jnp.inf))
