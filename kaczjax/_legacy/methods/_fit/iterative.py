"""The stages of a fit that works from products alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._inputs.checks import LARGEST_COUNT
from ...._linear.vector import Vector, ratio, usable_unit
from ...._solution import Status
from ...._transforms import select
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from .._contract import (
    ADRIFT,
    FLAT_MINIMUM,
    MINIMUM,
    NO_STEP,
    Patience,
    Proposal,
    StepRecord,
    Turn,
    first_status,
)
from .approach import Approach, FitStepper, approach_status
from .finish import VERDICT_PASSES, Correction, Finish, allowed_gain, negligible_gain
from .products import Solver, Work, offset

_FIRST_DAMPING = 0.1
_SLIGHT = 3e-3  # of |f|^2, from where Newton's steps are safe
_FAR = 100  # times its start; and the factor by which its column has faded
_BOAST = 100  # how much more an undamped step may promise, where the model is known to be poor
_STIR = 1e3  # roundings; one direction in some hundreds gets too little of it to be seen


class _Damped(NamedTuple):
    ceiling: Array  # the last merit; infinite before the first point
    damping: Array
    promise: Array
    work: Work
    peaks: Any  # of the columns' norms. These two are None unless the problem has a `gram`
    is_bold: Any  # every step so far has done as it promised
    held: Any  # the unknowns that run off, while a solve tests the others; None without `rtol`


@dataclass(frozen=True, kw_only=True)
class IterativeApproach(Approach):
    """Levenberg-Marquardt steps, with the columns of J scaled to about one."""

    is_hasty: Any = np.False_  # with factors, it hands over as soon as Newton's steps look safe

    def least_passes(self, problem: Problem) -> int:
        return Solver(problem, False).least_passes

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return Solver(problem, False).names

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Damped:
        one = jnp.ones((), zero.dtype)
        return _Damped(
            jnp.inf * one,
            one,
            one,
            Work.blank(problem, zero, rung),
            zero if problem.gram else None,
            np.True_ if problem.gram else None,
            zero.map(jnp.isnan) if problem.gram and problem.least_gain is not None else None,
        )

    def patience_for(self, problem: Problem, memory: _Damped, last_gain: Array) -> Patience:
        usual = super().patience_for(problem, memory, last_gain)
        # Points that run off gain little, and only this stage can tell.
        return usual._replace(steps=5 * usual.steps) if problem.gram else usual

    def step(self, problem: Problem, turn: Turn, memory: _Damped) -> Proposal:
        x, merit = turn.point.x, turn.merit
        agreement = ratio(1 - (merit / memory.ceiling) ** 2, memory.promise)
        change = jnp.where(agreement > 0.75, 0.1, jnp.where(agreement > 0.25, 1, 3))
        if problem.gram is not None:  # factors cost the same however slight the damping is
            is_bold = memory.is_bold & (turn.is_first | ~turn.is_new | (agreement > 0.9))
            memory = memory._replace(is_bold=is_bold & (turn.shortenings == 0))
            change = jnp.where(memory.is_bold & (memory.work.rung > 0), 1e-3, change)
        refusals = turn.shortenings.astype(x.dtype)
        change = jnp.where(refusals > 0, 3 ** (1 + refusals), change)
        damping = memory.damping * jnp.where(turn.is_new, change, 1)
        damping = jnp.where(turn.is_first, _FIRST_DAMPING, jnp.clip(damping, problem.eps, 1e12))

        solver = Solver(problem, False, held=memory.held)
        shift = damping if memory.held is None else jnp.where(memory.held.any(), 0, damping)
        work, ready, passes = solver.advance(turn, memory.work, shift)
        step, gain = work.solve.solution, work.solve.gain
        promise = gain + shift * (step @ step)
        status = approach_status(problem, promise, merit, (work.columns * x).norm())
        if self.gives_way:
            status = jnp.where(
                work.solve.iterations >= solver.most_iterations, int(Status.STALLED), status
            )
        later = _Damped(merit, damping, promise, work, memory.peaks, memory.is_bold, memory.held)
        paused = memory._replace(damping=damping, work=work)
        if problem.gram is not None:
            later = later._replace(peaks=memory.peaks.map(jnp.maximum, work.columns))
            runs_off = _runs_off(problem, turn, later)
            status = self._with_factors(problem, turn, later, agreement, status, runs_off.any())
        if memory.held is not None:
            # Damping can hide a gain of up to its own size, in a step of length one. Those that run
            # off may need that much, so the others' gain is measured with them held, and with none.
            tests = ready & (status == FLAT_MINIMUM) & (promise + shift >= problem.least_gain)
            tests &= ~memory.held.any()
            again = paused._replace(held=runs_off, work=work._replace(has_begun=jnp.array(False)))
            later = later._replace(held=x.zeros().map(jnp.isnan))
            paused, ready = select(tests, again, paused), ready & ~tests
        status = jnp.where(jnp.isnan(promise), int(Status.NONFINITE), status)
        return Proposal(
            usable_unit(merit) * (work.sizes * step),
            StepRecord(1, 0, problem.f.size, False),
            passes,
            select(ready, later, paused),
            ready,
            status,
            rung=work.rung,
        )

    def _with_factors(
        self,
        problem: Problem,
        turn: Turn,
        now: _Damped,
        agreement: Array,
        status: Array,
        is_adrift: Array,
    ) -> Array:
        """Exact steps let a fit end sooner.

        Beside a large residual, Gauss-Newton steps gain digits slowly, and each needs new factors.
        And a bundle's far points can double their distance at every step, to no purpose.
        """
        work = now.work
        is_undamped = work.solve.gain > 0.95 * now.promise
        is_early = self.is_hasty & (work.rung > 0) & is_undamped & (now.promise < _SLIGHT)
        is_early &= (turn.shortenings == 0) & (agreement > 1.2)
        ending = first_status((status == NO_STEP, ADRIFT), otherwise=status)
        if problem.least_gain is not None:
            is_test = now.held.any()
            is_enough = now.promise < jnp.where(is_test, _BOAST, 1) * problem.least_gain
            ending, is_adrift = first_status((is_enough, FLAT_MINIMUM)), is_adrift | is_test
        return first_status((is_adrift, ending), (is_early, NO_STEP), otherwise=status)


def _runs_off(problem: Problem, turn: Turn, now: _Damped) -> Vector:
    def of_leaf(entry: Array, start: Array, step: Array, column: Array, peak: Array) -> Array:
        has_gone = (jnp.abs(entry) > _FAR * jnp.abs(start)) & (_FAR * column < peak)
        return has_gone & (ratio(step, entry) > 1 / _FAR)

    step = turn.merit * (now.work.sizes * now.work.solve.solution)
    return turn.point.x.map(of_leaf, problem.x0(), step, now.work.columns, now.peaks)


@dataclass(frozen=True, kw_only=True)
class IterativeFinish(Finish):
    needs_audit = True

    def least_passes(self, problem: Problem) -> int:
        solver = Solver(problem, True)
        return solver.least_passes + solver.offset_passes + VERDICT_PASSES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return Solver(problem, True).names

    def blank_solver(self, problem: Problem, zero: Vector, rung: Any) -> Work:
        return Work.blank(problem, zero, rung)

    def rung(self, solver: Work) -> Any:
        return solver.rung

    def correct(
        self, problem: Problem, turn: Turn, memory: Work
    ) -> tuple[Correction, Array, Array, Work]:
        unit, blur = usable_unit(turn.merit), problem.eps**0.5
        solver = Solver(problem, True, stir=problem.x.size**-0.5)  # to find any saddle
        spare = turn._replace(passes_left=jnp.maximum(turn.passes_left - solver.offset_passes, 0))
        work, ready, passes = solver.advance(spare, memory, 0.0)
        solve = work.solve
        is_saddle = solve.bend < -blur
        way_down = solve.direction * ratio(0.5, solve.direction.norm())
        escape = way_down * jnp.maximum(-solve.bend, blur) ** -0.5
        # Where the Hessian is far from positive, the way down is the only step that there is.
        step = select(is_saddle & (solve.iterations == 1), work.target, solve.solution)
        is_solved = solve.is_minimal | (jnp.abs(solve.bend) <= blur) & (solve.bend <= 0)
        found = Correction(
            step=unit * (work.sizes * step),
            reach=unit * jnp.sqrt(jnp.abs(step @ work.target)),
            offset=unit * offset(Objective(problem, turn.point.x, unit, True), work, step),
            columns=work.columns,
            escape=unit * (work.sizes * escape),
            is_saddle=is_saddle,
            is_adrift=jnp.array(False),  # the shift keeps it from getting far
            is_solved=is_solved,
            is_blind=jnp.array(False),  # that is for the audit
            is_regular=jnp.array(True),  # as far as is known; a derivative tests it
            gives_up=~(is_solved | is_saddle) if self.gives_way else None,
            is_rounding=problem.gram and solver.is_rounding(turn, work),
        )
        return found, ready, passes + jnp.where(ready, jnp.int32(solver.offset_passes), 0), work


@dataclass(frozen=True, kw_only=True)
class Audit(FitStepper):
    """Look for a weak direction that the finish has missed, and in which |f| still falls.

    Its solves are shifted, and stop early. This one is not, and runs until the gradient that is
    left is rounding. It would be a wild step, so it is only measured.

    A direction too near to null shows no slope. So if a dense stage follows, that has the last word
    unless a random right-hand side finds every direction firm.
    """

    def least_passes(self, problem: Problem) -> int:
        solver = Solver(problem, True, is_audit=True)
        return solver.least_passes + solver.offset_passes

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return Solver(problem, True).names

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> Work:
        return Work.blank(problem, zero, rung)

    def accepts(self, problem: Problem, merit: Array, memory: Work) -> Array:
        return jnp.isfinite(merit)

    def patience_for(self, problem: Problem, memory: Work, last_gain: Array) -> Patience:
        return Patience(0, LARGEST_COUNT)

    def step(self, problem: Problem, turn: Turn, memory: Work) -> Proposal:
        x, unit = turn.point.x, usable_unit(turn.merit)
        is_strict = self.gives_way and (problem.structure is None or problem.gram is not None)
        solver = Solver(problem, True, is_audit=True, stir=_STIR * is_strict)
        spare = turn._replace(passes_left=jnp.maximum(turn.passes_left - solver.offset_passes, 0))
        work, ready, passes = solver.advance(spare, memory, 0.0)
        solve = work.solve
        gain = unit * offset(Objective(problem, x, unit, True), work, solve.solution)
        if problem.gram is not None and not is_strict:
            # A solve that was cut short has not seen all that the factors promise.
            promise = unit * jnp.sqrt(jnp.abs(solve.first_rho)) / 2
            gain = jnp.where((work.rung > 0) & ~solve.is_minimal, jnp.maximum(gain, promise), gain)
        is_flat = gain <= 3 * negligible_gain(problem, turn, (work.columns * x).norm())
        is_flat |= gain < allowed_gain(problem, turn)
        # Where iterations are slow, factors have solved exactly, and that shows a weak direction.
        has_seen_all = solve.is_minimal | (solve.bend <= 0) | problem.is_sparse
        if is_strict:
            stiffness = ratio(solve.gain, solve.solution @ solve.solution)  # Rayleigh's quotient
            has_seen_all = solve.is_minimal & (
                (stiffness > 2 * problem.eps**0.75) | (solve.gain == 0)
            )
        return Proposal(
            turn.last_step,
            StepRecord(1, 0, problem.f.size, False),
            passes + jnp.where(ready, jnp.int32(solver.offset_passes), 0),
            work,
            ready,
            jnp.where(is_flat & has_seen_all, jnp.int32(MINIMUM), int(Status.STALLED)),
            rung=work.rung,
        )
