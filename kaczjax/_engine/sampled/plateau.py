"""Tell noise from a plateau of ill conditioning. To a projection they look alike.

But noise is what no x can fit: on s equations, a Gauss-Newton step leaves 1 - n / s of its square.
If such a step leaves much less of a sample, and the rows kept out gain too, then that was no noise.
A step stops once it has halved the residual, or it would fit the noise along weak directions.

No cheaper test is sure, since a weak direction shows only once the strong ones are solved for. So
where this one would take most of the run, it waits for a sign of ill conditioning.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import repeat, while_loop
from ..._inputs.data import views
from ..._inputs.data.rows import bytes_per_row
from ..._inputs.data.table import Part
from ..._inputs.problem import Problem
from ..._linear.maps import TERM_PROBES, Scaling
from ..._linear.scaling import fit_columns
from ..._linear.solvers.interface import Answer, Task
from ..._linear.solvers.krylov import CGLS, PASSES_PER_ITERATION
from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import select
from ...methods._noisy_rows import without_wild_rows

_FEW_ROWS = 2**15  # whose products take no time worth saving
_FEW_BYTES = 2**23  # likewise
_PER_DECADE = 8  # iterations; the further the error has fallen, the weaker a direction it may hide
_SPARSE = 4  # x has this many times the bytes of such a row
_MUCH_LESS = 3 / 4
_FAR_FALL = 100  # of the error; the less that is left, the less likely is it to be noise
_FAINT, _MANY_FAINT = 1 / 10, 1 / 8  # a column's norm over the mean; and a share of the columns
_SETUP_PASSES = 1 + TERM_PROBES


class Descent(NamedTuple):
    x: Vector
    error: Any  # on the rows kept out
    passes: Any  # over a sample
    is_over: Any  # the last step gained nothing, and not for want of passes


def cost_in(problem: Problem, part: Part) -> int:
    """What the first step may always cost, in iterations on this part: one read of the data."""
    assert problem.table is not None
    return max(problem.table.count, _FEW_ROWS) // problem.table.size(part)


def can_be_told(problem: Problem) -> bool:
    assert problem.table is not None
    return problem.table.equations_for(Part.SAMPLE).signature.f.size >= 2 * problem.x.size


def is_affordable(problem: Problem) -> bool:
    """Not on a large scan or the like, where the test would take most of the run."""
    table, x = problem.table, problem.x
    assert table is not None
    row_bytes = bytes_per_row(table.columns)
    is_cheap = cost_in(problem, Part.SAMPLE) >= _PER_DECADE
    is_cheap |= table.size(Part.SAMPLE) * row_bytes <= _FEW_BYTES
    is_dense = _SPARSE * row_bytes > x.size * x.dtype.itemsize
    return is_cheap or is_dense


def is_likely(problem: Problem, x: Vector, fall: Array, batches: Array) -> Array:
    """Whether the error has fallen far, or the columns in these batches of rows are uneven."""

    def add(number: Array, norms: Vector) -> Vector:
        point = views.on_rows(problem, Part.BATCH, batches[number]).linearize(x)
        return norms.map(jnp.hypot, point.vjp(point.f.noise(number)))

    norms = repeat(len(batches), add, x.zeros())
    is_seen = norms.map(jnp.sign)
    limit = _FAINT * ratio(norms.sum(), is_seen.sum())
    faint = is_seen.masked(norms.map(lambda norm: norm < limit))
    return (fall > _FAR_FALL) | (faint.sum() > _MANY_FAINT * is_seen.sum())


def descend(
    problem: Problem,
    first: Descent,
    start_error: Array,
    sample_at: Callable[[Array], Problem],
    error_at: Callable[[Vector], Array],
    trims: Any,
    budget: Any,
) -> Descent:
    """Take such steps for as long as they gain."""
    decades = jnp.log10(jnp.clip(start_error / first.error, 10, 1 / problem.eps))
    fewest = jnp.maximum(cost_in(problem, Part.SAMPLE), (_PER_DECADE * decades).astype(jnp.int32))

    def goes_on(last: Descent) -> Any:
        return ~last.is_over & (last.passes + _SETUP_PASSES + PASSES_PER_ITERATION <= budget)

    def step(last: Descent) -> Descent:
        passes = last.passes + _SETUP_PASSES
        left = jnp.where(goes_on(last), budget - passes, 0)
        # Each may cost as much as all before it, so that slow gains do not look like none.
        most = fewest + last.passes // PASSES_PER_ITERATION
        answer = _halving(sample := sample_at(passes), last.x, trims, left, most)
        error = error_at(x := problem.project(last.x + answer.solution))
        of_noise = 1 - problem.x.size / sample.f.size
        gains = (answer.residual2 < _MUCH_LESS * of_noise) & (error < last.error)
        kept = select(gains, (x, error), (last.x, last.error))
        return Descent(*kept, passes + answer.passes, answer.is_done & ~gains)

    return while_loop(goes_on, step, first)


def _halving(sample: Problem, x: Vector, trims: Any, passes: Array, most: Array) -> Answer:
    point = sample.linearize(x)
    f, J = select(trims, without_wild_rows(point.f), point.f), point.as_map()
    is_used = f.map(lambda usual, own: (usual == own).astype(own.dtype), point.f)
    rows = is_used / usable_unit(f.max_abs())
    scaling = Scaling(rows, fit_columns(J, rows, passes > 0)[0])
    task = Task(J, -1 * f, scaling, 0.5, passes, patience=most, most_iterations=most)
    return CGLS().advance(task, passes > 0, None, False)[0]
