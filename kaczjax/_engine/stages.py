"""Begin a run, and pass it on from one stage to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.constraints import Box, is_empty
from .._inputs.data import views
from .._inputs.data.table import Part
from .._inputs.problem import Problem
from .._linear.vector import Vector
from .._solution import Status
from .._transforms import bounded_jit, select
from ..methods._contract import NO_STEP, RUNNING, Origin, Stepper, first_status
from . import history
from .sampled.loop import turn_passes
from .setup import Setup
from .state import BEGIN, OVER, Place, State, at_start

_ALMOST = 1e-4


class Succession(NamedTuple):
    """The stages as arrays, for a traced index."""

    places: Place
    origins: Any
    wins_ties: Any
    are_guaranteed: Any

    @staticmethod
    def of(setup: Setup) -> Succession:
        stages = setup.stages
        places = [_place(setup, number) for number in range(len(stages))]
        return Succession(
            Place(*np.array(places, np.int32).T),
            np.array([stage.origin for stage in stages], np.int32),
            np.array([stage.wins_ties for stage in stages]),
            np.array([stage.method.is_guaranteed for stage in stages]),
        )


def _place(setup: Setup, number: int) -> Place:
    label, method, *_ = setup.stages[number]
    return Place(number, setup.labels.index(label), turn_passes(setup.problem, method))


@bounded_jit
def begin(setup: Setup) -> tuple[State, Any]:
    """The state, and the first stage's memory."""
    problem = setup.problem
    passes = problem.setup_passes + 1  # one is kept for the reported residual
    blank = history.blank(problem, setup.history)
    state = at_start(problem, problem.x0(), _place(setup, 0), passes, blank)
    if isinstance(problem.constraint, Box):  # traced bounds could not be checked earlier
        status = first_status(
            (is_empty(problem.constraint), Status.NONFINITE), otherwise=state.status
        )
        state = state._replace(status=status)
    return state, _memory_for(problem, setup.stages[0].method, state.step)


@bounded_jit
def blank_memory(problem: Problem, method: Stepper, state: State) -> Any:
    return _memory_for(problem, method, 0 * state.best.x)


def _memory_for(problem: Problem, method: Stepper, zero: Vector) -> Any:
    if problem.is_sampled and method.reads is not Part.ALL:
        problem = views.drawn(problem, method.reads, jnp.int32(0))
    return method.blank_memory(problem, zero)


@bounded_jit
def hand_over(problem: Problem, stages: Succession, state: State) -> State:
    """After a failure, start the next stage that has a chance, if there is one."""
    places, origins, wins_ties, are_guaranteed = (
        Place(*map(jnp.asarray, stages[0])),
        *map(jnp.asarray, stages[1:]),
    )
    goes_on = state.status == NO_STEP
    ahead = jnp.arange(len(origins), dtype=jnp.int32) - state.stage.number
    is_almost_root = state.best.norm <= _ALMOST * state.start_norm
    has_chance = (
        (ahead > 0)
        & ((origins != int(Origin.NO_STEP)) | (goes_on & (ahead == 1)))
        & ((origins != int(Origin.ALMOST_ROOT)) | is_almost_root)
        & ((jnp.isfinite(state.best.norm) & (state.phase != OVER)) | are_guaranteed)
    )
    number = jnp.argmax(has_chance)

    x = _origin(problem, state, origins[number])
    # Among equally good least-squares points, keep the one that Gauss-Newton steps found. Margins
    # add up while the best point stays, so a winner's must outweigh the losers' before it.
    margin = jnp.where(goes_on, 0, jnp.where(wins_ties[number], 1.0, -0.25)) * problem.eps**0.5
    best, merit = state.best, state.best.merit * (1 + margin.astype(x.dtype))
    later = state._replace(
        here=state.here._replace(x=x),
        best=best._replace(**{"norm" if best.weighted_norm is None else "weighted_norm": merit}),
        step_norm2=0 * x.max_abs(),
        shortenings=jnp.int32(0),
        # After a stage that ran off, every later step would look like rounding.
        extent=1 + x.norm(),
        mark=jnp.where(goes_on, state.mark, jnp.inf),
        first_step=state.steps,
        phase=jnp.int32(BEGIN),
        status=jnp.int32(RUNNING),
        stage=Place(*(column[number] for column in places)),
    )
    ended = state._replace(status=jnp.where(goes_on, int(Status.STALLED), state.status))
    return select(has_chance.any(), later, ended)


def _origin(problem: Problem, state: State, origin: Array) -> Any:
    best = state.best.x
    # A push would cost a wide system its nearest root, so that gets one only if it is pinned.
    is_pushed = (origin == int(Origin.NEAR_BEST)) & (
        (problem.f.size >= problem.x.size) | (state.steps == 0)
    )
    # A constant seed would let XLA draw these early, and hold them all through the run.
    push = abs(best).map(lambda size: (size + 1) / 2) * best.noise(state.has_failed)
    x = select(is_pushed, problem.project(best + push), best)
    x = select(origin == int(Origin.NO_STEP), state.here.x, x)
    return select(origin == int(Origin.X0), problem.x0(), x)
