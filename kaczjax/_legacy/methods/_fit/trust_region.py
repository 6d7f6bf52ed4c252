"""Gauss-Newton steps within a trust region, from a Jacobian that is formed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._control import cond, while_loop
from ...._linear.maps import product
from ...._linear.vector import Vector, ratio, usable_unit
from ...._solution import Status
from ...._transforms import select
from ...inputs.objective import Objective, most_jacobians
from ...inputs.problem import Problem
from ...linear.triangle import Spectrum, column_norms
from .._contract import RUNNING, Proposal, StepRecord, Turn
from .approach import Approach, approach_status, may_move

_FIRST_RADIUS = 0.5  # of the length of x


class Region(NamedTuple):
    """The model at the last point, in units of `sizes` and of that point's merit."""

    x: Array
    ceiling: Array  # that merit; infinite before the first point
    peaks: Array  # of each column's norm
    least_sizes: Array
    sizes: Array
    spectrum: Spectrum


@dataclass(frozen=True, kw_only=True)
class TrustRegion(Approach):
    """Steps are measured against the unknowns if `is_relative`, and otherwise by their effect.

    Both are free of units. The first keeps an unknown with little effect from leaping away, and
    the second suits one whose size says nothing, such as a position.
    """

    is_relative: Any

    def least_passes(self, problem: Problem) -> int:
        return most_jacobians(problem) * (1 + problem.matrix_passes())

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("dense",)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> Region:
        flat = zero.ravel()
        spectrum = Spectrum(flat, jnp.outer(flat, flat), flat)
        return Region(flat, jnp.array(jnp.inf, flat.dtype), flat, flat, flat + 1, spectrum)

    def trial(self, x: Vector, step: Vector, memory: Region) -> Vector:
        """A step gives only the radius, so that a shorter one also turns towards the gradient."""
        within = memory.spectrum.step_within(_length(step.ravel() / memory.sizes))
        return x.unravel(memory.x + memory.sizes * within)

    def step(self, problem: Problem, turn: Turn, memory: Region) -> Proposal:
        memory = memory._replace(ceiling=jnp.where(turn.is_first, jnp.inf, memory.ceiling))
        ready = turn.passes_left > 0

        def move() -> tuple[Vector, Array, Region, Array]:
            x, merit = turn.point.x, turn.merit
            R, c, jacobians = Objective(problem, x, usable_unit(merit)).sharp_model()
            found = self.advance(problem, x, merit, turn.last_step, memory, R, c)
            return *found, jnp.int32(jacobians)

        step, status, memory, jacobians = cond(
            ready, move, lambda: (turn.last_step, jnp.int32(RUNNING), memory, jnp.int32(0))
        )
        passes = jacobians * (1 + problem.matrix_passes())
        return Proposal(
            step, StepRecord(1, 0, problem.f.size, False), passes, memory, ready, status
        )

    def advance(
        self,
        problem: Problem,
        point: Vector,
        merit: Array,
        last_step: Vector,
        last: Region,
        R: Array,
        c: Array,
    ) -> tuple[Vector, Array, Region]:
        """The step, the status and the memory, from the `Objective.linear_model` at the point."""
        x, unit, is_first = point.ravel(), usable_unit(merit), jnp.isinf(last.ceiling)
        columns = column_norms(R)
        peaks = jnp.where(is_first, columns, jnp.maximum(last.peaks, columns))
        by_effect = ratio(unit, peaks)  # zero until the unknown has any
        # A start of zero tells nothing of an unknown's size.
        start = jnp.abs(problem.x0().ravel())
        least = jnp.where(is_first, start, last.least_sizes)
        least = jnp.where(least > 0, least, by_effect)
        sizes = jnp.where(self.is_relative, jnp.maximum(jnp.abs(x), least), ratio(1, peaks))
        sizes = jnp.where(sizes > 0, sizes, 1)

        taken = (x - last.x) / last.sizes
        agreement = ratio(1 - (merit / last.ceiling) ** 2, last.spectrum.gain(taken))
        change = jnp.where(agreement > 0.75, 2, jnp.where(agreement > 0.25, 1, 0.5))
        first_radius = _FIRST_RADIUS * _length(jnp.maximum(jnp.abs(x), least) / sizes)
        tried = _length(last_step.ravel() / last.sizes)
        radius = jnp.where(is_first, first_radius, change * tried)

        scaled = R * sizes[None] / unit
        spectrum, promise = _on_the_face(problem, point, scaled, c, radius)
        status = approach_status(problem, promise, merit, _length(columns * x))
        full = spectrum.full_step()
        step = sizes * full * jnp.minimum(1, ratio(radius, _length(full)))
        onward = point.unravel(step), status, Region(x, merit, peaks, least, sizes, spectrum)
        # J may be infinite where F is not, as for a square root on its bound.
        status = jnp.where(is_first, jnp.int32(Status.NONFINITE), RUNNING)
        back = point.unravel(last.sizes * taken / 2), status, last
        is_usable = jnp.isfinite(promise)
        if problem.constraint is not None:  # which shows as a very steep one; see `slopes`
            leaves = may_move(problem, point, point.unravel(-product(R.T, c))).ravel()
            is_usable &= is_first | ~jnp.any(
                leaves & (ratio(columns, last.peaks) > 1 / problem.eps)
            )
        return select(is_usable, onward, back)


def _on_the_face(
    problem: Problem, x: Vector, R: Array, c: Array, radius: Array
) -> tuple[Spectrum, Array]:
    """The model without the unknowns that bounds hold, and the share of |f|^2 that is left to gain.

    A bound holds those that the gradient pushes through it, and for this step any that it would.
    """

    def model(free: Array) -> Spectrum:
        found = Spectrum.of(jnp.where(free[None], R, 0), c, problem.eps)
        return found._replace(basis=jnp.where(free[:, None], found.basis, 0))

    def narrowed(free: Array, spectrum: Spectrum) -> Array:
        return free & may_move(problem, x, x.unravel(spectrum.step_within(radius))).ravel()

    def retry(carry: tuple[Array, Array, Spectrum]) -> tuple[Array, Array, Spectrum]:
        free, spectrum = carry[1], model(carry[1])
        return free, narrowed(free, spectrum), spectrum

    free = may_move(problem, x, x.unravel(-product(R.T, c))).ravel()
    spectrum = model(free)
    promise = jnp.sum(spectrum.residual**2)
    if problem.constraint is not None:
        first = free, narrowed(free, spectrum), spectrum
        spectrum = while_loop(lambda carry: (carry[0] != carry[1]).any(), retry, first)[2]
    return spectrum, promise


def _length(flat: Array) -> Array:
    return column_norms(flat[:, None])[0]
