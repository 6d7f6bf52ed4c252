"""The two ways in which `auto` solves for a step: dense, and matrix-free."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.problem import Problem
from .._linear import dense, krylov
from .._linear.maps import LinearMap, Matrix, Scaling
from .._linear.scaling import SWEEP_PASSES, sweep
from .._linear.solve import prepare
from .._linear.vector import Operator, Vector, ratio, usable_unit
from .._transforms import select, when
from ._contract import Turn
from ._newton import Answer, LinearSolver, Task

_SLOW_ITERATIONS = 12  # a solve this long has paid for a look at the row norms
_USABLE = 0.9**2  # the squared residual that BiCGStab must reach, or yield to CGLS
_DRIFT = 1e3  # times the extent of x
_MOST_PATIENCE = 5000
# Of a column, beside its peak. Scaled up without limit, an unknown that loses its effect runs off.
_MOST_FADING = 1e-2

_UNDECIDED, _PROBE, _BALANCED, _PLAIN = range(4)


class Dense(LinearSolver):
    def least_passes(self, problem: Problem) -> int:
        return problem.matrix_passes()

    def initial_memory(self, problem: Problem, zero: Vector) -> Array:
        """The largest entry that each column has had in this stage."""
        return zero.ravel()

    def solve(self, problem: Problem, turn: Turn, task: Task, memory: Array) -> Answer:
        point, stage = turn.point, task.stage
        m, n = problem.f.size, problem.x.size
        J = point.as_map()
        ready = turn.passes_left >= J.matrix_passes
        b = -point.f.ravel()
        jacobian = lax.cond(ready, J.matrix, lambda: jnp.zeros((m, n), b.dtype))
        zero = jnp.zeros((), b.dtype)

        def solve_carefully(before: tuple, needed: Array) -> tuple:
            unit = usable_unit(turn.merit)
            entries = jnp.where(needed, jacobian, 0)
            matrix, rhs, sizes = entries / unit, b / unit, jnp.abs(entries).max(axis=0)
            peaks = jnp.maximum(before[-1], sizes)
            sizes = jnp.maximum(sizes, _MOST_FADING * peaks)
            # Scaled columns would lead a wide system away from its nearest root.
            columns = jnp.where(stage.scales & (m >= n) & (sizes > 0), unit / sizes, 1)
            basis = jnp.diag(columns)
            if problem.constraint is not None:
                free = problem.constraint.free_directions(point.x, point.x.unravel(-rhs @ matrix))
                basis = LinearMap(free, None, point.x, point.x).matrix() * columns[None]
            solution, slope = dense.least_squares(matrix @ basis, rhs, task.damping)
            step = basis @ solution
            residual = rhs - matrix @ step
            fitted: Any = (step, residual @ residual / (rhs @ rhs), slope, peaks)
            if not problem.is_square:
                return fitted
            formed, policy = Matrix.of(matrix, point.x, point.f), problem.policy(False)
            system, _ = prepare(formed, abs(point.x), policy, needed)
            newton, regular = system.estimate(point.f.unravel(rhs))
            return select(regular & exact, (newton.ravel(), zero, zero + 1, peaks), fitted)

        exact = jnp.logical_not(stage.least_squares)
        step, solved = jnp.zeros(n, b.dtype), jnp.array(False)
        if problem.is_square:
            step, solved = dense.solve_quickly(jacobian, b)
        needed = ready & ~(solved & exact)
        quick = (step, zero, zero + 1, memory)
        step, residual2, slope, peaks = when(needed, solve_carefully, quick)
        passes = jnp.where(ready, jnp.int32(J.matrix_passes), 0)
        return Answer(point.x.unravel(step), residual2, slope, passes, ready, peaks)


class KrylovMemory(NamedTuple):
    solve: krylov.Krylov
    weights: Scaling | None
    scaling: Array  # one of the decisions above
    sweeps: Array
    least_squares: Array  # CGLS in place of BiCGStab
    retry: Array  # begin the solve again, with CGLS
    patience: Array


class MatrixFree(LinearSolver):
    """BiCGStab on square systems for as long as it works, and CGLS otherwise."""

    def least_passes(self, problem: Problem) -> int:
        probes = SWEEP_PASSES if _may_balance(problem) else 0
        return probes + (problem.constraint is not None) + krylov.PASSES_PER_ITERATION + 1

    def initial_memory(self, problem: Problem, zero: Vector) -> KrylovMemory:
        f = problem.zero_residual(zero)
        solve = krylov.begin(f, zero, _may_use_bicgstab(problem))
        weights = Scaling(f + f.ones(), zero + zero.ones()) if _may_balance(problem) else None
        no, count = jnp.array(False), jnp.int32(0)
        return KrylovMemory(solve, weights, jnp.int32(_PLAIN), count, no, no, count)

    def solve(self, problem: Problem, turn: Turn, task: Task, memory: KrylovMemory) -> Answer:
        point, stage = turn.point, task.stage
        # Without a vjp, BiCGStab is all there is.
        has_choice = _may_use_bicgstab(problem) and point.has_vjp
        least_squares = jnp.array(not _may_use_bicgstab(problem))
        if has_choice:
            least_squares = jnp.where(task.is_first, stage.least_squares, memory.least_squares)
        reevaluated = turn.wanted & (memory.retry | (memory.scaling == _PROBE)) & ~task.is_new
        weights, scaling, sweeps, rebalanced, passes = _balance(problem, turn, task, memory)
        passes += reevaluated.astype(jnp.int32)

        afresh = task.is_new | memory.retry | rebalanced
        if problem.constraint is not None:  # the vjp that finds the free directions
            passes += (afresh | ~turn.wanted).astype(jnp.int32)
        A, b, to_step = _linear_system(problem, turn, weights, least_squares)

        fresh = krylov.begin(b, point.x.zeros(), _may_use_bicgstab(problem))
        solve = before = select(afresh, fresh, memory.solve)
        until = before.iterations + (turn.passes_left - passes) // krylov.PASSES_PER_ITERATION
        until = jnp.where(scaling == _UNDECIDED, jnp.minimum(until, _SLOW_ITERATIONS), until)
        until = jnp.where(scaling == _PROBE, 0, until)
        usual = krylov.usual_patience(problem.x.size)
        patience = jnp.where(task.is_first, usual, memory.patience)
        solve = krylov.iterate(
            A, b, solve, least_squares, task.forcing, until, patience, task.damping
        )
        passes += krylov.PASSES_PER_ITERATION * (solve.iterations - before.iterations)

        slow = (scaling == _UNDECIDED) & ~solve.done & (solve.iterations >= _SLOW_ITERATIONS)
        step = to_step(krylov.solution_of(A, solve))
        # On a singular system BiCGStab stagnates, and drifts far along the null space.
        usable = (solve.residual2 < _USABLE) & (step @ step < (_DRIFT * task.extent) ** 2)
        usable |= solve.residual2 <= task.forcing**2
        retry = has_choice & ~least_squares & solve.done & ~usable
        # A restart forgets all that a solve has learnt, so one that gave up makes the next more
        # patient. If CGLS gave up too, BiCGStab gets another chance.
        gave_up = krylov.is_stagnant(solve, patience) & ~krylov.is_stagnant(before, patience)
        longest = max(usual, min(4 * problem.x.size, _MOST_PATIENCE))
        stays = least_squares & ~(has_choice & gave_up & jnp.logical_not(stage.least_squares))
        memory = KrylovMemory(
            solve,
            weights,
            jnp.where(slow, _PROBE, scaling),
            sweeps,
            stays | retry,
            retry,
            jnp.where(gave_up, jnp.minimum(3 * patience, longest), patience),
        )
        slope2 = jnp.where(least_squares, ratio(solve.first_gradient2, solve.largest_gain2), 1)
        return Answer(step, solve.residual2, jnp.sqrt(slope2), passes, solve.done & ~retry, memory)


def _linear_system(
    problem: Problem, turn: Turn, weights: Scaling | None, least_squares: Array
) -> tuple[LinearMap, Vector, Operator]:
    """J d = -f, scaled, as A y = b: A, b, and y -> d."""
    point, unit = turn.point, usable_unit(turn.merit)
    J, f, free = point.as_map(), point.f, None
    if problem.constraint is not None and point.has_vjp:
        free = problem.constraint.free_directions(point.x, point.vjp(f / unit))

    def restrict(d: Vector) -> Vector:
        return d if free is None else select(least_squares, free(d), d)

    def to_step(y: Vector) -> Vector:
        return restrict(y if weights is None else weights.columns * y)

    J = J.after(restrict, restrict)
    if (inverse := problem.approximate_inverse(point.x)) is not None:
        J = replace(J, preconditioner=lambda r: inverse(problem.unweighted(r)))
    if weights is not None:
        J, f = J.scaled(weights), weights.rows * f
    return J / unit, f / -unit, to_step


def _may_use_bicgstab(problem: Problem) -> bool:
    return problem.is_square and problem.noise is None


def _may_balance(problem: Problem) -> bool:
    """Weights would move a tall system's least-squares point, or undo the user's own scaling."""
    others = (problem.noise, problem.preconditioner, problem.row_weights)
    return problem.f.size <= problem.x.size and all(other is None for other in others)


def _balance(
    problem: Problem, turn: Turn, task: Task, memory: KrylovMemory
) -> tuple[Scaling | None, Array, Array, Array, Array]:
    """The weights, the decision on them, the sweeps so far, whether they changed, and the passes.

    Balancing is a large gain where norms differ widely and a loss elsewhere. So a stage looks at
    them only once a solve has been slow, one sweep a turn. After that it refits only the rows.
    """
    if memory.weights is None:
        return None, memory.scaling, memory.sweeps, jnp.array(False), jnp.int32(0)
    point = turn.point
    initial = jnp.where(task.stage.scales, jnp.int32(_UNDECIDED), _PLAIN)
    scaling = jnp.where(task.is_first, initial, memory.scaling)
    probing = turn.wanted & ((scaling == _PROBE) | ((scaling == _BALANCED) & task.is_new))
    # Scaled columns would lead a wide system away from its nearest root.
    sizes = abs(point.x) if problem.is_square else None

    def probe(carry: tuple[Scaling, Array, Array, Array], _: Array) -> tuple:
        weights, _, number, _ = carry
        found = sweep(point.as_map(), weights, number, sizes, probing, scaling == _PROBE)
        rows, columns = found.scaling
        # The weighted residual keeps its norm, so that squares stay in range.
        rows = rows * jnp.where(found.done, turn.merit / usable_unit((rows * point.f).norm()), 1)
        weights = select(
            found.is_even, Scaling(rows.ones(), columns.ones()), Scaling(rows, columns)
        )
        decided = jnp.where(found.done, jnp.int32(_BALANCED), _PROBE)
        return weights, jnp.where(found.is_even, _PLAIN, decided), found.number, found.passes

    before = (memory.weights, scaling, memory.sweeps, jnp.int32(0))
    weights, decided, sweeps, passes = when(probing, probe, before)
    return weights, decided, sweeps, probing & (decided != _PLAIN), passes
