"""Prove that A d = b has no root within some reach.

Every root lies on the plane (A^T w) . d = w . b, whatever the weights w. So none is nearer than
that plane. Noise puts some such planes far away, and rows without it cannot.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._control import repeat, while_loop
from ...._linear.maps import LinearMap
from ...._linear.vector import Vector, ratio
from ...linear.solvers.krylov import CGLS
from .tangent import PROBES, Tangent

PASSES_PER_BATCH = 3  # F, a jvp and a vjp
SPECTRUM_PASSES = 4 * PROBES  # over a batch


@dataclass(frozen=True)
class CGLSWithin(CGLS):
    """It also ends on such a proof."""

    reach: Any  # over |b|

    def iterate(self, A: LinearMap, b: Vector, state: Any, damping: Any) -> Any:
        state = super().iterate(A, b, state, damping)
        progress = state.progress
        # The gradients g are orthogonal, and g . d = |r|^2 for each. So |d|^2 is at least |r|^4
        # times the sum of 1 / |g|^2, which is |direction|^2 / |g|^4.
        is_far = progress.residual2 * jnp.sqrt(state.length2) > self.reach * state.gradient2
        return state._replace(progress=progress._replace(has_ended=progress.has_ended | is_far))


def by_batches(
    tangent: Tangent, x: Vector, unit: Array, reach: Array, most: Array
) -> tuple[Array, Array]:
    """Whether `most` batches gave such a proof; and how many it took.

    This is Haugazeau's method: d is the nearest point of one plane, and moves to the nearest that
    is also on the next batch's. It reads the rows far less often than CGLS, but seeks no root.
    """

    def step(last: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        number, d, d2 = last
        A, b = tangent.on_batch(number, x, unit)
        image = A.apply(d)
        w = b - 0.5 * image  # half way, like the steps, since the whole would overshoot the noise
        g = A.T.apply(w)
        g2, along = g @ g, ratio(w @ image, d2)
        across2 = g2 - along**2 * d2
        gap = w @ b - w @ image
        # Planes that are nearly parallel would meet wherever rounding put them.
        length = jnp.where(across2 > tangent.problem.eps**0.5 * g2, ratio(gap, across2), 0)
        return number + 1, (1 - length * along) * d + length * g, d2 + length * gap

    first = jnp.int32(0), x.zeros(), jnp.zeros((), x.dtype)
    count, _, d2 = while_loop(lambda last: (last[0] < most) & (last[2] <= reach**2), step, first)
    return d2 > reach**2, count


def spectrum(tangent: Tangent, x: Vector, unit: Array, wanted: Array) -> tuple[Array, Array]:
    """How much A amplifies the square of a gradient of noise, and of x, beside a random vector's.

    For G = A^T A the first is n tr(G^2) / tr(G)^2. It is k if columns come in groups of k alike.
    """
    own = x / tangent.columns
    own = own * ratio(1, own.norm())

    def add(number: Array, last: tuple[Vector, Array]) -> tuple[Vector, Array]:
        A, b = tangent.on_batch(number, x, unit)
        of_noise, of_own, z = A.apply(last[0]), A.apply(own), b.noise(number)
        g = A.T.apply(z * jnp.sqrt(z.size / (z @ z)))
        return g, last[1] + jnp.stack([g @ g, of_noise @ of_noise, of_own @ of_own]) / PROBES

    count = jnp.where(wanted, jnp.int32(PROBES), 0)
    trace, of_noise, of_own = repeat(count, add, (x.zeros(), jnp.zeros(3, x.dtype)))[1]
    return jnp.fmax(1, x.size * ratio(of_noise, trace**2)), x.size * ratio(of_own, trace)
