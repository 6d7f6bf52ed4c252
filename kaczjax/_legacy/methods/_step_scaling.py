"""The weights of a linearised step: which rows and columns get them, and from what sizes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import not_before, when
from ..._linear.maps import LinearMap, Matrix, Scaling
from ..._linear.vector import Vector
from ..._transforms import is_known, may_hold, select
from ..goals.root import Rows
from ..inputs.problem import Problem
from ..linear.scaling import fit_columns, weights_for

_ONE_UNIT = 1e4  # unknowns within this factor of the largest are taken to share its unit


class Wishes(NamedTuple):
    rows: Any  # to scale them
    columns: Any
    terms: Any  # to add |J| |x| to the rows' sizes, which polishing has measured already
    evenly: Any = np.False_  # to give all rows one weight


def scaling_for(
    problem: Problem, x: Vector, J: LinearMap, rows: Rows, wishes: Wishes, unit: Array, wanted: Any
) -> tuple[Scaling, Any]:
    """The weights, and the passes that they took. A row that gets none is divided by `unit`."""
    f = rows.b
    # Scaled columns would lead a wide system away from its nearest root.
    allows_columns = f.size >= x.size and J.transpose is not None and problem.preconditioner is None

    def fit(plain: tuple[Scaling, Any], needed: Any) -> tuple[Scaling, Any]:
        (weights, columns), passes, sizes = *plain, rows.sizes
        if may_hold(wishes.terms):
            terms, passes = J.terms(_units(J, not_before(needed, x)[1]), needed & wishes.terms)
            sizes = sizes + select(wishes.terms, terms, f.zeros())
        # A size for all rows must keep the squares of b in range.
        common = jnp.where(rows.are_small, rows.largest_terms, rows.least_size)
        own = weights_for(J, sizes, rows.least_size, wishes.evenly, common)
        weights = select(wishes.rows, own, weights)
        if allows_columns and may_hold(wishes.columns):
            if not (isinstance(J, Matrix) or may_hold(wishes.terms)):
                needed &= weights.max() > 0  # so it waits until the sizes have freed their memory
            fitted, spent = fit_columns(J, weights, needed)
            columns, passes = select(wishes.columns, fitted, columns), passes + spent
        return Scaling(weights, columns), passes

    if isinstance(J, Matrix):
        return fit((Scaling(f.ones() / unit, x.ones()), np.int32(0)), np.True_)
    if not may_hold(wishes.rows):
        return Scaling(1 / unit, 1.0), np.int32(0)
    plain = Scaling(f.ones() / unit, x.ones()), np.int32(0)
    return fit(plain, wanted) if is_known(wishes.rows) else when(wanted & wishes.rows, fit, plain)


def _units(J: LinearMap, x: Vector) -> Vector:
    """A guess at those of the unknowns. One that is zero needs one too, or its row would vanish."""
    if isinstance(J, Matrix):
        return x.map(lambda entry: jnp.where(entry == 0, 1, entry))
    # Weights that followed the profile of a solution would slow a Krylov solver down.
    largest = x.max_abs()
    return abs(x).map(lambda size: jnp.where(size == 0, 1, jnp.minimum(_ONE_UNIT * size, largest)))
