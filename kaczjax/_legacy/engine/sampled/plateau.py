"""Tell noise from a plateau of ill conditioning. To a projection they look alike.

But noise is what no x can fit. So a level counts as noise only on a proof that the rows have no
root near x; see `no_root`. Gauss-Newton steps on a sample find that proof, or leave the plateau.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._control import while_loop
from ...._inputs.checks import LARGEST_COUNT
from ...._linear.vector import Vector, ratio, usable_unit
from ...._transforms import select
from ...inputs.data.rows import bytes_per_row
from ...inputs.problem import Problem
from ...linear.refinement import ULPS
from ...linear.solvers.interface import Task
from ...linear.solvers.krylov import PASSES_PER_ITERATION
from . import no_root
from .tangent import PROBES, Tangent, batches_in_sample, is_streamed, sample_size, table_of

_FEW_ROWS = 2**15  # whose products take no time worth saving
_FEW_BYTES = 2**23  # likewise
_FEW_READS = 8  # iterations on a sample that read no more than the data do
_SPARSE = 4  # x has this many times the bytes of such a row
_REACH = 100  # times |x|
_SMOOTH = 2  # A amplifies the square of such an x this much more than that of a gradient of noise
_SHORTEST = 1 / 16  # of a step
_MUCH_LESS = 3 / 4  # of the square that noise would leave
_NEARLY_SOLVED = 0.01  # of a sample's residual


class Descent(NamedTuple):
    x: Vector
    error: Any  # on the rows kept out
    passes: Any  # over a batch
    needs_proof: Any  # that this error is noise
    is_doubted: Any  # the last step found neither a gain nor a proof
    is_over: Any  # and not for want of passes


def cheap_rows(problem: Problem) -> int:
    """Those that a step may always read."""
    return max(table_of(problem).count, _FEW_ROWS)


def _left_of_noise(problem: Problem) -> float:
    """The share of its square that no step removes from a sample."""
    equations = sample_size(problem) * (problem.f.size // table_of(problem).count)
    return max(0, 1 - problem.x.size / equations)


def is_affordable(problem: Problem) -> bool:
    """A proof to the full reach. Not on a large scan or the like, nor with few equations."""
    x, rows, row_bytes = problem.x, sample_size(problem), bytes_per_row(table_of(problem).columns)
    is_cheap = _FEW_READS * rows <= cheap_rows(problem) or rows * row_bytes <= _FEW_BYTES
    is_dense = _SPARSE * row_bytes > x.size * x.dtype.itemsize
    return (is_cheap or is_dense) and _left_of_noise(problem) >= 1 / 2


def setup_passes(problem: Problem) -> int:
    """Over a batch, at most."""
    return 2 * max(batches_in_sample(problem), PROBES) + no_root.SPECTRUM_PASSES


def descend(
    tangent: Tangent,
    first: Descent,
    error_at: Callable[[Vector], Array],
    floor: Array,
    steps: Any,
    budget: Any,
) -> Descent:
    """Take Gauss-Newton steps for as long as they gain. Below `floor` they have left the plateau.

    A step gains if it leaves much less of its sample than it would of noise, and the rows kept out
    gain too. It stops at half of what noise would leave, or it would fit noise along weak
    directions. If that was in vain, one more goes on, and without a proof the run has stalled.
    """
    problem = tangent.problem
    is_rounding = first.error <= ULPS * problem.eps * tangent.length(first.x)
    first = first._replace(needs_proof=first.needs_proof & ~is_rounding)
    reach: Any = _REACH
    if not is_affordable(problem):
        first, reach = _after_a_quick_proof(tangent, first, steps, budget)
    of_noise, batches = _left_of_noise(problem), batches_in_sample(problem)
    half = max(of_noise**0.5 / 2, _NEARLY_SOLVED)
    per_product = batches * (1 + is_streamed(problem))
    share = sample_size(problem) / table_of(problem).count
    cheap = cheap_rows(problem) // sample_size(problem)

    def products_left(last: Descent) -> Any:
        return (budget - last.passes - batches) // per_product

    def goes_on(last: Descent) -> Any:
        return ~last.is_over & (products_left(last) >= PASSES_PER_ITERATION)

    def step(last: Descent) -> Descent:
        unit = usable_unit(last.error)
        A, b = tangent.on_sample(last.passes, last.x, unit)
        size = ratio(tangent.length(last.x) / unit, b.norm())
        # Each may cost as much as the run's `steps` and all since, or slow gains would be missed.
        most = cheap + (steps + last.passes // PASSES_PER_ITERATION) // per_product
        most = jnp.where(last.needs_proof, LARGEST_COUNT // 2, most)
        tolerance = jnp.where(last.is_doubted, _NEARLY_SOLVED, half).astype(unit.dtype)
        task = Task(A, b, None, tolerance, products_left(last), most, most_iterations=most)
        answer = no_root.CGLSWithin(reach * size).advance(task, goes_on(last), None, False)[0]
        may_gain = answer.residual2 < _MUCH_LESS * max(of_noise, 1 / 2)
        d = tangent.columns * (unit * answer.solution)
        x, error = _searched(problem, last, d, error_at, may_gain)
        gains = error < last.error
        # Noise must be much of the level, unless the constraint keeps x from the rest.
        least = half if problem.constraint is None else tolerance
        has_proof = answer.is_solved & (answer.residual2 > least**2)
        has_proof &= b @ b > _NEARLY_SOLVED**2 * share  # or the level is only on the rows kept out
        needs_proof = last.needs_proof & ~has_proof & ~(gains & (error < floor))
        is_doubted = needs_proof & answer.is_done & ~gains
        is_last = ~needs_proof | (tolerance <= _NEARLY_SOLVED)
        is_over = has_proof | (answer.is_done & ~gains & is_last)
        passes = last.passes + batches + per_product * answer.passes
        return Descent(x, error, passes, needs_proof, is_doubted, is_over)

    return while_loop(goes_on, step, first)


def _searched(
    problem: Problem, last: Descent, step: Vector, error_at: Callable[[Vector], Array], wanted: Any
) -> tuple[Vector, Array]:
    """The best of a few lengths, since curvature or a bound can spoil a long step."""
    step = problem.project(last.x + step) - last.x

    def shorter(tried: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        length, best, least = tried
        error = error_at(x := problem.project(last.x + length * step))
        has_risen = ~(error < least) & (least < last.error)
        best, least = select(error < least, (x, error), (best, least))
        return jnp.where(has_risen, 0, length / 2), best, least

    first = wanted.astype(step.dtype), last.x, last.error
    return while_loop(lambda tried: tried[0] >= _SHORTEST, shorter, first)[1:]


def _after_a_quick_proof(
    tangent: Tangent, first: Descent, steps: Any, budget: Any
) -> tuple[Descent, Array]:
    """With the reach over |x|, which is short if x favours strong directions, as an image does.

    The steps find one direction in k at least, so a root that favoured none would lie within
    sqrt(k) |x|. One that favours the strong ones lies nearer still.
    """
    x, unit, wanted = first.x, usable_unit(first.error), ~first.is_over
    k, of_x = no_root.spectrum(tangent, x, unit, wanted)
    is_smooth, reach = of_x > _SMOOTH * k, jnp.sqrt(2 * k)
    passes = first.passes + jnp.where(wanted, no_root.SPECTRUM_PASSES, 0)
    most = jnp.minimum(steps, (budget - passes) // no_root.PASSES_PER_BATCH)
    most = jnp.where(wanted & is_smooth & first.needs_proof, most, 0)
    size = tangent.length(x) / unit
    has_proof, count = no_root.by_batches(tangent, x, unit, reach * size, most)
    later = first._replace(
        passes=passes + no_root.PASSES_PER_BATCH * count,
        needs_proof=first.needs_proof & ~has_proof,
        is_over=first.is_over | has_proof,
    )
    return later, jnp.where(is_smooth, reach, _REACH)
