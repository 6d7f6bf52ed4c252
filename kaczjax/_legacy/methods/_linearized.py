"""The one step that Newton's, Levenberg-Marquardt and pseudo-transient iterations share:

    minimise |f + (J + shift I) d|^2 + mu |d|^2

They differ only in numbers, so all of `auto`'s stages run in one compiled loop. Numbers that are
the same in every stage are known while JAX traces, and what they switch off is not compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._control import cond, not_before, when
from ..._linear.maps import TERM_PROBES, LinearMap
from ..._linear.vector import Vector, usable_unit
from ..._solution import Status
from ..._transforms import is_known, may_hold, select
from ..goals import root
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ..linear.refinement import THREE_DIGITS
from ..linear.solvers.interface import Answer, Task
from ..linear.solvers.krylov import CGLS
from ..linear.solvers.ladder import Ladder, Rung
from ._contract import RUNNING, Method, Patience, Proposal, Stepper, StepRecord, Turn, first_status
from ._controls import Damping, Effort, TimeStep, stretch
from ._polish import NOTHING, Findings, Polish
from ._pytree import static
from ._step_scaling import Wishes, scaling_for

T = TypeVar("T")

_USABLE = 0.9**2  # the squared residual that a step must reach
_ONE_DIGIT = 0.1**2
_DRIFT = 1e3  # times the extent of x. On a singular system BiCGStab drifts along the null space


class _Memory(NamedTuple):
    rung: Any
    lowest: Any  # merit, in this stage
    slope: Any  # |J^T f| / (|J| |f|) at the last step
    stretch: Any  # of the last step; zero if that shows no rate, or came from another solver
    effort: Any  # each of these four is None if no row of the table has a use for it
    damping: Any
    time: Any
    polish: Any
    is_paused: Any
    paused: Any  # the linear solvers' states


@dataclass(frozen=True, kw_only=True)
class Linearized(Stepper):
    """One row of a table of stages. The defaults give Newton's method."""

    name = "newton"

    is_damped: Any = np.False_  # so a step is a least-squares solve, even of a square system
    damping: Any = 0.0  # at the start; see `Damping`
    is_transient: Any = np.False_
    flow: Any = 1.0  # implicit Euler steps follow x' = -flow F(x)
    polishes: Any = np.False_  # type: ignore[misc]  # see `Polish`
    balance: Any = np.True_  # scale rows and columns if need be; or in a damped step, the columns
    most_stretch: Any = 1.0  # of steps that shrink along a line
    max_growth: Any = 1e3  # of the merit over its lowest, before a step is halved
    min_gain: Any = 0.1  # the share by which the merit must fall within `patience` steps
    patience: Any = 25
    is_matrix_free: bool = static(False)  # then CGLS is the only solver, in the fewest vectors
    rungs: range | None = static(None)  # of the ladder, if only these are to be compiled

    def ladder(self, problem: Problem) -> Ladder:
        if self.is_matrix_free:
            return Ladder([Rung(CGLS())])
        if self._forms_jacobian(problem):
            return Ladder.for_matrix(problem.is_square, problem.eps)
        # Weights would move a tall system's least-squares point, or undo the user's own.
        given = (problem.noise, problem.preconditioner, problem.row_weights)
        may_scale = problem.f.size <= problem.x.size and all(own is None for own in given)
        is_square = problem.is_square and problem.noise is None
        return Ladder.for_products(is_square, problem.has_vjp(), problem.structure, may_scale)

    def usual_spans(self, problem: Problem) -> tuple[range, ...]:
        """The rungs that a run needs if no solver fails, grouped by their solver."""
        ladder = self.ladder(problem)
        usual = [ladder.last] if _always(self.is_damped) else range((ladder.factors or 0) + 1)
        return tuple(map(ladder.span, usual))

    def _compiled(self, problem: Problem) -> Ladder:
        ladder = self.ladder(problem)
        if _always(self.is_damped):
            return ladder.limited_to(range(ladder.last, len(ladder)))
        return ladder if self.rungs is None else ladder.limited_to(self.rungs)

    def _forms_jacobian(self, problem: Problem) -> bool:
        """With noisy data it is stopping an iterative solver early that regularises."""
        return problem.is_small and problem.noise is None and not self.is_matrix_free

    def _needs_vjp(self, problem: Problem) -> bool:
        is_least_squares = self.ladder(problem)[0].solver.finds_least_squares
        return not self._forms_jacobian(problem) and (is_least_squares or _always(self.is_damped))

    def suits(self, problem: Problem) -> bool:
        if may_hold(self.is_transient):
            # With the wrong sign of the flow, Krylov solves would be indefinite, and fail slowly.
            return self.ladder(problem).factors is not None
        return problem.has_vjp() or not self._needs_vjp(problem)

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return tuple(rung.solver.name for rung in self.ladder(problem))

    def least_passes(self, problem: Problem) -> int:
        ladder = self._compiled(problem)
        passes = ladder.least_passes() + (problem.constraint is not None) + 1
        if self._forms_jacobian(problem):
            passes += problem.matrix_passes()
        elif may_hold(self._wishes(problem, np.int32(ladder.last)).rows):
            passes += 2 * TERM_PROBES
        return passes + root.MOST_PASSES * may_hold(self.polishes)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Memory:
        """`rung` is where the last search ended."""
        ladder, one = self.ladder(problem), np.ones((), zero.dtype)
        first = select(self.polishes, ladder.for_a_test(rung), np.int32(0))
        first = select(self.is_transient, np.int32(ladder.factors or 0), first)
        rooms = self._compiled(problem).init(zero, problem.zero_residual(zero), may_pause)
        return _Memory(
            rung=select(self.is_damped, np.int32(ladder.last), first),
            lowest=np.inf * one,
            slope=one,
            stretch=0 * one,
            effort=Effort.begin(problem)
            if ladder.iterates and not _always(self.polishes)
            else None,
            damping=Damping(self.damping * one, one) if may_hold(self.is_damped) else None,
            time=TimeStep(0 * one, 0 * one) if may_hold(self.is_transient) else None,
            polish=Polish(*[np.inf * one] * 3) if may_hold(self.polishes) else None,
            is_paused=np.False_,
            paused=rooms,
        )

    def _if_polishing(self, wanted: Array, work: Callable[[Any], T], otherwise: T) -> T:
        """A loop that only polishes is smaller without the branch."""
        if is_known(self.polishes):
            return work(wanted)
        return when(self.polishes & wanted, lambda _, needed: work(needed), otherwise)

    def solves_exactly(self, problem: Problem, memory: _Memory) -> Any:
        ladder = self._compiled(problem)
        is_factored = ladder.is_on(memory.rung, [rung.factors for rung in ladder])
        return select(self.polishes | self.is_transient, np.False_, is_factored)

    def accepts(self, problem: Problem, merit: Array, memory: _Memory) -> Array:
        # A damped step that promised much must show some gain, or it may have leapt onto a plateau.
        margin: Any = -problem.eps
        if may_hold(self.is_damped):
            is_slight = self.is_damped & (memory.damping.predicted2 >= 1 - problem.eps**0.5)
            margin = jnp.where(is_slight, 4, -1) * problem.eps
        accepted = merit <= self.max_growth * (1 + margin) * memory.lowest
        return (accepted | self.polishes) & jnp.isfinite(merit)  # |F| cannot judge polishing

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        steps = self.patience
        if memory.effort is not None:
            steps = memory.effort.allows(problem, steps)
        if may_hold(self.is_transient):
            steps = jnp.where(memory.time.has_run_away, 0, steps)
        return Patience(self.min_gain, steps, _stall_status(problem, memory.slope))

    def step(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        memory = select(turn.is_new, self._at_new_point(problem, turn, memory), memory)
        wanted, polish = turn.passes_left > 0, memory.polish
        found = Findings(root.unjudged(turn.point.f, turn.merit))
        if not may_hold(self.polishes):
            return self._linear_step(problem, turn, memory, found.rows, wanted)[0]

        found = self._if_polishing(wanted, lambda go: polish.examine(problem, turn, go), found)
        rows, polishes = found.rows, wanted & self.polishes
        is_detour = select(polish.is_detour(found), polishes, np.False_)
        solves = wanted & ~(is_detour | (polishes & polish.is_hopeless(rows)))
        detour, after_detour = polish.detour(found, turn.point.x, turn.last_step.after(rows.passes))
        if self.is_matrix_free:  # the solver's own vector can carry these, which saves one
            turn = turn._replace(last_step=select(is_detour, detour, turn.last_step))
        proposal, has_step, error = self._linear_step(problem, turn, memory, rows, solves)

        polish = proposal.memory.polish
        later, ready = polish.after(rows, error), proposal.ready | (wanted & ~solves)
        status = select(self.polishes, later.status(rows, error, has_step), proposal.status)
        later = select(is_detour, after_detour, later)
        stays = rows.are_noise & (error <= THREE_DIGITS)  # for another estimate of that error
        # A solve that has begun shows that no detour was due.
        polish = polish._replace(came_by=select(solves, NOTHING, polish.came_by))
        return proposal._replace(
            step=proposal.step if self.is_matrix_free else select(is_detour, detour, proposal.step),
            keeps_last=self.is_matrix_free,
            passes=proposal.passes + jnp.where(memory.is_paused, 0, rows.passes),
            memory=proposal.memory._replace(
                polish=select(ready & polishes, later, polish),
                stretch=select(is_detour, 0, proposal.memory.stretch),
            ),
            ready=ready,
            status=select(is_detour, RUNNING, status),
            length=select(is_detour, 1, select(stays, 0, proposal.length)),
            norm2=select(is_detour, turn.last_step_norm2, proposal.norm2),  # about
        )

    def _linear_step(
        self, problem: Problem, turn: Turn, memory: _Memory, rows: root.Rows, wanted: Array
    ) -> tuple[Proposal, Array, Any]:
        """Also whether the step is fit for polishing, and the forward error if that was tested."""
        ladder = self.ladder(problem)
        answer, paused, error = self._solve(problem, turn, memory, rows, wanted)
        if self.is_matrix_free:
            # An unknown whose column has all but vanished gets a correction that overflows. No
            # stage follows this one, so it is cut to a length from which a leap can recover.
            limit = _DRIFT * turn.extent
            answer = answer._replace(
                solution=answer.solution.map(lambda d: jnp.clip(d, -limit, limit))
            )
        norm2 = answer.solution @ answer.solution
        is_usable = answer.is_solved | self._will_do(ladder, turn, memory, answer, norm2)
        if may_hold(self.polishes):  # only a verdict needs every digit
            may_be_rough = self.polishes & ~rows.are_small & ~ladder.is_brief(memory.rung)
            is_usable |= may_be_rough & (answer.residual2 < _ONE_DIGIT)
        # If the answer is of no use, the next turn tries the next solver at the same point.
        climbs = answer.is_done & ~is_usable & (memory.rung < ladder.last)
        polish, is_plain = memory.polish, self._is_plain(problem, memory, rows)
        repeats: Any = np.False_
        if may_hold(is_plain):  # a plain solve that fails is repeated with weights
            repeats = is_plain & answer.is_done & ~answer.is_solved
            climbs &= ~repeats
            has_ended = answer.is_done & self.polishes
            polish = select(has_ended, polish.after_solve(is_plain, answer.is_solved), polish)
        rung, passes = (count + climbs.astype(np.int32) for count in (memory.rung, answer.passes))
        ready, status = answer.is_done & ~(climbs | repeats), self._status(problem, memory, answer)
        if ladder.ends_with_two_iterations:  # if neither converges, the quicker deserves more time
            steps_down = ready & ~answer.is_solved & ~(self.is_damped | self.polishes)
            rung -= (steps_down & (rung == ladder.last)).astype(np.int32)
        length = stretch(answer.solution, norm2, turn, memory.stretch, self.most_stretch)

        damping = memory.damping
        if may_hold(self.is_damped):
            damping = select(ready, damping.promising(answer), damping)
        memory = memory._replace(
            rung=rung,
            slope=jnp.where(ready, answer.slope, memory.slope),
            stretch=jnp.where(
                ready, length, jnp.where(turn.is_refused | climbs, 0, memory.stretch)
            ),
            effort=memory.effort and memory.effort.after(problem, answer, ready),
            damping=damping,
            polish=polish,
            is_paused=(memory.is_paused | wanted) & ~answer.is_done,
            paused=paused,
        )
        record = StepRecord(length, 0, problem.f.size, False)
        has_step = (is_usable | rows.are_small | (answer.residual2 < _USABLE)) & (norm2 < jnp.inf)
        step = Proposal(answer.solution, record, passes, memory, ready, status, length, norm2, rung)
        return step, has_step, error

    def _at_new_point(self, problem: Problem, turn: Turn, memory: _Memory) -> _Memory:
        lowest = jnp.minimum(memory.lowest, turn.merit)
        flow = select(self.is_transient, self.flow, 0)
        return memory._replace(
            lowest=lowest,
            effort=memory.effort and memory.effort.at(problem, turn, lowest),
            damping=memory.damping.at(turn) if may_hold(self.is_damped) else memory.damping,
            time=memory.time.at(turn, flow) if may_hold(self.is_transient) else memory.time,
        )

    def _solve(
        self, problem: Problem, turn: Turn, memory: _Memory, rows: root.Rows, wanted: Array
    ) -> tuple[Answer, Any, Any]:
        """The step, the solvers' states, and the forward error of x if that was tested."""
        ladder, untested = self._compiled(problem), np.asarray(np.inf, turn.merit.dtype)

        def solve(wanted: Any) -> tuple[Answer, Any, Any]:
            task, passes = self._task(problem, turn, memory, rows, wanted)
            answer, paused = ladder.advance(
                task, memory.rung, wanted, memory.paused, memory.is_paused
            )
            error = untested

            def test(needed: Array) -> tuple[Any, Any]:
                correction = not_before(needed, answer.solution)[1]
                return root.forward_error(problem, task, rows, correction, is_late, needed)

            if may_hold(self.polishes):
                is_late, is_due = memory.polish.steps > 0, rows.are_small & answer.is_solved
                if self._forms_jacobian(problem):  # which makes the test too cheap to skip
                    error, spent = test(is_due)
                else:
                    error, spent = self._if_polishing(is_due, test, (untested, np.int32(0)))
                passes += spent
            return answer._replace(passes=answer.passes + passes), paused, error

        if not self._forms_jacobian(problem):  # its loops take no iterations unless wanted
            return solve(wanted)
        blank = ladder.no_answer(turn.point.x), memory.paused, untested
        # Under vmap both branches run. There a ladder must still skip what no member wants.
        is_inside = np.True_ if len(ladder.solvers) == 1 else wanted
        return cond(wanted, lambda: solve(is_inside), lambda: blank)

    def _jacobian(self, problem: Problem, turn: Turn, memory: _Memory) -> LinearMap:
        point, inverse = turn.point, problem.approximate_inverse(turn.point.x)
        if self._needs_vjp(problem):
            point.require_vjp()
        J = point.as_map(inverse and (lambda r: inverse(problem.unweighted(r))))
        J = J.finite_if(self.polishes)
        return J.shifted(memory.time.shift) if may_hold(self.is_transient) else J

    def _is_plain(self, problem: Problem, memory: _Memory, rows: root.Rows) -> Any:
        """Whether this is a polishing step with equal weights. Factors have no need of those."""
        if not may_hold(self.polishes) or self._forms_jacobian(problem):
            return np.False_
        ladder = self._compiled(problem)
        iterates = ladder.is_on(memory.rung, [not rung.factors for rung in ladder])
        return (
            self.polishes
            & iterates
            & ~ladder.is_brief(memory.rung)
            & memory.polish.goes_plain(rows)
        )

    def _wishes(self, problem: Problem, rung: Any) -> Wishes:
        ladder = self._compiled(problem)
        rows = ladder.is_on(rung, [own.is_scaled for own in ladder])
        if self._forms_jacobian(problem):
            columns = self.balance
        else:
            columns = rows = select(rows, self.balance & ~self.is_damped, np.False_)
        rows, columns = select(self.polishes, (np.True_, np.True_), (rows, columns))
        return Wishes(rows, columns, terms=~self.polishes)

    def _task(
        self, problem: Problem, turn: Turn, memory: _Memory, rows: root.Rows, wanted: Any
    ) -> tuple[Task, Any]:
        """The step's linear problem, and the passes that it took to pose it."""
        J, ladder = self._jacobian(problem, turn, memory), self.ladder(problem)
        passes: Any = 0
        if self._forms_jacobian(problem):
            J, passes = J.formed(), J.matrix_passes
        wishes, unit = self._wishes(problem, memory.rung), usable_unit(turn.merit)
        wishes = wishes._replace(evenly=self._is_plain(problem, memory, rows))
        scaling, spent = scaling_for(problem, turn.point.x, J, rows, wishes, unit, wanted)
        passes = jnp.where(wanted & ~memory.is_paused, passes + spent, 0)

        effort = memory.effort or Effort.begin(problem)
        accuracy = select(ladder.is_fallback(memory.rung), rows.tolerance_if_singular, THREE_DIGITS)
        # Polishing has nothing to fall back on, and must leave passes for its test. Most of a tall
        # system's rounding errors are outside the range of J, so its whole solve is a plateau.
        patience = (16 if problem.f.size > problem.x.size else 4) * Effort.begin(problem).patience
        thorough = accuracy, patience, np.int32(root.MOST_PASSES)
        forcing = select(turn.is_probe, problem.eps**0.5, effort.forcing)
        usual = forcing, effort.patience, np.int32(0)
        tolerance, patience, spare = select(self.polishes, thorough, usual)

        def face(gradient: Vector) -> Callable[[Vector], Vector]:
            assert problem.constraint is not None
            free = problem.constraint.free_directions(turn.point.x, gradient)
            return lambda v: select(self.polishes, v, free(v))

        most_iterations = select(wishes.evenly, patience, ladder.most_iterations(memory.rung))
        if may_hold(self.is_damped) and may_hold(is_held := problem.is_held(turn.point.x)):
            # The next projection changes which unknowns are free, so a long solve is wasted.
            is_held &= self.is_damped
            most_iterations = jnp.where(is_held, Effort.begin(problem).patience, most_iterations)
        task = Task(
            J,
            rows.b,
            scaling,
            tolerance,
            turn.passes_left - passes - spare - 1,
            patience,
            most_iterations=most_iterations,
            damping=memory.damping.value if may_hold(self.is_damped) else None,
            face=None if problem.constraint is None or _always(self.polishes) else face,
            is_doubted=(memory.stretch == 0) | self.polishes,
            otherwise=turn.last_step if self.is_matrix_free else None,
            knows_sizes=rows.are_small,
        )
        return task, passes

    def _will_do(
        self, ladder: Ladder, turn: Turn, memory: _Memory, answer: Answer, norm2: Array
    ) -> Any:
        """Whether a Krylov solve that has missed its tolerance still gives a step."""
        if memory.effort is None:
            return np.False_
        # On a brief rung, half of the digits that were asked for are no reason to climb.
        half = jnp.minimum(memory.effort.forcing, _ONE_DIGIT)
        is_close = answer.residual2 < select(ladder.is_brief(memory.rung), half, _USABLE)
        iterates = ladder.is_on(memory.rung, [k != ladder.factors for k in range(len(ladder))])
        return is_close & (norm2 < (_DRIFT * turn.extent) ** 2) & iterates & ~self.polishes

    def _status(self, problem: Problem, memory: _Memory, answer: Answer) -> Array:
        """RUNNING if the step promises to remove enough of the squared residual."""
        least: Any = 1e-4
        if may_hold(self.is_damped):
            least = jnp.where(memory.damping.value > 0, problem.eps, least)
        return first_status(
            (jnp.isnan(answer.residual2), Status.NONFINITE),
            (answer.residual2 < 1 - least, RUNNING),
            otherwise=_stall_status(problem, answer.slope),
        )


def _always(flag: Any) -> bool:
    return is_known(flag) and bool(flag)


def _stall_status(problem: Problem, slope: Any) -> Array:
    is_flat = slope <= problem.eps ** (1 / 3)
    return jnp.where(is_flat, jnp.int32(Status.STATIONARY), int(Status.STALLED))


def polisher_for(method: Method) -> Linearized:
    """The last row of a table, under the default rule."""
    if method.reads is Part.BATCH:  # the paper's methods are chosen for their small memory
        return Linearized(polishes=np.True_, is_matrix_free=True)
    return Linearized(polishes=np.True_, most_stretch=7.0)
