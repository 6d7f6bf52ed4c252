"""How the limit of x <- G(x, p) moves along a family of fixed points.

The equations cannot say. It depends on x0 and on the whole path, so the iteration is run again
with its tangent. Reverse mode cannot do that. It gives NaN for whatever depends on the result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._control import while_loop
from .._linear.differentiable import linear_solve
from .._linear.inversion import Inversion
from .._linear.maps import LinearMap
from .._linear.pseudoinverse import solution_or_nan
from .._linear.vector import Vector
from .._transforms import constant, select
from .rules import Values


class _Path(NamedTuple):
    x: Vector
    tangent: Vector
    passes: Any
    is_open: Any


def free_motion(
    start: Callable[[Values], Vector],
    residual: Callable[[Vector, Values], Vector],
    values: Values,
    changes: Values,
    J: LinearMap,
    inversion: Inversion,
) -> Vector:
    """The part of the limit's derivative that lies in the null space of J = G' - I."""
    values, policy = constant(values), inversion.policy
    is_singular = inversion.rank.is_clear & ~inversion.rank.is_full
    rtol = jnp.maximum(policy.accuracy.rtol / 100, 4 * policy.eps)

    def forward(pair: tuple[Vector, Values]) -> tuple[Vector, Values]:
        changes = pair[1]

        def iterate(last: _Path) -> _Path:
            f, df = jax.jvp(residual, (last.x, values), (last.tangent, changes))
            x, tangent = last.x + f, last.tangent + df
            moves = (f.max_abs() > rtol * x.max_abs()) | (df.max_abs() > rtol * tangent.max_abs())
            return _Path(x, tangent, last.passes + 2, moves)

        x0, dx0 = jax.jvp(start, (values,), (changes,))
        first = _Path(x0, dx0, np.int32(0), is_singular)
        last = while_loop(
            lambda p: p.is_open & (p.passes < policy.accuracy.max_passes), iterate, first
        )
        tangent = select(is_singular, last.tangent, J.domain.zeros())
        free = tangent - solution_or_nan(inversion, J.apply(tangent), True)
        return free.map(lambda entry: jnp.where(last.is_open, jnp.nan, entry)), changes

    nothing = sum(jnp.where(False, change.real.sum(), 0) for change in changes.values())
    zero = J.domain.zeros().map(lambda leaf: leaf + jnp.asarray(nothing, leaf.dtype))
    return linear_solve(lambda pair: pair, (zero, changes), forward, optax.tree.zeros_like)[0]
