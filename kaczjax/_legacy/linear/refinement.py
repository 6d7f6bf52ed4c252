"""A solve that is right or says that it is not: iterative refinement, checked row by row.

Solvers only propose corrections. Whichever does, and with whatever preconditioner, the result is
judged by its true residual in the balanced system, as a whole and beside each row's own terms.
Rows that fail are the next round's right-hand side, so a block in tiny units gets its own solve.

A Krylov solver can meet any tolerance and never see a weak direction, in which b has next to
nothing. So a last round is a probe: it solves for the residual with as much noise added, which has
a share in every direction. If that would move the solution, the rounds go on.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._control import rarely, while_loop
from ..._linear.maps import LinearMap, Matrix, Scaling, matmul, product
from ..._linear.sparse.structure import Structure
from ..._linear.vector import Vector, ratio, usable_unit
from ..._transforms import select
from .scaling import balance
from .solvers import dense
from .solvers.interface import Task
from .solvers.krylov import usual_patience
from .solvers.ladder import Ladder

ULPS = 16  # a residual within this many roundings of its terms is explained by them
THREE_DIGITS = 1e-3  # the least accuracy that counts as an answer

_MOST_ROUNDS = 10  # on each rung
_REFINEMENT = 1e-2  # a later round solves at least this well, so that it measures the error
_UNSEEN = 1e-4  # of a direction's usual share, that a probe may leave; so its chance to miss one


class Policy(NamedTuple):
    eps: float  # the precision of the map's products
    least_squares: bool  # the map may be singular, and b may lie outside its range
    may_form_matrix: bool  # if the whole ladder fails
    structure: Structure | None = None  # of the map, if it is square and sparse


class Solved(NamedTuple):
    solution: Vector
    success: Array
    mismatch: Array  # the rows' residuals over their terms, in the root mean square


@dataclass(frozen=True)
class System:
    """A map that is ready to be solved with, for any number of right-hand sides."""

    balanced: LinearMap
    scaling: Scaling
    policy: Policy
    inverse: dense.Inverse | None  # of a `Matrix`

    @staticmethod
    def of(A: LinearMap, scaling: Scaling, policy: Policy) -> System:
        balanced = A.scaled(scaling)
        inverse = None
        if isinstance(balanced, Matrix):
            inverse = dense.invert(balanced.entries, policy.eps, policy.least_squares)
        return System(balanced, scaling, policy, inverse)

    @property
    def T(self) -> System:
        inverse = self.inverse and self.inverse._replace(matrix=self.inverse.matrix.T)
        policy = self.policy._replace(structure=self.policy.structure and self.policy.structure.T)
        return System(self.balanced.T, self.scaling.T, policy, inverse)

    @property
    def ladder(self) -> Ladder:
        """Above its last rung stands the inverse."""
        if self.inverse is not None:
            return Ladder()
        A = self.balanced
        return Ladder.for_products(A.is_square, bool(A.transpose), self.policy.structure, False)

    def solve(self, b: Vector, rtol: ArrayLike, budget: ArrayLike, wanted: ArrayLike) -> Solved:
        """The shortest minimiser of the balanced residual, if it is found in `budget` passes."""
        first_unit = usable_unit(b.max_abs())
        rhs = self.scaling.rows * (b / first_unit)
        # Not to a round number, which the huge solution of a singular system can hit exactly.
        unit = usable_unit(rhs.max_abs() * (math.pi / 3))
        is_zero = ~b.map(lambda rows: rows != 0).any()
        last = _refine(self, rhs / unit, rtol, budget, wanted & ~is_zero)
        solution = first_unit * (unit * (self.scaling.columns * last.solution))
        return Solved(solution, last.accepted | is_zero, last.mismatch)


def prepare(A: LinearMap, sizes: Vector, policy: Policy, wanted: Any) -> System:
    """`sizes` are those of the unknowns."""
    return System.of(A, balance(A, sizes, wanted).scaling, policy)


class _Round(NamedTuple):
    solution: Vector
    task: Vector  # the residual that the next round is to remove, over `unit`
    unit: Any
    tolerance: Any  # of that round
    norm: Array  # of the whole residual
    mismatch: Any
    gain: Any  # the most that a round has magnified its task: a lower bound on |A^-1|
    is_probe: Any = np.False_
    rung: Any = np.int32(0)
    number: Any = np.int32(0)
    spent: Any = np.int32(0)
    settled: Any = np.False_  # the round converged, and hardly moved the solution
    accepted: Any = np.False_


def _refine(system: System, b: Vector, rtol: Any, budget: Any, wanted: Any) -> _Round:
    A, eps, by_inverse = system.balanced, system.policy.eps, len(system.ladder)
    rtol = jnp.maximum(jnp.asarray(rtol, b.dtype), ULPS * eps)
    b_norm = jnp.sqrt(b @ b)
    # A small residual bounds the error only if A is well conditioned. So, unless the caller asks
    # for no more, a second round must show that the solution has stopped moving.
    confirms = rtol < THREE_DIGITS
    first_tolerance = jnp.where(confirms, jnp.minimum(rtol / _REFINEMENT, _REFINEMENT), rtol) / 2
    rungs = by_inverse + bool(system.policy.may_form_matrix or system.inverse)

    def is_open(last: _Round) -> Array:
        return wanted & ~last.accepted & (last.rung < rungs) & (last.spent <= budget)

    def refine(last: _Round) -> _Round:
        step, converged, passes = _propose(system, last, budget - last.spent, is_open(last))
        solution = last.solution + last.unit * step
        residual = b - A.apply(solution)
        norm = jnp.sqrt(residual @ residual)
        settled = last.unit * step.max_abs() <= THREE_DIGITS * solution.max_abs()
        is_small = norm <= rtol * b_norm

        # Rows far below the rest are judged by their own terms, down to where three rounds reach.
        measured = is_open(last) & (settled | ~confirms)
        terms, _ = A.terms(solution, measured)
        floor = jnp.maximum(rtol**2, jnp.finfo(b.dtype).tiny / eps / rtol)
        shares = abs(residual) / (terms + abs(b)).map(lambda size: size + floor)
        mismatch = jnp.where(measured, jnp.sqrt(shares @ shares / b.size), jnp.inf)
        meets_rtol = is_small & (mismatch <= rtol) & (converged | ~confirms)
        # A round that converged and yet gained nothing has met rounding, or the edge of the range.
        left = (residual / last.unit).masked(last.task.map(lambda rows: rows != 0))
        is_final = converged & ~(left @ left < last.task @ last.task / 4)
        # Rows that it leaves wrong are harmless only if A cannot magnify rounding much.
        gain = jnp.fmax(last.gain, step.max_abs())
        is_harmless = (mismatch <= ULPS * rtol) | (gain * eps <= THREE_DIGITS) | ~confirms
        accepted = measured & jnp.isfinite(norm) & (meets_rtol | (is_final & is_harmless))
        # If A is singular, rounds wander along its null space, and one may be short by chance.
        may_be_singular = gain > eps**-0.5
        accepted &= last.settled | ~may_be_singular | (last.rung == by_inverse) | ~confirms

        by_rows = is_small & measured
        task = residual.masked(shares.map(lambda share: ~by_rows | (share > rtol)))
        task = select(by_rows & (mismatch <= rtol), residual, task)
        needed = jnp.where(by_rows, rtol / mismatch, ratio(rtol * b_norm, norm))
        unit = usable_unit(task.max_abs())
        later = last._replace(
            solution=solution,
            task=task / unit,
            unit=unit,
            tolerance=jnp.clip(needed / 2, rtol, _REFINEMENT),
            norm=norm,
            mismatch=mismatch,
        )
        if system.inverse is None:
            iterates = system.ladder.is_on(last.rung, [not own.factors for own in system.ladder])
            is_due = accepted & confirms & iterates & (last.rung < by_inverse) & ~last.is_probe
            # More than this is the part of b outside the range, and no error.
            level = jnp.minimum(norm, rtol * b_norm + ULPS * eps * solution.norm())
            probe = _as_probe(later, jnp.maximum(level, eps / 4 * b_norm), eps)
            later = select(is_due, probe, later._replace(is_probe=np.False_))
            accepted = jnp.where(last.is_probe, converged & settled, accepted & ~is_due)
            converged |= is_due
        # A solver that neither converges nor gains much gives way to the next.
        stays = (converged | (norm < 0.1 * last.norm)) & (last.number + 1 < _MOST_ROUNDS)
        rung = last.rung + jnp.int32(~stays)
        if system.inverse is None:
            is_better = jnp.where(accepted, ~last.is_probe, converged | (norm < last.norm))
            later = select(is_better, later, last)
        if system.inverse is None and system.policy.may_form_matrix:
            # The inverse needs nothing of a solution that may have drifted.
            later = select(~(accepted | stays) & (rung == by_inverse), first, later)
        return later._replace(
            gain=gain,
            rung=rung,
            number=jnp.where(stays, last.number + 1, 0),
            spent=last.spent + passes,
            settled=settled & converged,
            accepted=accepted,
        )

    zero = np.zeros((), b.dtype)
    first = _Round(
        A.domain.zeros().after(b_norm > 0), b, zero + 1, first_tolerance, b_norm, zero, zero
    )
    return while_loop(is_open, refine, first)


def _as_probe(later: _Round, level: Array, eps: float) -> _Round:
    """The round, with a task whose residual and noise each have the norm `level`."""
    task, root_size = later.task, later.task.size**0.5
    return later._replace(
        task=task * ratio(root_size / 2, jnp.sqrt(task @ task)) + task.noise(later.number) / 2,
        unit=2 * level / root_size,
        tolerance=np.asarray(max(_UNSEEN / root_size, ULPS * eps), task.dtype),
        is_probe=np.True_,
    )


def _propose(system: System, last: _Round, budget: Array, wanted: Array) -> tuple[Vector, Any, Any]:
    """A solution from the round's solver; whether that converged by its own account; its passes."""
    A, b, policy, ladder = system.balanced, last.task, system.policy, system.ladder
    if system.inverse is not None:
        solution = A.domain.unravel(product(system.inverse.matrix, b.ravel()))
        return solution, system.inverse.is_sound, 0

    allowed = budget
    if policy.may_form_matrix:  # by then, forming the matrix would have been cheaper
        allowed = jnp.where(budget >= 2 * A.matrix_passes, budget - 2 * A.matrix_passes, budget)
        allowed = jnp.minimum(allowed, 4 * max(A.domain.size, A.image.size))
    task = Task(
        A,
        b,
        scaling=None,
        tolerance=last.tolerance,
        passes=allowed,
        patience=4 * usual_patience(b.size),  # there is no other stage to fall back on
        most_iterations=ladder.most_iterations(last.rung) - last.spent // 2,
        is_doubted=True,
    )
    is_affordable = ~ladder.is_on(last.rung, [r.solver.least_passes() > 2 for r in ladder])
    is_affordable |= budget >= ladder.least_passes()
    answer, _ = ladder.advance(
        task, last.rung, wanted & is_affordable & (last.rung < len(ladder)), {}
    )
    converged = answer.is_solved
    if not policy.least_squares:
        enough = jnp.maximum(last.tolerance, jnp.where(last.is_probe, 0, _REFINEMENT))
        converged &= answer.residual2 <= enough**2
    found = answer.solution, converged, answer.passes
    if not policy.may_form_matrix:
        return found

    def factor() -> dense.Inverse:
        return dense.invert(A.matrix(), policy.eps, policy.least_squares)

    def apply(inverse: dense.Inverse, rhs: Array) -> tuple[Array, Array]:
        return matmul(inverse.matrix, rhs), inverse.is_sound

    needed = wanted & (last.rung == len(ladder)) & (budget >= A.matrix_passes)
    flat, is_sound = rarely(needed, factor, apply, b.ravel())
    return select(needed, (A.domain.unravel(flat), is_sound, jnp.int32(A.matrix_passes)), found)
