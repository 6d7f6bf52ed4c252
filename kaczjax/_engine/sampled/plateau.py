"""Tell noise from a plateau of ill conditioning. To a projection they look alike.

But noise is what no x can fit: on s equations, a Gauss-Newton step leaves 1 - n / s of its square.
If such a step leaves much less of a sample, and the rows kept out gain too, then that was no noise.
A step stops once it has halved the residual, or it would fit the noise along weak directions.

No cheaper test is sure, since a weak direction shows only once the strong ones are solved for. So
where this one would take most of the run, it goes on only while it is solving for them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._control import repeat, while_loop
from ..._inputs.data import views
from ..._inputs.data.rows import bytes_per_row
from ..._inputs.data.table import Part
from ..._inputs.problem import Problem
from ..._linear.maps import TERM_PROBES, LinearMap, Scaling
from ..._linear.scaling import weights_for
from ..._linear.solvers.interface import Task
from ..._linear.solvers.krylov import CGLS, PASSES_PER_ITERATION
from ..._linear.vector import Vector, usable_unit
from ..._transforms import select
from ...methods._noisy_rows import without_wild_rows

_FEW_ROWS = 2**15  # whose products take no time worth saving
_FEW_BYTES = 2**23  # likewise
_FEW_READS = 8  # iterations on a sample that read no more than the data do
_PER_DECADE = 24  # iterations; the further the error has fallen, the weaker a direction it may hide
_MARGIN = 100  # by which such a direction may be weaker than that fall suggests
_SPARSE = 4  # x has this many times the bytes of such a row
_MUCH_LESS = 3 / 4
_FAR_FALL = 100  # of the error; the less that is left, the less likely is it to be noise
_PATIENCE = 2  # iterations without a gain, where they are costly
_SETUP_PASSES = 2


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
    is_cheap = cost_in(problem, Part.SAMPLE) >= _FEW_READS
    is_cheap |= table.size(Part.SAMPLE) * row_bytes <= _FEW_BYTES
    is_dense = _SPARSE * row_bytes > x.size * x.dtype.itemsize
    return is_cheap or is_dense


@dataclass(frozen=True)
class _Probe(CGLS):
    """Solving for the strong directions lowers the gradient, so that counts as a gain too.

    A residual r along a singular value s has a gradient of s |r|. So once the gradient is below
    `weakest` |A| |r|, only directions weaker than that could still gain.
    """

    weakest: Any

    def iterate(self, A: LinearMap, b: Vector, state: Any, damping: Any) -> Any:
        state = super().iterate(A, b, state, damping)
        progress, has_fallen = state.progress, state.gradient2 < state.first_gradient2
        is_flat = state.gradient2 < self.weakest**2 * state.largest_gain2 * progress.residual2
        progress = progress._replace(
            last_gain=jnp.where(has_fallen, progress.iterations, progress.last_gain),
            has_ended=progress.has_ended | is_flat,
        )
        return state._replace(progress=progress)


def descend(
    problem: Problem,
    first: Descent,
    start_error: Array,
    rows_at: Callable[[Array], Array],
    error_at: Callable[[Vector], Array],
    trims: Any,
    budget: Any,
) -> Descent:
    """Take such steps for as long as they gain."""
    fall = jnp.clip(start_error / first.error, 10, 1 / problem.eps)
    decades = jnp.log10(fall)
    fewest = jnp.maximum(cost_in(problem, Part.SAMPLE), (_PER_DECADE * decades).astype(jnp.int32))
    is_patient = is_affordable(problem) | (fall > _FAR_FALL)
    of_noise = 1 - problem.x.size / views.view(problem, Part.SAMPLE).f.size

    def goes_on(last: Descent) -> Any:
        return ~last.is_over & (last.passes + _SETUP_PASSES + PASSES_PER_ITERATION <= budget)

    def step(last: Descent) -> Descent:
        passes = last.passes + _SETUP_PASSES
        left = jnp.where(goes_on(last), budget - passes, 0)
        # Each may cost as much as all before it, so that slow gains do not look like none.
        most = fewest + last.passes // PASSES_PER_ITERATION
        patience = jnp.where(is_patient | (last.passes > 0), most, _PATIENCE)
        J, f, scaling = _linearized(problem, rows_at(passes), last.x, trims, left > 0)
        task = Task(J, -1 * f, scaling, 0.5, left, patience, most_iterations=most)
        probe = _Probe(last.error / start_error / _MARGIN)
        answer = probe.advance(task, left > 0, None, False)[0]
        error = error_at(x := problem.project(last.x + answer.solution))
        gains = (answer.residual2 < _MUCH_LESS * of_noise) & (error < last.error)
        kept = select(gains, (x, error), (last.x, last.error))
        return Descent(*kept, passes + answer.passes, answer.is_done & ~gains)

    return while_loop(goes_on, step, first)


def _linearized(
    problem: Problem, chosen: Array, x: Vector, trims: Any, wanted: Array
) -> tuple[LinearMap, Vector, Scaling]:
    point = views.on_rows(problem, Part.SAMPLE, chosen).linearize(x)
    f, J = select(trims, without_wild_rows(point.f), point.f), point.as_map()
    is_used = f.map(lambda usual, own: (usual == own).astype(own.dtype), point.f)
    unit = usable_unit(f.max_abs())
    norms = _column_norms(problem, chosen, x, wanted) / unit
    return J, f, Scaling(is_used / unit, weights_for(J, norms, 1))


def _column_norms(problem: Problem, chosen: Array, x: Vector, wanted: Array) -> Vector:
    """From a random sum of the rows of each batch, which reads the sample only once."""
    assert problem.table is not None
    size = problem.table.size(Part.BATCH)
    batches = jnp.resize(chosen, (max(-(-len(chosen) // size), TERM_PROBES), size))

    def add(number: Array, norms: Vector) -> Vector:
        point = views.on_rows(problem, Part.BATCH, batches[number]).linearize(x)
        return norms.map(jnp.hypot, point.vjp(point.f.noise(number)))

    return repeat(jnp.where(wanted, jnp.int32(len(batches)), 0), add, x.zeros())
