"""The one linear solve: balance the map, refine a solution, and accept it only after a check.

A solver only proposes corrections. Whichever does, and with whatever preconditioner, the result is
judged by its true residual in the balanced system, as a whole and row by row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._control import rarely, when, while_loop
from .._transforms import select
from . import dense, krylov
from .maps import LinearMap, Matrix, Scaling, product
from .scaling import balance
from .sparse.checked import most_passes, solve_checked
from .sparse.structure import Structure
from .vector import Vector, ratio, usable_unit

ULPS = 16  # a residual within this many roundings of its terms is explained by them
THREE_DIGITS = 1e-3  # the least accuracy that counts as an answer

_MOST_ROUNDS = 10  # of each solver
_REFINEMENT = 1e-2  # a later round solves at least this well, so that it measures the error
_PROBES = 4  # enough for a mean over the rows
_CHECK_PASSES = 1 + _PROBES

# In the order of their turns. The first is BiCGStab, while it is cheaper than the second.
_BRIEF, _SPARSE, _BICGSTAB, _CGLS, _DENSE = range(5)


class Policy(NamedTuple):
    eps: float  # the precision of the map's products
    least_squares: bool  # the map may be singular, and b may lie outside its range
    may_form_matrix: bool  # if Krylov solves fail
    structure: Structure | None = None  # of the map, if it is square and sparse
    charges_checks: bool = False  # to the budget, which otherwise is the solvers' alone


class Solved(NamedTuple):
    solution: Vector
    success: Array
    mismatch: Array  # the rows' residuals over their terms, in the root mean square
    passes: Array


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

    def estimate(self, b: Vector) -> tuple[Vector, Array]:
        """For a `Matrix`: the solution before any refinement, and whether the inverse is sound."""
        assert self.inverse is not None
        flat = product(self.inverse.matrix, (self.scaling.rows * b).ravel())
        return self.scaling.columns * self.scaling.columns.unravel(flat), self.inverse.is_sound

    def spread(self, errors: Vector) -> Vector:
        """For a `Matrix`: how far independent errors of these sizes in b move the solution."""
        assert self.inverse is not None
        moves = jnp.abs(self.inverse.matrix) * (self.scaling.rows * errors).ravel()[None]
        # This bounds the 2-norm closely, and has no squares to underflow.
        flat = jnp.sqrt(moves.max(axis=1)) * jnp.sqrt(moves.sum(axis=1))
        return self.scaling.columns * self.scaling.columns.unravel(flat)

    def solve(
        self,
        b: Vector,
        rtol: ArrayLike,
        budget: ArrayLike,
        wanted: ArrayLike,
        slack: ArrayLike = 0.0,
    ) -> Solved:
        """The shortest minimiser of the balanced residual, within `budget` passes.

        A solver that stagnates may leave the share `slack` of b, if that much may be noise.
        """
        first_unit = usable_unit(b.max_abs())
        rhs = self.scaling.rows * (b / first_unit)
        # Not to a round number, which the huge solution of a singular system can hit exactly.
        unit = usable_unit(rhs.max_abs() * (math.pi / 3))
        is_zero = ~b.map(lambda rows: rows != 0).any()
        last = _refine(self, rhs / unit, rtol, budget, wanted & ~is_zero, slack)
        solution = first_unit * (unit * (self.scaling.columns * last.solution))
        return Solved(solution, last.accepted | is_zero, last.mismatch, last.spent + last.checks)


def prepare(
    A: LinearMap, sizes: Vector | None, policy: Policy, wanted: Any, budget: ArrayLike | None = None
) -> tuple[System, Array]:
    """The balanced system, and the passes that took. `sizes` are those of the unknowns."""
    found = balance(A, sizes, wanted, None if isinstance(A, Matrix) else budget)
    return System.of(A, found.scaling, policy), found.passes


class _Round(NamedTuple):
    solution: Vector
    task: Vector  # the residual that the next round is to remove, over `unit`
    unit: Array
    tolerance: Array  # of that round
    norm: Array  # of the whole residual
    mismatch: Array
    gain: Array  # the most that a round has magnified its task: a lower bound on |A^-1|
    solver: Array
    number: Array
    spent: Array
    checks: Array
    settled: Array  # the round converged, and hardly moved the solution
    accepted: Array
    is_retry: Array  # the first solver drifted


def _refine(system: System, b: Vector, rtol: Any, budget: Any, wanted: Any, slack: Any) -> _Round:
    A, eps = system.balanced, system.policy.eps
    is_double = eps < 1e-10
    rtol = jnp.maximum(jnp.asarray(rtol, b.dtype), ULPS * eps)
    b_norm = jnp.sqrt(b @ b)
    # A small residual bounds the error only if A is well conditioned. So, unless the caller asks
    # for no more, a second round must show that the solution has stopped moving.
    confirms = rtol < THREE_DIGITS
    first_tolerance = jnp.where(confirms, jnp.minimum(rtol / _REFINEMENT, _REFINEMENT), rtol) / 2

    last_solver = _DENSE if system.policy.may_form_matrix or system.inverse else _CGLS

    def unspent(last: _Round) -> Array:
        is_charged = system.policy.charges_checks and system.inverse is None
        return budget - last.spent - (last.checks + _CHECK_PASSES if is_charged else 0)

    def is_open(last: _Round) -> Array:
        return wanted & ~last.accepted & (last.solver <= last_solver) & (unspent(last) >= 0)

    def refine(last: _Round) -> _Round:
        step, converged, passes = _propose(system, last, unspent(last), is_open(last))
        solution = last.solution + last.unit * step
        residual = b - A.apply(solution)
        norm = jnp.sqrt(residual @ residual)
        settled = last.unit * step.max_abs() <= THREE_DIGITS * solution.max_abs()
        is_small = norm <= rtol * b_norm

        # Rows far below the rest are judged by their own terms, down to where three rounds reach.
        measured = is_open(last) & (settled | ~confirms)
        terms, probes = A.terms(solution, jnp.where(measured, _PROBES, 0))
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
        accepted &= last.settled | ~may_be_singular | (last.solver == _DENSE) | ~confirms

        # Where b leaves the range of A, BiCGStab drifts along the null space. Asked to leave the
        # slack, it stops before that. But single precision cannot tell a null space from a
        # direction that it resolves badly, so there only a solver that converges will do.
        is_suspect = (slack > 0) & may_be_singular
        has_drifted = is_suspect & ~converged & ~last.is_retry & (last.solver <= _BICGSTAB)
        may_leave_slack = jnp.where(last.is_retry, is_double, ~converged & ~has_drifted)
        accepted |= may_leave_slack & (norm < slack * b_norm)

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
        # A solver that neither converges nor gains much gives way to the next.
        stays = (converged | (norm < 0.1 * last.norm)) & (last.number + 1 < _MOST_ROUNDS)
        solver = last.solver + jnp.int32(~stays)
        later = select(accepted | converged | (norm < last.norm), later, last)
        retry = first._replace(tolerance=0.9 * slack + 0 * rtol) if is_double else first
        later = select(has_drifted, retry, later)
        solver = jnp.where(has_drifted, jnp.int32(_BICGSTAB if is_double else _CGLS), solver)
        if system.policy.may_form_matrix:  # which needs nothing of a solution that may have drifted
            later = select(~accepted & (solver == _DENSE) & (last.solver < _DENSE), first, later)
        return later._replace(
            gain=gain,
            is_retry=last.is_retry | has_drifted,
            solver=solver,
            number=jnp.where(solver == last.solver, last.number + 1, 0),
            spent=last.spent + passes,
            checks=last.checks + probes + int(system.inverse is None),
            settled=settled & converged,
            accepted=accepted,
        )

    solver = _BICGSTAB if A.is_square else _CGLS
    if system.policy.structure is not None:
        solver = _SPARSE if system.policy.structure.cost is None else _BRIEF
    count = jnp.int32(0)
    first = _Round(
        A.domain.filled(0),
        b,
        jnp.ones_like(b_norm),
        first_tolerance,
        b_norm,
        0 * b_norm,
        0 * b_norm,
        jnp.int32(solver if system.inverse is None else _DENSE),
        count,
        count,
        count,
        jnp.array(False),
        jnp.array(False),
        jnp.array(False),
    )
    return while_loop(is_open, refine, first)


def _propose(
    system: System, last: _Round, budget: Array, wanted: Array
) -> tuple[Vector, Array, Array]:
    """A solution from the round's solver; whether that converged by its own account; its passes."""
    A, b = system.balanced, last.task
    if system.inverse is not None:
        solution = A.domain.unravel(product(system.inverse.matrix, b.ravel()))
        return solution, system.inverse.is_sound, jnp.int32(0)

    allowed = budget
    if system.policy.may_form_matrix:  # by then, forming the matrix would have been cheaper
        allowed = jnp.where(budget >= 2 * A.matrix_passes, budget - 2 * A.matrix_passes, budget)
        allowed = jnp.minimum(allowed, 4 * max(A.domain.size, A.image.size))
    structure = system.policy.structure
    if structure is not None and structure.cost is not None:
        brief = jnp.minimum(allowed, krylov.PASSES_PER_ITERATION * structure.cost - last.spent)
        allowed = jnp.where(last.solver == _BRIEF, brief, allowed)
    iterates = wanted & (last.solver != _SPARSE) & (last.solver < _DENSE)
    until = jnp.where(iterates, allowed // krylov.PASSES_PER_ITERATION, 0)
    # There is no other stage to fall back on, so these solves are patient.
    patience = 4 * krylov.usual_patience(b.size)
    uses_cgls = last.solver == _CGLS
    state = krylov.begin(b, A.domain.zeros(), A.is_square)
    state = krylov.iterate(A, b, state, uses_cgls, last.tolerance, until, patience)
    solution = krylov.solution_of(A, state)
    converged = state.residual2 <= last.tolerance**2
    if system.policy.least_squares:
        converged |= uses_cgls & state.done & ~krylov.is_stagnant(state, patience)
    passes = krylov.PASSES_PER_ITERATION * state.iterations
    if structure is not None:
        found = (solution, converged, passes)
        solution, converged, passes = _by_structure(system, last, budget, wanted, found)
    if not system.policy.may_form_matrix:
        return solution, converged, passes

    needed = wanted & (last.solver == _DENSE) & (budget >= A.matrix_passes)

    def factor() -> dense.Inverse:
        return dense.invert(A.matrix(), system.policy.eps, system.policy.least_squares)

    def apply(inverse: dense.Inverse, rhs: Array) -> tuple[Array, Array]:
        return inverse.matrix @ rhs, inverse.is_sound

    flat, is_sound = rarely(needed, factor, apply, b.ravel())
    factored = (A.domain.unravel(flat), is_sound, jnp.int32(A.matrix_passes))
    return select(needed, factored, (solution, converged, passes))


def _by_structure(
    system: System, last: _Round, budget: Array, wanted: Array, other: tuple[Vector, Array, Array]
) -> tuple[Vector, Array, Array]:
    """As `_propose`, if it is the turn of the sparse solver; and otherwise `other`."""
    A, b, structure = system.balanced, last.task, system.policy.structure
    assert structure is not None

    def may_be_singular(solution: Vector) -> Array:
        return solution.max_abs() > system.policy.eps**-0.5

    def factor(_: Any, needed: Array) -> tuple[Vector, Array, Array]:
        # Or XLA would read the entries before it knows whether they are needed.
        gate = needed.astype(b.dtype)
        gated = A.after(lambda v: gate * v, lambda v: gate * v)
        found = solve_checked(structure, gated, b, needed, 0.0, may_be_singular)
        is_close = found.residual @ found.residual <= _REFINEMENT**2 * (b @ b)
        converged = found.is_regular & is_close
        return select(converged, found.solution, A.domain.zeros()), converged, found.passes

    has_turn = wanted & (last.solver == _SPARSE) & (budget >= most_passes(structure))
    return when(has_turn, factor, other)
