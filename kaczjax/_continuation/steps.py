"""How long a step along the branch is, and whether to trust where it has led.

Lengths have no units. The parameter is measured by its range, and each unknown by the farthest
that it has been from its start. A step is as long as its largest entry, so that a turn in one
unknown among thousands is seen.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.vector import ratio
from .corrector import Corrected, Point

_USUAL_TURN, _MOST_TURN = 0.1, 0.3  # of the tangent in one step, about in radians
_USUAL_RATE = 0.15  # of Newton's steps
_MOST_GROWTH = 2
_FAINT = 1e-2
_LEAST_SIGNAL = 1e3  # roundings


class Measure(NamedTuple):
    """What the points so far tell of the size of each entry of u."""

    spread: Array
    blur: Array  # its rounding error

    def after(self, point: Point, start: Array, eps: float) -> Measure:
        return Measure(
            jnp.maximum(self.spread, jnp.abs(point.u - start)),
            jnp.maximum(self.blur, eps * jnp.abs(point.probe)),
        )

    def scale(self) -> Array:
        """An unknown that hardly rises above its rounding, as in a tail, is not followed closely.

        One that has not moved at all has a scale of zero, and no say.
        """
        signal = ratio(self.spread, self.blur)[:-1].mean()
        floor = jnp.maximum(_FAINT * signal, _LEAST_SIGNAL) * self.blur
        return jnp.maximum(self.spread, jnp.sign(self.spread) * floor.at[-1].set(0))


def length(v: Array, scale: Array) -> Array:
    return ratio(jnp.abs(v), scale).max()


def normal(tangent: Array, scale: Array) -> Array:
    """The row of the hyperplane across this tangent, such that row . tangent = 1."""
    scaled = ratio(tangent, scale)
    return ratio(scaled, scale) / jnp.sum(scaled**2)


class Verdict(NamedTuple):
    is_good: Array
    factor: Array  # of the next step


def judge(
    here: Point, found: Corrected, row: Array, step: Array, measure: Measure, is_fine: Any
) -> Verdict:
    """`here` has a tangent of length 1. A step that `is_fine` may pass a kink or a crossing."""
    there, scale = found.point, measure.scale()
    way, direction = there.u - here.u, there.tangent / length(there.tangent, scale)
    miss = length(way - step * here.tangent, scale) / step
    turn = jnp.maximum(length(direction - here.tangent, scale), 2 * miss)

    # Where two branches nearly cross, a step can land on the other with the same tangent.
    probe = here.probe - jnp.sum(row * here.probe) * here.tangent
    agreement = ratio(probe, scale) * ratio(there.probe, scale)
    has_crossed = agreement.min() + agreement.max() < 0

    # Along the step the parameter is about a cubic. Its slope has these Bernstein coefficients,
    # and can change sign twice only if they do.
    first, last = step * here.tangent[-1], step * there.tangent[-1]
    middle = 3 * way[-1] - first - last
    rounding = 16 * (measure.blur[-1] + jnp.finfo(way.dtype).eps * jnp.abs(here.u[-1]))
    hides_folds = (jnp.sign(first) == jnp.sign(last)) & (jnp.sign(first) * middle < -rounding)
    is_smooth = (turn <= _MOST_TURN) & ~has_crossed & ~hides_folds
    is_good = found.is_found & (is_smooth | (is_fine & (miss <= 2)))
    factor = 1 / jnp.maximum(turn / _USUAL_TURN, jnp.sqrt(found.rate / _USUAL_RATE))
    factor = jnp.clip(factor, jnp.where(is_fine, 1, 0.5), _MOST_GROWTH)
    return Verdict(is_good, jnp.where(is_good, factor, jnp.where(found.is_found, 0.5, 0.25)))
