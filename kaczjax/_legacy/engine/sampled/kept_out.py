"""With noise_level="auto": end the steps when rows that they never read stop improving.

This is early stopping by validation. Each look at those rows comes after √2 times as many steps as
the last. So a gain counts by the work so far, and slow steps towards a root do not look like noise.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._control import not_before, when
from ...._linear.vector import Vector
from ...._solution import History, Status
from ...._transforms import select
from ...inputs.data import views
from ...inputs.data.split import Split, kept_count
from ...inputs.data.table import Part
from ...inputs.problem import Problem
from ...methods._contract import RUNNING
from ...methods._noisy_rows import Averaging, Mean, without_wild_rows
from ..plan import over_part, per_pass
from ..setup import Limits
from ..state import BEGIN, TRY, Looks, State
from . import plateau
from .tangent import Tangent, table_of

_NOISE = int(Status.NOISE_LEVEL_REACHED)
_GAIN = 0.04  # a look that shows less is slow, and halves the steps
_MANY_KEPT = 256  # rows kept out, of which one slow look is evidence enough; fewer need two
_SADDLE_LOOKS = 6  # slow ones in a row, that end a run which is still near its start
_LONG = 8  # times the cost of a Gauss-Newton step; a run this long can afford one at each look
_FEWEST_STEPS = 16  # between looks
_WILD = 1.5  # the error on all rows, over that of the usual ones
_VERY_WILD = 2  # the same on the way, where slow rows stand out for a while
_BETTER = 1.2  # by which leaving rows out must lower the error of the usual ones


def split_of(problem: Problem) -> Split:
    assert problem.table is not None
    return Split.of(
        problem.key_at(jnp.int32(0)), problem.table.count, problem.table.size(Part.BATCH)
    )


def on_entry(state: State, wanted: Any) -> Looks:
    """They begin anew with a stage, and after a check that has pinned rows."""
    assert state.sampling is not None and state.sampling.looks is not None
    looks = state.sampling.looks
    fresh = Looks.at(state.here.x, state.steps)._replace(rival=looks.rival)
    again = fresh._replace(start=looks.start, usual=looks.usual, saw_wild_rows=looks.saw_wild_rows)
    fresh = select(state.steps > state.first_step, again, fresh)
    return select(wanted & (state.phase == BEGIN), fresh, looks)


def on_exit(
    problem: Problem,
    method: Averaging,
    before: State,
    state: State,
    looks: Looks,
    limits: Limits,
    wanted: Any,
) -> State:
    """Look if that is due, and offer the mean as the point to check."""

    def look(looks: Looks, needed: Array) -> Looks:
        return _look(not_before(needed, problem)[1], method, looks, state.steps)

    is_due = wanted & (state.status == RUNNING) & (state.phase != BEGIN)
    is_due &= state.steps >= looks.next_step
    looks = when(is_due, look, looks)
    is_due = _may_be_plateau(problem, looks, state.steps, is_due)
    state, looks = _off_a_plateau(problem, method, state, looks, limits, is_due)
    assert state.sampling is not None
    is_over = wanted & (looks.outcome != RUNNING)
    x = select(is_over, looks.best, problem.project(looks.mean.x))
    candidate = state.sampling.candidate
    x = select(wanted & (state.status == RUNNING), x, candidate.x)
    return state._replace(
        status=jnp.where(is_over, looks.outcome, state.status),
        sampling=state.sampling._replace(candidate=candidate._replace(x=x), looks=looks),
        history=_recorded(state.history, before, state.steps, looks),
    )


def _may_be_plateau(problem: Problem, looks: Looks, steps: Array, has_looked: Array) -> Array:
    has_ended = has_looked & (looks.outcome != RUNNING)
    long = _LONG if plateau.is_affordable(problem) else _LONG**2
    cost = plateau.cheap_rows(problem) // table_of(problem).size(Part.BATCH)
    return has_ended | (has_looked & ((steps - looks.first_step) // long >= cost))


def _off_a_plateau(
    problem: Problem, method: Averaging, state: State, looks: Looks, limits: Limits, is_due: Any
) -> tuple[State, Looks]:
    """Where Gauss-Newton steps still gain, the run goes on from their point."""

    def error_at(x: Vector) -> Array:
        return _errors(problem, method, x)[0]

    per = per_pass(problem, Part.BATCH)
    budget = over_part(limits.passes - 1 - state.passes, per)
    begins = is_due & (budget >= plateau.setup_passes(problem))
    key, claims_noise = problem.key_at(state.steps), looks.outcome == _NOISE
    tangent, passes = Tangent.of(problem, split_of(problem), key, method.trims, looks.best, begins)
    first = plateau.Descent(looks.best, looks.least, passes, claims_noise, np.False_, ~begins)
    floor, steps = (1 - _GAIN) * looks.least, state.steps - looks.first_step
    last = plateau.descend(tangent, first, error_at, floor, steps, budget)
    has_left = last.error < floor
    step = last.x - state.here.x
    leap = state._replace(step=step, length=1, step_norm2=step @ step, shortenings=0, phase=TRY)
    mean = looks.mean._replace(x=last.x, count=0)
    onward = looks._replace(mean=mean, best=last.x, least=last.error, slow=0)
    state, looks = select(has_left, (leap, onward), (state, looks))
    outcome = jnp.where(last.needs_proof, int(Status.STALLED), looks.outcome)
    outcome = jnp.where(begins & last.is_over & ~has_left, outcome, RUNNING)
    return (
        state._replace(passes=state.passes - (-last.passes // per)),
        looks._replace(outcome=jnp.where(is_due, outcome, looks.outcome)),
    )


def _look(problem: Problem, method: Averaging, last: Looks, steps: Array) -> Looks:
    x, taken = problem.project(last.mean.x), steps - last.first_step
    error, whole, usual = _errors(problem, method, x)
    start = jnp.where(last.start == 0, error, last.start)
    # The first look sets no mark, since rows that have just been pinned will upset the others.
    least = jnp.where(taken > 0, jnp.fmin(error, last.least), jnp.inf)
    is_slow = ~(error < (1 - _GAIN) * last.least)
    slow = jnp.where(is_slow, last.slow + 1, 0)
    # A later mean is of more steps, so it wins unless it is clearly worse.
    is_best = error <= (1 + _GAIN / 2) * least

    # A plateau near the start may be a saddle, which takes a while to leave. Wild rows explain one.
    is_floor = (least < start / 2) | (error > _WILD * usual)
    steps_to_read = per_pass(problem, Part.BATCH)
    assert problem.table is not None
    enough = jnp.where(is_floor, 1 + (kept_count(problem.table.count) < _MANY_KEPT), _SADDLE_LOOKS)
    is_over = (slow >= enough) & (last.mean.count >= steps_to_read)
    has_improved = (least < (1 - _GAIN) * start) & (error < start)
    outcome = jnp.where(has_improved, _NOISE, int(Status.STALLED))

    wait = ((math.sqrt(2) - 1) * taken.astype(np.float32)).astype(np.int32)
    wait = jnp.maximum(wait, jnp.maximum(steps_to_read // 2 - taken, _FEWEST_STEPS))
    # Iterates from before the gains slowed would only hold the mean back.
    count, relaxation = jnp.where(slow > 1, last.mean.count, 0), last.mean.relaxation
    return Looks(
        mean=Mean(last.mean.x, count, select(is_slow & is_floor, relaxation / 2, relaxation)),
        best=select(is_best, x, last.best),
        start=start,
        latest=error,
        least=least,
        usual=jnp.fmin(usual, last.usual),
        slow=slow,
        first_step=last.first_step,
        next_step=steps + wait,
        outcome=jnp.where(is_over, outcome, RUNNING).astype(np.int32),
        trims=jnp.asarray(method.trims),
        saw_wild_rows=last.saw_wild_rows | (whole > _VERY_WILD * usual),
        rival=last.rival,
    )


def _errors(problem: Problem, method: Averaging, x: Vector) -> tuple[Array, Array, Array]:
    """Norms of the rows kept out, as if they were all: those that count, all, and the usual."""
    batches = split_of(problem).kept_in_batches()
    f = lax.map(lambda rows: views.on_rows(problem, Part.BATCH, rows).weighted(x), batches)
    scale = (problem.f.size / f.size) ** 0.5
    whole, usual = scale * f.norm(), scale * without_wild_rows(f).norm()
    return jnp.where(method.trims, usual, whole), whole, usual


class Verdict(NamedTuple):
    is_noise: Array  # so the run ends
    is_answer: Array  # the point is to be the best one
    yields: Array  # to the answer of the stage before
    has_wild_rows: Array
    looks: Looks


def verdict(looks: Looks, has_ended: Array, merit: Array, lowest: Array) -> Verdict:
    """On the best mean, whose norm on all rows is `merit`. Earlier points reached `lowest`.

    Wild rows that have had their say either hold most of the residual, or have been fitted at the
    cost of the others. Only a run without them can tell the latter from rows that are just rare.
    """
    has_ended &= looks.outcome != RUNNING
    has_wild_rows = has_ended & ~looks.trims & (merit > _WILD * looks.usual)
    is_good = has_ended & (looks.outcome == _NOISE) & ~has_wild_rows
    is_good &= jnp.isfinite(merit)
    is_doubted = is_good & ~looks.trims & looks.saw_wild_rows
    to_beat = jnp.where(looks.trims, jnp.minimum(looks.rival, lowest), looks.rival)
    wins = is_good & (_BETTER * looks.least <= to_beat)
    yields = has_ended & ~wins & jnp.isfinite(looks.rival)
    later = looks._replace(
        rival=jnp.where(is_doubted, looks.usual, looks.rival),
        least=jnp.where(yields, looks.rival, looks.least),
    )
    return Verdict(yields | (wins & ~is_doubted), wins, yields, has_wild_rows, later)


def _recorded(history: History | None, before: State, steps: Array, looks: Looks) -> Any:
    """With the latest error on the rows kept out, in place of the batches' estimates."""
    if history is None:
        return None
    assert before.sampling is not None and before.sampling.looks is not None
    index = jnp.arange(len(history.residual_norm), dtype=np.int32)
    errors = jnp.where(index < steps, before.sampling.looks.latest, looks.latest)
    is_new = (before.steps < index) & (index <= steps)
    return history._replace(residual_norm=jnp.where(is_new, errors, history.residual_norm))
