"""Newton's correction from a Hessian that is formed, without squaring J's condition number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._control import cond, when
from ...._linear.maps import matmul, product
from ...._linear.vector import Vector, ratio, usable_unit
from ...._solution import Status
from ...inputs.objective import Objective, most_jacobians
from ...inputs.problem import Problem
from ...linear.decompositions import eigenpairs
from ...linear.triangle import Spectrum, blur_of, column_norms
from .._contract import Proposal, Turn
from .approach import may_move
from .finish import VERDICT_PASSES, Correction, Finish

_STALLED = np.int32(Status.STALLED)


@dataclass(frozen=True, kw_only=True)
class DenseFinish(Finish):
    is_last: Any
    if_stalled: Any = _STALLED  # the status to report

    def is_last_resort(self) -> Any:
        return self.is_last

    def step(self, problem: Problem, turn: Turn, memory: Any) -> Proposal:
        proposal = super().step(problem, turn, memory)
        if self.if_stalled is _STALLED:
            return proposal
        status, failure = (
            jnp.where(code == _STALLED, self.if_stalled, code)
            for code in (proposal.status, proposal.memory.failure)
        )
        return proposal._replace(status=status, memory=proposal.memory._replace(failure=failure))

    def least_passes(self, problem: Problem) -> int:
        return _passes(problem, most_jacobians(problem) + 1) + VERDICT_PASSES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("dense",)

    def correct(
        self, problem: Problem, turn: Turn, memory: None
    ) -> tuple[Correction, Array, Array, None]:
        ready, x = turn.passes_left > 0, turn.point.x
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        blank = Correction(x.zeros(), zero, zero, x.zeros(), x.zeros(), no, no, no, no, no)
        found, passes = cond(
            ready, lambda: _correction(problem, x, turn.merit, ready), lambda: (blank, jnp.int32(0))
        )
        return found, ready, jnp.where(ready, passes, 0), None


def _passes(problem: Problem, jacobians: Any) -> Any:
    return 1 + problem.is_chunked + jacobians * (1 + problem.matrix_passes()) + 2 * problem.x.size


def _correction(
    problem: Problem, x: Vector, merit: Array, wanted: Array
) -> tuple[Correction, Array]:
    unit, blur = usable_unit(merit), problem.eps**0.5
    objective = Objective(problem, x, unit, has_curvature=True)
    (R, c, jacobians), S = objective.sharp_model(), objective.curvature()
    gradient = product(R.T, c)
    free = may_move(problem, x, x.unravel(-gradient)).ravel()
    columns = jnp.hypot(column_norms(R), jnp.sqrt(unit) * jnp.sqrt(jnp.abs(jnp.diag(S))))
    # A product of two unknowns that are both zero shows in no column.
    sizes = jnp.where(columns > 0, ratio(1, columns), jnp.maximum(jnp.abs(x.ravel()), 1) / unit)
    sizes = jnp.where(free, sizes, 0)
    singular, basis, residual = Spectrum.of(R * sizes[None], c, problem.eps)
    S = matmul(basis.T, S * sizes[:, None] * (unit * sizes)[None], basis)

    # Scaled to about a unit diagonal, the Hessian has eigenvalues that rounding leaves alone.
    is_lost = singular == 0
    is_bent = jnp.any(is_lost[None] & (jnp.abs(S) > blur), axis=1)
    diagonal = singular**2 + jnp.where(is_lost, jnp.abs(S).max(axis=1), jnp.abs(jnp.diag(S)))
    scale = jnp.where(is_lost & ~is_bent, 0, ratio(1, jnp.sqrt(diagonal)))
    H = jnp.diag((singular * scale) ** 2) + S * scale[:, None] * scale[None]
    values, vectors = eigenpairs(H)
    counts = jnp.abs(values) > blur
    slopes = product(vectors.T, singular * scale * residual)
    # With |values|, a step leads downhill even from a saddle.
    moves = -slopes / jnp.maximum(jnp.abs(values), blur)

    def as_step(coefficients: Array) -> Vector:
        return x.unravel(unit * sizes * product(basis, scale * coefficients))

    # Where J is singular at the minimum, the residual's curvature holds x, and J's range is moot.
    is_held = is_bent | (jnp.abs(jnp.diag(S)) > jnp.maximum(singular**2, problem.eps ** (2 / 3)))
    rounding = 4 * problem.eps * (x.unravel(columns) * x).norm() / unit
    play = jnp.where(is_lost, jnp.finfo(x.dtype).max, ratio(jnp.abs(residual) + rounding, singular))
    shifts = jnp.where(jnp.abs(basis) > blur, jnp.abs(basis) * play[None], 0)
    shifts = jnp.where(is_held[None], 0, shifts * (unit * sizes)[:, None])
    is_loose = shifts > jnp.abs(x.ravel())[:, None] / 100
    is_adrift, has_compared = _has_run_off(problem, x, free, singular, is_loose, wanted)

    # A lost direction may be weak, not null. It is if |f| still falls along it. And it may be if
    # the singular values fall so fast that the next one would be lost, as with powers of a date.
    noise = objective.slope_noise() + 4 * len(R) * problem.eps * jnp.abs(residual).sum()
    is_weak = is_lost & ~is_held & (jnp.abs(product(basis.T, sizes * gradient)) > noise)
    is_faint = ~(is_lost | is_held) & (singular < 8 * blur)  # the columns have about unit norm
    flags = [is_weak, is_faint, ~is_lost | is_held, free & (columns > 0), counts, free]
    weak, faint, seen, felt, curved, unknowns = jnp.stack(flags).sum(axis=1)  # in one kernel

    lowest = jnp.argmin(values)
    way_down = jnp.where(slopes[lowest] > 0, -0.5, 0.5) * vectors[:, lowest]
    found = Correction(
        step=as_step(product(vectors, moves)),
        reach=unit * jnp.sqrt(-jnp.sum(moves * slopes)),
        offset=unit * jnp.sqrt(jnp.sum(jnp.where(is_held, 0, residual**2))),
        columns=x.unravel(columns),
        escape=as_step(way_down * lax.rsqrt(jnp.maximum(-values.min(), blur))),
        is_saddle=values.min() < -blur,
        is_adrift=is_adrift,
        is_solved=jnp.array(True),
        is_blind=(weak > 0) | ((faint > 0) & (seen < felt)),
        is_regular=curved == unknowns,
    )
    return found, _passes(problem, jacobians + has_compared.astype(jnp.int32))


def _has_run_off(
    problem: Problem, x: Vector, free: Array, singular: Array, is_loose: Array, wanted: Array
) -> tuple[Array, Array]:
    """Whether an unknown has grown hugely, along a direction that J saw far better at the start.

    Far enough along a valley, rounding hides the slope. `is_loose` is by unknown and direction.
    The second result says whether J was formed at the start.
    """
    start = abs(problem.x0()).ravel()
    has_grown = (start > 0) & (jnp.abs(x.ravel()) > problem.eps**-0.2 * start)
    is_suspect = jnp.any(is_loose & has_grown[:, None], axis=0)

    def compare(_: Array, needed: Array) -> Array:
        at = problem.x0() * needed.astype(x.dtype)  # see `when`
        R, _ = Objective(problem, at, 1.0).linear_model()
        scaled = R * jnp.where(free, ratio(1, column_norms(R)), 0)[None]
        first = Spectrum.of(scaled, singular, problem.eps, blur_of(problem.f.size)).singular
        order = jnp.argsort(jnp.where(needed, singular, 0))
        return jnp.any(is_suspect[order] & (jnp.sort(first) > 100 * singular[order]))

    wanted &= is_suspect.any()
    return when(wanted, compare, jnp.array(False)), wanted
