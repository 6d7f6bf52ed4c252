"""The one step that Newton's, Levenberg-Marquardt and pseudo-transient iterations share:

    minimise |f + (J + shift I) d|^2 + mu |d|^2

They differ only in numbers, so all of `auto`'s stages run in one compiled loop. Numbers that are
the same in every stage are known while JAX traces, and what they switch off is not compiled.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import cond, not_before, when
from .._inputs.system import System
from .._linear import scaling
from .._linear.maps import LinearMap, Matrix, Scaling
from .._linear.solvers.fallbacks import Fallback, Fallbacks, unanswered
from .._linear.solvers.interface import Answer, Task
from .._linear.solvers.krylov import CGLS, PASSES_PER_ITERATION, iteration_limit, usual_patience
from .._linear.steps import stretch
from .._linear.vector import Vector, usable_unit
from .._packing import Packed
from .._solution import Status
from .._transforms import both, either, is_known, may_hold, select
from ._contract import RUNNING, Iterate, Linear, Patience, Record, Step, Stepper, first_status
from ._controls import Damping, Effort, TimeStep

_USABLE = 0.9**2  # the squared residual that a step must reach
_ONE_DIGIT = 0.1**2
_TWO_DIGITS = 0.01
_DRIFT = 1e3  # times the extent of x. On a singular system BiCGStab drifts along the null space
_LEAST_PROMISE = 1e-4  # of the squared residual, that an undamped step must remove
_NEVER = np.int32(2**20)


class _Memory(NamedTuple):
    lowest: Any  # merit, in this stage
    slope: Any  # |J^T f| / (|J| |f|) at the last step
    stretch: Any  # of the last step
    effort: Any  # each of these three is None if no stage has a use for it
    damping: Any
    time: Any


@dataclass(frozen=True, kw_only=True)
class Linearized(Stepper):
    """The numbers of one stage. The defaults give Newton's method."""

    name = "newton"

    is_damped: Any = np.False_  # so a step is a least-squares solve, even of a square system
    damping: Any = 0.0  # at the start; see `Damping`
    flow: Any = 0.0  # implicit Euler steps follow x' = -flow F(x); zero for no such steps
    balance: Any = np.True_  # scale rows and columns if need be; or in a damped step, the columns
    most_stretch: Any = 1.0  # of steps that shrink along a line
    most_move: Any = np.inf  # of each unknown in a step, over 1 + its size
    max_growth: Any = 1e3  # of the merit over its lowest, before a step is halved
    min_gain: Any = 0.1  # the share by which the merit must fall within `patience` steps
    patience: Any = 25
    is_correction: Any = np.False_  # of the default rule, which needs a solve that it can trust

    def solvers(self, system: System) -> Fallbacks:
        if _forms_jacobian(system):
            return Fallbacks.for_matrix(system.is_square, system.eps)
        if system.is_lean and system.has_vjp():
            return Fallbacks([Fallback(CGLS(), True)])
        # Weights would move a tall system's least-squares point, or undo the user's own.
        given = (system.noise, system.preconditioner, system.row_weights)
        may_balance = system.f.size <= system.x.size and all(own is None for own in given)
        is_square = system.is_square and system.noise is None
        return Fallbacks.for_steps(is_square, system.has_vjp(), system.structure, may_balance)

    def first_solver(self, system: System) -> int:
        solvers = self.solvers(system)
        return solvers.last if self.is_damped else (solvers.direct or 0) if self.flow else 0

    def suits(self, system: System) -> bool:
        if self.flow:  # with its wrong sign, Krylov solves would be indefinite, and fail slowly
            return self.solvers(system).direct is not None
        return system.has_vjp() or not self._needs_vjp(system)

    def init(self, system: System, zero: Vector) -> _Memory:
        one = np.ones((), zero.dtype)
        return _Memory(
            lowest=np.inf * one,
            slope=one,
            stretch=one,
            effort=Effort.begin(system) if self.solvers(system).iterates else None,
            damping=Damping(self.damping * one, one) if may_hold(self.is_damped) else None,
            time=TimeStep(0 * one, 0 * one) if may_hold(self.flow != 0) else None,
        )

    def accepts(self, system: System, merit: Array, memory: _Memory) -> Array:
        # A damped step that promised much must show some gain, or it may have leapt onto a plateau.
        margin: Any = -system.eps
        if may_hold(self.is_damped):
            is_slight = self.is_damped & (memory.damping.predicted2 >= 1 - system.eps**0.5)
            margin = jnp.where(is_slight, 4, -1) * system.eps
        return (merit <= self.max_growth * (1 + margin) * memory.lowest) & jnp.isfinite(merit)

    def patience_for(self, system: System, memory: _Memory, last_gain: Array) -> Patience:
        steps = self.patience
        if memory.effort is not None:
            steps = memory.effort.allows(system, steps)
        if may_hold(self.flow != 0):
            steps = jnp.where(memory.time.has_run_away, 0, steps)
        # Damping and time steps can make a step tiny far from any root.
        rest = select(self.is_damped | (self.flow != 0), _NEVER, np.int32(0)), 4 * system.eps**0.5
        return Patience(self.min_gain, steps, rest, _stall_status(system, memory.slope))

    def step(self, system: System, at: Iterate, before: _Memory) -> Step:
        is_searching = may_hold(~self.is_correction)
        memory = self._at_new_point(system, at, before) if is_searching else before
        answer, memo = self._solve(system, at, memory)
        d = answer.solution
        if may_hold(self.most_move < np.inf):
            limits = abs(at.point.x).map(lambda size: self.most_move * (1 + size))
            d = d.map(lambda d, limit: jnp.clip(d, -limit, limit), limits)
        norm2 = d @ d
        is_usable = answer.is_solved | self._will_do(system, at, memory, answer, norm2)
        linear, is_ready = self._next_solver(system, at, answer, is_usable)
        length = self._stretch(at, memory, d, norm2)
        memory = memory._replace(
            slope=jnp.where(is_ready, answer.slope, memory.slope),
            stretch=length,
            effort=memory.effort and memory.effort.after(system, answer, is_ready),
            damping=memory.damping and memory.damping.promising(answer),
        )
        return Step(
            length * d,
            Record(length, 0, system.f.size, False),
            answer.passes,
            select(at.is_wanted, memory, before) if is_searching else before,
            self._status(system, memory, answer, is_usable),
            is_ready,
            ~jnp.isnan(answer.residual2),
            length**2 * norm2,
            select(at.is_wanted, linear, at.linear)._replace(memo=memo),
        )

    def _next_solver(
        self, system: System, at: Iterate, answer: Answer, is_usable: Any
    ) -> tuple[Linear, Any]:
        """Also whether the step is ready. If not, that solver is asked at the same point."""
        solvers, (index, memo, has_corners) = self.solvers(system), at.linear
        is_cut = ~answer.is_solved & (answer.passes + PASSES_PER_ITERATION > at.passes_left)
        is_lost, watches = jnp.isnan(answer.residual2), has_corners is not None and solvers.iterates
        finds_corner = is_lost & ~has_corners if watches else np.False_
        falls_back = ~is_usable & ~is_cut & ~finds_corner & (index < solvers.last)
        is_ready = ~falls_back & ~is_cut & ~finds_corner
        moves_on = is_ready & ~self.is_correction & ~self.is_damped
        index = index + falls_back.astype(np.int32)
        if len(solvers) > 1 and not any(own.solver.is_direct for own in solvers[-2:]):
            # If neither Krylov solver converges, the quicker deserves more time.
            gave_up = moves_on & ~answer.is_solved & (index == solvers.last)
            index -= (gave_up & (solvers[-2].brief is None)).astype(np.int32)
        # A slope that is not finite defeats every solver, and says nothing of the next point.
        index = jnp.where((finds_corner & ~self.is_damped) | (moves_on & is_lost), 0, index)
        if watches:
            has_corners = finds_corner | (has_corners & (~is_ready | self.is_correction))
        return Linear(index, memo, has_corners), is_ready

    def _stretch(self, at: Iterate, memory: _Memory, d: Vector, norm2: Array) -> Any:
        if not may_hold(self.most_stretch > 1):
            return np.ones((), d.dtype)
        size, last_size, overlap = jnp.sqrt(norm2), jnp.sqrt(at.last_step_norm2), d @ at.last_step
        swings = (overlap < -0.5 * size * last_size) & (size < last_size) & (self.most_stretch > 1)
        swings &= at.merit > 0.5 * at.last_merit  # as across an infinite slope
        is_in_line = (swings | (overlap > 0.95 * size * last_size)) & (at.shortenings == 0)
        length = jnp.sign(overlap) * size
        return stretch(is_in_line, length, last_size, memory.stretch, self.most_stretch)

    def _needs_vjp(self, system: System) -> bool:
        is_damped = is_known(self.is_damped) and self.is_damped
        is_least_squares = is_damped or self.solvers(system)[0].solver.finds_least_squares
        return bool(is_least_squares) and not _forms_jacobian(system)

    def _at_new_point(self, system: System, at: Iterate, memory: _Memory) -> _Memory:
        lowest = jnp.minimum(memory.lowest, at.merit)
        return memory._replace(
            lowest=lowest,
            effort=memory.effort and memory.effort.at(system, at, lowest),
            damping=memory.damping.at(at) if may_hold(self.is_damped) else memory.damping,
            time=memory.time.at(at, self.flow) if may_hold(self.flow != 0) else memory.time,
        )

    def _solve(self, system: System, at: Iterate, memory: _Memory) -> tuple[Answer, Any]:
        point, (index, memo, has_corners), solvers = at.point, at.linear, self.solvers(system)
        is_damped = is_known(self.is_damped) and self.is_damped
        solvers = solvers.only(solvers.last if is_damped else system.only_solver)
        if self._needs_vjp(system):
            point.require_vjp()

        def solve(wanted: Any) -> tuple[Answer, Any]:
            J = system.jacobian(point, _forms_jacobian(system), has_corners)
            passes = point.as_map().matrix_passes if isinstance(J, Matrix) else 0
            if may_hold(self.flow != 0):
                J = J.shifted(memory.time.shift)
            weights, unit, spent = self._weights(system, at, J, solvers, wanted)
            task = self._task(system, at, memory, J, weights, at.passes_left - passes - spent)
            answer, later = solvers.solve(
                task._replace(b=task.b.map(lambda b: b / unit)), index, wanted, memo
            )
            spent += passes + answer.passes
            return answer._replace(solution=unit * answer.solution, passes=spent), later

        if not _forms_jacobian(system):  # its loops take no iterations unless wanted
            return solve(at.is_wanted)
        # Under vmap both branches run. There the SVD must still be skipped if no member wants it.
        wanted = np.True_ if len(solvers.solvers) == 1 else at.is_wanted
        nothing = Packed.of((unanswered(point.x), memo))
        return cond(at.is_wanted, lambda: nothing.holding(solve(wanted)), lambda: nothing).unpack()

    def _weights(
        self, system: System, at: Iterate, J: LinearMap, solvers: Fallbacks, wanted: Any
    ) -> tuple[Scaling, Any, Any]:
        """Also the norm of f under them, and their passes. Rows that get none are over |f|."""
        x, f, unit = at.point.x, at.point.f, usable_unit(at.merit)
        is_balanced = solvers.holds(at.linear.index, lambda own: own.is_balanced)
        if system.structure is None:  # a correction must see every row
            is_balanced = either(
                is_balanced, both(self.is_correction, ~solvers.is_brief(at.linear.index))
            )
        # Scaled columns would lead a wide system away from its nearest root.
        has_columns = f.size >= x.size and J.transpose is not None
        if isinstance(J, Matrix):
            rows = select(is_balanced, scaling.equilibrate(J, x, f, True), f.ones() / unit)
            columns = scaling.column_weights(J, rows, True)
            return Scaling(rows, select(self.balance & has_columns, columns, x.ones())), 1.0, 0
        is_balanced = select(is_balanced, self.balance & ~self.is_damped, np.False_)
        if not may_hold(is_balanced):
            return Scaling(1 / unit, 1.0), 1.0, 0
        if system.is_lean:
            rows = scaling.row_weights(J)
            b = (rows * f).map(lambda entry: entry / at.merit)
            return (
                Scaling(rows, 1.0),
                usable_unit(at.merit * jnp.sqrt(b @ b)),
                scaling.probes_for(J),
            )

        def balanced(plain: tuple[Scaling, Any], needed: Any) -> tuple[Scaling, Any]:
            # In a tall system, rows whose terms vanish with x would outweigh all others.
            units = x.ones() if f.size > x.size else x
            rows = scaling.equilibrate(J, *not_before(needed, (units, f))[1], needed)
            columns = scaling.column_weights(J, rows, needed) if has_columns else plain[0].columns
            return Scaling(rows, columns), usable_unit((rows * f).norm())

        plain = Scaling(f.ones() / unit, x.ones()), np.ones((), x.dtype)
        passes = jnp.where(is_balanced, np.int32(scaling.probes_for(J) * (1 + has_columns)), 0)
        return *when(wanted & is_balanced, balanced, plain), passes

    def _task(
        self, system: System, at: Iterate, memory: _Memory, J: LinearMap, weights: Any, budget: Any
    ) -> Task:
        x, effort, constraint = at.point.x, memory.effort or Effort.begin(system), system.constraint
        limit = iteration_limit(
            x.size, budget, select(self.is_correction, np.int32(8), np.int32(1))
        )
        aim = effort.forcing, effort.patience
        if may_hold(self.is_correction):
            aim = select(
                self.is_correction, _aim_of_correction(system, at, self.solvers(system)), aim
            )
        if may_hold(self.is_damped) and may_hold(is_held := system.is_held(x)):
            # The next projection changes which unknowns are free, so a long solve is wasted.
            brief = jnp.minimum(limit, usual_patience(x.size))
            limit = jnp.where(is_held & self.is_damped, brief, limit)
        b = -1.0 * at.point.f
        if system.structure is not None and may_hold(self.is_correction):
            # Sparse factors would spread the rounding errors of large rows over the small ones.
            is_direct = at.linear.index == self.solvers(system).direct
            b = select(self.is_correction & at.is_deep & is_direct, b * at.last_step, b)
        return Task(
            J,
            b,
            weights,
            aim[0],
            limit,
            aim[1],
            damping=memory.damping.value if may_hold(self.is_damped) else None,
            face=None if constraint is None else functools.partial(constraint.free_directions, x),
            is_normal=True,
        )

    def _will_do(
        self, system: System, at: Iterate, memory: _Memory, answer: Answer, norm2: Array
    ) -> Any:
        """Whether a Krylov solve that has missed its tolerance still gives a step."""
        if memory.effort is None:
            return np.False_
        # After a brief solve, half of the digits that were asked for are no reason to fall back.
        solvers, half = self.solvers(system), jnp.minimum(memory.effort.forcing, _ONE_DIGIT)
        is_close = answer.residual2 < select(solvers.is_brief(at.linear.index), half, _USABLE)
        is_enough = answer.residual2 <= _enough(system, at, solvers) ** 2
        return select(self.is_correction, is_enough, is_close & (norm2 < (_DRIFT * at.extent) ** 2))

    def _status(self, system: System, memory: _Memory, answer: Answer, is_usable: Any) -> Array:
        """RUNNING if the step promises to remove enough of the squared residual.

        Otherwise a correction is STATIONARY if it is solved all the same, and STALLED if not.
        """
        least: Any = _LEAST_PROMISE
        if may_hold(self.is_damped):
            least = jnp.where(memory.damping.value > 0, system.eps, least)
        status = jnp.where(
            answer.residual2 < 1 - least, RUNNING, _stall_status(system, answer.slope)
        )
        outcome = first_status(
            (~is_usable, Status.STALLED), (answer.residual2 > 0.1, Status.STATIONARY)
        )
        return select(self.is_correction, outcome, status)


CORRECTOR = Linearized(is_correction=np.True_)


def _enough(system: System, at: Iterate, solvers: Fallbacks) -> Array:
    """The relative residual of a correction.

    About 1 / sqrt(m) of the rounding errors in f is outside the range of a singular J.
    """
    outside = max(_TWO_DIGITS, min(4 / system.f.size**0.5, 0.25))
    is_singular = (at.linear.index == solvers.last) & (solvers.last > 0) & system.is_square
    return jnp.where(is_singular, outside, _TWO_DIGITS).astype(system.x.dtype)


def _aim_of_correction(system: System, at: Iterate, solvers: Fallbacks) -> tuple[Array, Any]:
    """Its tolerance and patience. Most of f is outside the range of a tall J: a long plateau."""
    enough = _enough(system, at, solvers)
    patience = (16 if system.f.size > system.x.size else 4) * usual_patience(system.x.size)
    return jnp.where(at.is_deep & (enough <= _TWO_DIGITS), system.eps**1.5, enough), np.int32(
        patience
    )


def _forms_jacobian(system: System) -> bool:
    """With noisy data it is stopping an iterative solver early that regularises."""
    return system.is_small and system.noise is None


def _stall_status(system: System, slope: Any) -> Array:
    is_flat = slope <= system.eps ** (1 / 3)
    return jnp.where(is_flat, jnp.int32(Status.STATIONARY), int(Status.STALLED))
