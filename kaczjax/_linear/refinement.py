"""A solve that is right or says that it is not: iterative refinement, checked row by row.

Solvers only propose corrections. Whichever does, the result is judged by its true residual, as a
whole and beside each row's own terms. Rows that fail are the next round's right-hand side, so a
block in tiny units gets its own solve.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import rarely, while_loop
from .._transforms import select
from .maps import LinearMap, matmul
from .solvers import dense
from .solvers.fallbacks import Fallbacks
from .solvers.interface import Task
from .solvers.krylov import PASSES_PER_ITERATION, usual_patience
from .sparse.structure import Structure
from .vector import Vector, ratio, usable_unit

ROUNDINGS = 16  # a residual within this many roundings of its terms is explained by them
_MOST_ROUNDS = 10  # of each solver
_REFINEMENT = 1e-2  # a later round solves at least this well, so that it measures the error


class Accuracy(NamedTuple):
    rtol: Array
    max_passes: Array


class Policy(NamedTuple):
    """How to solve with a map that is known only by its products."""

    accuracy: Accuracy
    eps: float  # the precision of the products
    blur: Any  # how far the map may be from the one that is meant, as a share; at least `eps`
    structure: Structure | None
    may_form_matrix: bool  # if every solver fails

    @property
    def T(self) -> Policy:
        return self._replace(structure=self.structure and self.structure.T)

    @property
    def most_error(self) -> float:
        """Of a solution that counts as an answer."""
        return max(1e-3, self.eps ** (1 / 3))

    def solvers(self, A: LinearMap) -> Fallbacks:
        """The index after the last stands for the matrix."""
        return Fallbacks.for_accuracy(A.is_square, A.transpose is not None, self.structure)


class Rank(NamedTuple):
    is_full: Any
    is_clear: Any  # if not, the map is too nearly singular to tell, or no solver can cope with it
    inverse: Any = None  # of a `Matrix`
    solver: Any = None  # of other maps, the first that works
    gain: Any = None  # and about the norm of their pseudoinverse; zero if that is unknown


class Proposal(NamedTuple):
    solution: Vector
    has_converged: Any  # by the solver's own account, if only to a least-squares solution
    is_exact: Any  # it has met the tolerance, too
    passes: Any


def propose(
    A: LinearMap, b: Vector, policy: Policy, index: Any, tolerance: Any, spent: Any, wanted: Any
) -> Proposal:
    """From the solver at this index."""
    solvers, budget = policy.solvers(A), policy.accuracy.max_passes - spent
    allowed = budget
    if policy.may_form_matrix:  # by then, forming the matrix would have been cheaper
        allowed = jnp.where(budget >= 2 * A.matrix_passes, budget - 2 * A.matrix_passes, budget)
        allowed = jnp.minimum(allowed, 4 * max(A.domain.size, A.image.size))
    # There is no other stage to fall back on, so it pays to wait.
    task = Task(A, b, None, tolerance, allowed // PASSES_PER_ITERATION, 4 * usual_patience(b.size))
    is_affordable = ~solvers.holds(index, lambda own: own.solver.is_direct)
    is_affordable |= budget >= (policy.structure.passes if policy.structure else 0)
    is_own = wanted & is_affordable & (index <= solvers.last)
    answer, _ = solvers.solve(task, index, is_own, solvers.blank_memo(b.dtype))
    is_direct = solvers.holds(index, lambda own: own.solver.is_direct)
    is_exact = answer.is_solved & (is_direct | (answer.residual2 <= tolerance**2))
    found = Proposal(answer.solution, answer.is_solved, is_exact, answer.passes)
    if not policy.may_form_matrix:
        return found

    def apply(inverse: dense.Inverse, rhs: Array) -> tuple[Array, ...]:
        return matmul(inverse.matrix, rhs), inverse.is_sound, inverse.has_full_rank

    needed = wanted & (index > solvers.last) & (budget >= A.matrix_passes)
    flat, is_sound, is_full = rarely(
        needed, lambda: dense.invert(A.matrix(), policy.blur), apply, b.ravel()
    )
    return select(
        needed,
        Proposal(A.domain.unravel(flat), is_sound, is_full, np.int32(A.matrix_passes)),
        found,
    )


class _Round(NamedTuple):
    solution: Vector
    task: Vector  # the residual that the next round is to remove, over `unit`
    unit: Any
    tolerance: Any  # of that round
    norm: Any  # of the whole residual
    index: Any  # of the solver
    number: Any = np.int32(0)
    spent: Any = np.int32(0)
    is_accepted: Any = np.False_
    by_rows: Any = np.False_  # the task holds only the rows that fail


def refine(
    A: LinearMap, b: Vector, policy: Policy, rank: Rank, wanted: Any
) -> tuple[Vector, Array, Array]:
    """A least-squares solution; the norm of its residual; and whether it can be trusted.

    A is balanced, and b of size 1. `rank.gain` times a residual bounds an error. A Krylov solver
    could otherwise meet its tolerance and never see a weak direction.
    """
    eps, budget, gain = policy.eps, policy.accuracy.max_passes, rank.gain
    rtol = jnp.maximum(policy.accuracy.rtol, ROUNDINGS * eps).astype(b.dtype)
    most_error = jnp.maximum(rtol, policy.most_error)
    b_norm, solvers = jnp.sqrt(b @ b), len(policy.solvers(A)) + policy.may_form_matrix

    def is_open(last: _Round) -> Array:
        return wanted & ~last.is_accepted & (last.index < solvers) & (last.spent <= budget)

    def iterate(last: _Round) -> _Round:
        step, has_converged, _, passes = propose(
            A, last.task, policy, last.index, last.tolerance, last.spent, is_open(last)
        )
        # Given only what is outside the range, a solver would invert the rounding errors of A.
        is_rounding = ~rank.is_full & (gain > 0) & (step.norm() > 100 * gain * last.task.norm())
        step = select(is_rounding, step.zeros(), step)
        solution = last.solution + last.unit * step
        residual = b - A.apply(solution)
        norm, harmless = jnp.sqrt(residual @ residual), jnp.sqrt(rtol) * solution.norm() / gain
        has_settled = has_converged & (
            last.unit * step.max_abs() <= most_error * solution.max_abs()
        )
        is_small, is_accurate = norm <= rtol * b_norm, has_settled | (norm <= harmless)

        # Rows far below the rest are judged by their own terms, down to where three rounds reach.
        terms, _ = A.terms(solution, is_open(last) & is_accurate)
        floor = jnp.maximum(rtol**2, jnp.finfo(b.dtype).tiny / eps / rtol)
        shares = abs(residual) / (terms + abs(b)).map(lambda size: size + floor)
        mismatch = jnp.sqrt(shares @ shares / b.size)
        # A round that converged and yet gained nothing has met rounding, or the edge of the range.
        left = (residual / last.unit).masked(last.task.map(lambda rows: rows != 0))
        is_final = has_settled & ~(left @ left < last.task @ last.task / 4)
        is_final &= last.by_rows | ~is_small  # or the rounding of large rows hides the small ones
        is_accepted = (
            is_accurate & jnp.isfinite(norm) & (is_final | (is_small & (mismatch <= rtol)))
        )

        by_rows = is_small & is_accurate
        task = residual.masked(shares.map(lambda share: ~by_rows | (share > rtol)))
        needed = jnp.where(by_rows, rtol / mismatch, ratio(jnp.fmin(rtol * b_norm, harmless), norm))
        unit, tolerance = usable_unit(task.max_abs()), jnp.clip(needed / 2, eps, _REFINEMENT)
        later = _Round(solution, task / unit, unit, tolerance, norm, last.index, by_rows=by_rows)
        # A solver that neither converges nor gains much gives way to the next.
        stays = (has_converged | (norm < 0.1 * last.norm)) & (last.number + 1 < _MOST_ROUNDS)
        return select(is_accepted | has_converged | (norm < last.norm), later, last)._replace(
            index=last.index + (~stays).astype(np.int32),
            number=jnp.where(stays, last.number + 1, 0),
            spent=last.spent + passes,
            is_accepted=is_accepted,
        )

    zero, one = A.domain.zeros().after(b_norm > 0), np.ones((), b.dtype)
    last = while_loop(is_open, iterate, _Round(zero, b, one, rtol / 2, b_norm, rank.solver))
    return last.solution, last.norm, last.is_accepted
