"""The one scaling of linear systems: weights that undo the units of equations and unknowns.

Each row is divided by the size of its terms, |A| s, where s holds the units of the unknowns
(Skeel's scaling). Each column is then divided by its norm. `equilibrate` does that once, with x as
its own units. `balance` finds the units by repeating it, which is Sinkhorn's iteration.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control import while_loop
from .._transforms import select
from .maps import TERM_PROBES, LinearMap, Matrix, Scaling
from .vector import Vector, ratio, shortened, usable_unit

_MOST_SWEEPS = 30
_OVERSHOOT = 0.7  # of each update; without it, units 1e24 apart take five times the sweeps

# Weights spoil any symmetry, so sides that are nearly even keep equal ones. A square map's columns
# are left alone for longer, since unknowns in one unit can differ a good deal in their effect.
_EVEN = 8.0
_UNEVEN_ROWS = 2.0
_UNEVEN_COLUMNS = 30.0
_BALANCED_COLUMNS = 2.0
_ONE_UNIT = 1e4  # unknowns within this factor of the largest are taken to share its unit


def reciprocals(A: LinearMap, sizes: Vector) -> Vector:
    """Weights for rows or columns of these sizes. Those that are zero keep a weight of 1."""
    if not isinstance(A, Matrix):  # the sizes are rough, so those near the largest count as equal
        largest = usable_unit(sizes.max())
        sizes = sizes.map(lambda size: jnp.where(_EVEN * size > largest, largest, _EVEN * size))
    return sizes.map(lambda size: 1 / usable_unit(jnp.where(size > 0, size, 1)))


def row_weights(A: LinearMap) -> Vector:
    """Those that give the rows equal norms, whatever x is."""
    return reciprocals(A, A.terms(A.domain.ones(), after=A.image)[0])


def equilibrate(A: LinearMap, x: Vector, b: Vector, wanted: Any) -> Vector:
    """The weights of the rows of A d = b."""
    if isinstance(A, Matrix):
        units = x.map(lambda entry: jnp.where(entry == 0, 1, entry))
    else:  # weights that followed the profile of a solution would slow a Krylov solver down
        largest = x.max_abs()
        units = abs(x).map(lambda s: jnp.where(s == 0, 1, jnp.minimum(_ONE_UNIT * s, largest)))
    return reciprocals(A, abs(b) + A.terms(units, wanted)[0])


def column_weights(A: LinearMap, rows: Vector, wanted: Any) -> Vector:
    """Those that give the columns of diag(rows) A norms near 1."""
    if isinstance(A, Matrix):
        return reciprocals(
            A,
            A.domain.unravel(
                shortened(jnp.abs(rows.ravel()[:, None] * A.entries), lax.max, 0).max(0)
            ),
        )
    return reciprocals(A, A.T.terms(rows, wanted)[0])


def probes_for(A: LinearMap) -> int:
    """The passes that the weights of one side take."""
    return 0 if isinstance(A, Matrix) else min(TERM_PROBES, A.domain.size)


@jax.jit
def reciprocal_norms(norms: Vector) -> tuple[Vector, Array, Array]:
    """One over each norm; one over their mean; and how uneven they are, 1 if all are equal.

    A norm that is zero or not finite counts as the mean.
    """
    alive = norms.map(lambda norm: (norm > 0) & jnp.isfinite(norm))
    count = alive.map(lambda kept: kept.astype(norms.dtype)).sum()
    typical = 1 / usable_unit(jnp.where(count > 0, ratio(norms.masked(alive).sum(), count), 1))
    weights = norms.map(lambda norm, kept: jnp.where(kept, 1 / usable_unit(norm), typical), alive)
    return weights, typical, weights.sum() / typical / norms.size


class Balance(NamedTuple):
    scaling: Scaling
    sweeps: Any
    is_even: Any  # each side has equal weights
    is_done: Any


def balance(A: LinearMap, sizes: Vector, wanted: Any) -> Balance:
    """Weights that give the rows of A about unit norm, and its columns about equal norms.

    `sizes` are those of the unknowns. They are the best first guess of their units, and save many
    sweeps. Without a transpose the columns stay as they are.
    """

    def sweep(last: Balance) -> Balance:
        """Fit the rows to the columns, then the columns to those."""
        columns, number, is_first = last.scaling.columns, last.sweeps, last.sweeps == 0
        is_last = number + 1 >= _MOST_SWEEPS
        row_norms, _ = A.terms(columns, ~last.is_done)
        rows, typical, unevenness = reciprocal_norms(row_norms)
        even_rows, is_done = is_first & (unevenness <= _UNEVEN_ROWS), np.True_

        def overshoot(fitted: Vector, old: Vector) -> Vector:
            extra = (fitted / old).map(lambda factor: jnp.clip(factor, 1e-3, 1e3) ** _OVERSHOOT)
            return select((number > 1) & ~is_last, fitted * extra, fitted)

        if A.transpose is not None:
            bold_rows = overshoot(rows, last.scaling.rows)
            norms = A.T.terms(bold_rows, ~last.is_done)[0] * columns
            factors, typical_factor, column_unevenness = reciprocal_norms(norms)
            # Where two units of x meet, the rows absorb the difference and few columns show it.
            spread = jnp.maximum(rows.max() * row_norms.max(), factors.max() / typical_factor)
            has_units = spread > float(jnp.finfo(rows.dtype).eps) ** -0.5
            has_units |= column_unevenness > (_UNEVEN_COLUMNS if A.is_square else _UNEVEN_ROWS)
            is_done = factors.max() <= _BALANCED_COLUMNS * typical_factor
            is_done |= is_first & ~has_units
            fitted = overshoot(columns * factors / typical_factor, columns)
            unit = (sizes / fitted).sum() / sizes.size
            guess = sizes.map(lambda size, other: jnp.where(size > 0, size / unit, other), fitted)
            if A.image.size > A.domain.size:
                # A column with few entries can never match the others, and its weight grows for
                # ever. So the last sweep goes back to the sizes, and fits each side once.
                plain = sizes.map(lambda size: jnp.where(size > 0, size / sizes.max(), 1))
                fitted = select(number + 2 == _MOST_SWEEPS, plain, fitted)
            later = bold_rows, select(is_first, guess, fitted)
            rows, columns = select(is_done, (rows, columns), later)
            is_done |= is_last
        rows = rows.map(lambda weight: jnp.where(even_rows, typical, weight))
        return Balance(Scaling(rows, columns), number + 1, even_rows & is_done, is_done)

    ones = Scaling(A.image.ones().after(wanted), A.domain.ones().after(wanted))
    first = Balance(ones, np.int32(0), np.True_, jnp.logical_not(wanted))
    return while_loop(lambda last: ~last.is_done, sweep, first)
