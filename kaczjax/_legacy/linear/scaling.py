"""The one scaling of linear systems: weights that undo the units of equations and unknowns.

Each row is divided by the size of its terms, |A| s, where s holds the sizes of the unknowns
(Skeel's scaling). Each column is then divided by its norm. A step does that once. Where x tells
little of s, as at x = 0, a derivative repeats it, which is Sinkhorn's iteration.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import while_loop
from ..._linear.maps import LinearMap, Matrix, Scaling
from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import select

_MOST_SWEEPS = 30
_OVERSHOOT = 0.7  # of each update; without it, units 1e24 apart take five times the sweeps

# Weights spoil any symmetry, so sides that are nearly even keep equal ones. A square map's columns
# are left alone for longer, since unknowns in one unit can differ a good deal in their effect.
_EVEN = 8.0
_UNEVEN_ROWS = 2.0
_UNEVEN_COLUMNS = 30.0
_BALANCED_COLUMNS = 2.0


def weights_for(
    A: LinearMap, sizes: Vector, unknown: Any, is_even: Any = False, common: Any = 1
) -> Vector:
    """One over the sizes of A's rows or columns, with `unknown` in place of any that is zero.

    If `is_even`, all count as `common`.
    """
    if not isinstance(A, Matrix):  # those near the largest count as equal to it
        largest = usable_unit(sizes.max())  # and XLA would store a bare maximum as a vector
        sizes = sizes.map(lambda size: jnp.where(_EVEN * size > largest, largest, _EVEN * size))
    sizes = sizes.map(lambda size: jnp.where(size > 0, size, unknown))
    return select(is_even, common * sizes.ones(), sizes).map(lambda size: 1 / usable_unit(size))


def fit_columns(A: LinearMap, rows: Vector, wanted: Any) -> tuple[Vector, Any]:
    """Weights that give the columns of diag(rows) A norms near 1; and the passes."""
    if isinstance(A, Matrix):
        largest = jnp.abs(rows.ravel()[:, None] * A.entries).max(axis=0)
        return weights_for(A, A.domain.unravel(largest), 1), np.int32(0)
    norms, passes = A.T.terms(rows, wanted)
    return weights_for(A, norms, 1), passes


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
