"""The one scaling of linear systems: weights that undo the units of equations and unknowns."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._control import while_loop
from .._transforms import select
from .maps import NORM_PROBES, LinearMap, Scaling
from .vector import Vector, ratio, usable_unit

SWEEP_PASSES = 2 * NORM_PROBES
_MOST_SWEEPS = 30
_OVERSHOOT = 0.7  # of each update; without it, units 1e24 apart take five times the sweeps

# Weights spoil any symmetry, so sides that are nearly even keep equal ones. Columns are left alone
# for longer, since unknowns in one unit can differ a good deal in their effect.
_UNEVEN_ROWS = 2.0
_UNEVEN_COLUMNS = 30.0
_BALANCED_COLUMNS = 1.5


class Sweep(NamedTuple):
    scaling: Scaling
    number: Array  # of sweeps so far
    is_even: Array  # each side has equal weights
    done: Array
    passes: Array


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


def has_even_rows(A: LinearMap, wanted: Array) -> Array:
    """Whether `sweep` would leave the rows alone. This compiles far faster."""
    norms, _ = A.row_norms(_jittered(A.domain.ones(), wanted), wanted)
    return (
        norms.sum() * norms.map(lambda norm: ratio(1, norm)).sum() <= _UNEVEN_ROWS * norms.size**2
    )


@jax.jit
def _jittered(weights: Vector, wanted: ArrayLike) -> Vector:
    """In a network, equal and opposite entries would cancel in a probe, and pass for a unit.

    With a constant seed, XLA would draw the noise early, and hold it all through the run.
    """
    return weights.map(lambda w, noise: w * (0.4 + 0.8 * jnp.abs(noise)), weights.noise(wanted))


def sweep(
    A: LinearMap,
    weights: Scaling,
    number: Array,
    sizes: Vector | None,
    wanted: ArrayLike = True,
    may_change: ArrayLike = True,
) -> Sweep:
    """One step of Sinkhorn's iteration: fit the rows to the columns, then the columns to those.

    `sizes` are those of the unknowns. They are the best first guess of their units, and save many
    sweeps. Without them, or without a transpose, or unless `may_change`, the columns stay.
    """
    columns, is_first = weights.columns, number == 0
    norms_of_rows, passes = A.row_norms(
        select(may_change, _jittered(columns, wanted), columns), wanted
    )
    rows, typical, unevenness = reciprocal_norms(norms_of_rows)
    even_rows = is_first & (unevenness <= _UNEVEN_ROWS)
    done = jnp.array(True)
    if sizes is not None and A.transpose is not None:

        def overshoot(fitted: Vector, old: Vector) -> Vector:
            extra = (fitted / old).map(lambda factor: jnp.clip(factor, 1e-3, 1e3) ** _OVERSHOOT)
            return select(number > 1, fitted * extra, fitted)

        bold_rows = overshoot(rows, weights.rows)
        norms, more = A.T.row_norms(
            _jittered(bold_rows, wanted), jnp.logical_and(wanted, may_change)
        )
        passes += more
        factors, typical_factor, column_unevenness = reciprocal_norms(norms * columns)
        # Where two units of x meet, the rows absorb the difference and only a few columns show it.
        has_units = rows.max() * norms_of_rows.max() > float(jnp.finfo(rows.dtype).eps) ** -0.5
        has_units |= column_unevenness > _UNEVEN_COLUMNS
        done = factors.max() <= _BALANCED_COLUMNS * typical_factor
        done |= is_first & ~has_units
        done |= jnp.logical_not(may_change) | (number + 1 >= _MOST_SWEEPS)
        fitted = overshoot(columns * factors / typical_factor, columns)
        unit = (sizes / fitted).sum() / sizes.size
        guess = sizes.map(lambda size, other: jnp.where(size > 0, size / unit, other), fitted)
        if A.image.size > A.domain.size:
            # A column with few entries can never match the others, and its weight grows for ever.
            # So the last sweep goes back to the sizes.
            plain = sizes.map(lambda size: jnp.where(size > 0, size / sizes.max(), 1))
            fitted = select(number + 2 == _MOST_SWEEPS, plain, fitted)
        rows, columns = select(done, (rows, columns), (bold_rows, select(is_first, guess, fitted)))
    rows = rows.map(lambda weight: jnp.where(even_rows, typical, weight))
    return Sweep(Scaling(rows, columns), number + 1, even_rows & done, done, passes)


def balance(
    A: LinearMap, sizes: Vector | None, wanted: ArrayLike, budget: ArrayLike | None
) -> Sweep:
    """Weights that give the rows of A about unit norm, and its columns about equal norms.

    One sweep is made whatever the `budget` of passes.
    """

    def again(last: Sweep) -> Sweep:
        may_change = budget is None or last.passes + 2 * SWEEP_PASSES <= budget
        later = sweep(A, last.scaling, last.number, sizes, ~last.done, may_change)
        return later._replace(passes=last.passes + later.passes)

    ones, count = Scaling(A.image.filled(1), A.domain.filled(1)), jnp.int32(0)
    first = Sweep(ones, count, jnp.array(True), jnp.logical_not(wanted), count)
    return while_loop(lambda last: ~last.done, again, first)
