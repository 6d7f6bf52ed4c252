"""The two ways in which `auto` solves for a step: dense, and matrix-free."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.problem import Problem
from .._linear import dense, krylov
from .._linear.linearization import SCALING_PROBES, UNEVEN, balancing_weights, to_matrix
from .._linear.vector import Operator, Vector, ratio, usable_unit
from .._state import Turn
from .._transforms import select, when
from ._newton import Answer, LinearSolver, Task

_SLOW_ITERATIONS = 12  # a solve this long has paid for a look at the row norms
_USABLE = 0.9**2  # the squared residual that BiCGStab must reach, or yield to CGLS
_DRIFT = 1e3  # times the extent of x
_MOST_PATIENCE = 5000

_UNDECIDED, _PROBE, _BALANCED, _PLAIN = range(4)


class Dense(LinearSolver):
    def least_passes(self, problem: Problem) -> int:
        return problem.matrix_passes()

    def solve(self, problem: Problem, turn: Turn, task: Task, memory: Any) -> Answer:
        point, stage = turn.point, task.stage
        m, n = problem.f.size, problem.x.size
        ready = turn.passes_left >= point.matrix_passes
        b = -point.f.ravel()
        jacobian = lax.cond(ready, point.matrix, lambda: jnp.zeros((m, n), b.dtype))
        zero = jnp.zeros((), b.dtype)

        def solve_carefully(_: tuple, needed: Array) -> tuple[Array, Array, Array]:
            unit = usable_unit(turn.merit)
            matrix, rhs = jnp.where(needed, jacobian, 0) / unit, b / unit
            # Scaled columns would lead a wide system away from its nearest root.
            columns = jnp.where(stage.scales & (m >= n), dense.reciprocal_sizes(matrix, 0), 1)
            basis = jnp.diag(columns)
            if problem.constraint is not None:
                free = problem.constraint.free_directions(point.x, point.x.unravel(-rhs @ matrix))
                basis = to_matrix(free, point.x) * columns[None]
            solution, slope = dense.least_squares(matrix @ basis, rhs, task.damping)
            step = basis @ solution
            residual = rhs - matrix @ step
            fitted = (step, residual @ residual / (rhs @ rhs), slope)
            if not problem.is_square:
                return fitted
            step, regular = dense.solve_square(matrix, rhs)
            return select(regular & exact, (step, zero, zero + 1), fitted)

        exact = jnp.logical_not(stage.least_squares)
        step, solved = jnp.zeros(n, b.dtype), jnp.array(False)
        if problem.is_square:
            step, solved = dense.solve_quickly(jacobian, b)
        needed = ready & ~(solved & exact)
        step, residual2, slope = when(needed, solve_carefully, (step, zero, zero + 1))
        passes = jnp.where(ready, jnp.int32(point.matrix_passes), 0)
        return Answer(point.x.unravel(step), residual2, slope, passes, ready, None)


class KrylovMemory(NamedTuple):
    solve: krylov.Krylov
    weights: Vector | None
    scaling: Array
    least_squares: Array  # CGLS in place of BiCGStab
    retry: Array  # begin the solve again, with CGLS
    patience: Array


class MatrixFree(LinearSolver):
    """BiCGStab on square systems for as long as it works, and CGLS otherwise."""

    def least_passes(self, problem: Problem) -> int:
        probes = SCALING_PROBES if _may_balance(problem) else 0
        return probes + (problem.constraint is not None) + krylov.PASSES_PER_ITERATION + 1

    def initial_memory(self, problem: Problem, zero: Vector) -> KrylovMemory:
        f = problem.zero_residual(zero)
        solve = krylov.begin(f, zero, _may_use_bicgstab(problem))
        weights = f if _may_balance(problem) else None
        no = jnp.array(False)
        return KrylovMemory(solve, weights, jnp.int32(_PLAIN), no, no, jnp.int32(0))

    def solve(self, problem: Problem, turn: Turn, task: Task, memory: KrylovMemory) -> Answer:
        point, stage = turn.point, task.stage
        # Without a vjp, BiCGStab is all there is.
        has_choice = _may_use_bicgstab(problem) and point.has_vjp
        least_squares = jnp.array(not _may_use_bicgstab(problem))
        if has_choice:
            least_squares = jnp.where(task.is_first, stage.least_squares, memory.least_squares)
        reevaluated = turn.wanted & (memory.retry | (memory.scaling == _PROBE)) & ~task.is_new
        weights, scaling, rebalanced, passes = _balance(problem, turn, task, memory)
        passes += reevaluated.astype(jnp.int32)

        afresh = task.is_new | memory.retry | rebalanced
        if problem.constraint is not None:  # the vjp that finds the free directions
            passes += (afresh | ~turn.wanted).astype(jnp.int32)
        A, transpose, b, to_step = _linear_system(problem, turn, weights, scaling, least_squares)

        fresh = krylov.begin(b, point.x.zeros(), _may_use_bicgstab(problem))
        solve = before = select(afresh, fresh, memory.solve)
        until = before.iterations + (turn.passes_left - passes) // krylov.PASSES_PER_ITERATION
        until = jnp.where(scaling == _UNDECIDED, jnp.minimum(until, _SLOW_ITERATIONS), until)
        usual = krylov.usual_patience(problem.x.size)
        patience = jnp.where(task.is_first, usual, memory.patience)
        if _may_use_bicgstab(problem):
            limit = jnp.where(least_squares, 0, until)
            solve = krylov.bicgstab(A, b, solve, task.forcing, limit, patience)
        if has_choice or not _may_use_bicgstab(problem):
            limit = jnp.where(least_squares, until, 0)
            solve = krylov.cgls(A, transpose, b, solve, task.forcing, limit, patience, task.damping)
        passes += krylov.PASSES_PER_ITERATION * (solve.iterations - before.iterations)

        slow = (scaling == _UNDECIDED) & ~solve.done & (solve.iterations >= _SLOW_ITERATIONS)
        step = to_step(solve.solution)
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
            stays | retry,
            retry,
            jnp.where(gave_up, jnp.minimum(3 * patience, longest), patience),
        )
        slope2 = jnp.where(least_squares, ratio(solve.first_gradient2, solve.largest_gain2), 1)
        return Answer(step, solve.residual2, jnp.sqrt(slope2), passes, solve.done & ~retry, memory)


def _linear_system(
    problem: Problem, turn: Turn, weights: Vector | None, scaling: Array, least_squares: Array
) -> tuple[Operator, Operator, Vector, Operator]:
    """J d = -f, scaled and preconditioned, as A y = b: A, its transpose, b, and y -> d."""
    point, unit = turn.point, usable_unit(turn.merit)
    free = None
    if problem.constraint is not None and point.has_vjp:
        free = problem.constraint.free_directions(point.x, point.vjp(point.f / unit))

    def weigh(f: Vector) -> Vector:
        return (f if weights is None else select(scaling == _BALANCED, weights * f, f)) / unit

    def precondition(y: Vector) -> Vector:
        if problem.preconditioner is None:
            return y
        return problem.approximate_inverse(point.x)(problem.unweighted(y) * unit)

    def restrict(d: Vector) -> Vector:
        return d if free is None else select(least_squares, free(d), d)

    def to_step(y: Vector) -> Vector:
        return restrict(precondition(y))

    def transpose(u: Vector) -> Vector:
        gradient = restrict(point.vjp(weigh(u)))
        return jax.linear_transpose(precondition, gradient)(gradient)[0]

    return lambda y: weigh(point.jvp(to_step(y))), transpose, -1.0 * weigh(point.f), to_step


def _may_use_bicgstab(problem: Problem) -> bool:
    return problem.is_square and problem.noise is None


def _may_balance(problem: Problem) -> bool:
    """Weights would move a tall system's least-squares point, or undo the user's own scaling."""
    others = (problem.noise, problem.preconditioner, problem.row_weights)
    return problem.f.size <= problem.x.size and all(other is None for other in others)


def _balance(
    problem: Problem, turn: Turn, task: Task, memory: KrylovMemory
) -> tuple[Vector | None, Array, Array, Array]:
    """The row weights, the decision on using them, whether they changed, and the passes spent.

    Balancing is a large gain where row norms differ widely and a loss elsewhere. So a stage looks
    at them only once a solve has been slow, and then decides for good.
    """
    if memory.weights is None:
        return None, memory.scaling, jnp.array(False), jnp.int32(0)
    initial = jnp.where(task.stage.scales, jnp.int32(_UNDECIDED), _PLAIN)
    scaling = jnp.where(task.is_first, initial, memory.scaling)
    probing = turn.wanted & ((scaling == _PROBE) | ((scaling == _BALANCED) & task.is_new))

    def probe(carry: tuple[Vector, Array], _: Array) -> tuple[Vector, Array]:
        weights, unevenness = balancing_weights(turn.point, usable_unit(turn.merit))
        use = (scaling == _BALANCED) | (unevenness > UNEVEN)
        return weights, jnp.where(use, jnp.int32(_BALANCED), _PLAIN)

    weights, decided = when(probing, probe, (memory.weights, scaling))
    passes = jnp.where(probing, jnp.int32(min(SCALING_PROBES, problem.x.size)), 0)
    return weights, decided, probing & (decided == _BALANCED), passes
