"""The parts of a run. For each stage: search, refine, and hand over to the next if that fails."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import not_before
from .._inputs.constraints import Box, is_empty
from .._linear.vector import Vector
from .._solution import Status
from .._stopping.targets import ACCEPTABLE
from .._transforms import lookup, select
from ..methods._contract import CLOSE, RUNNING, Linear, Origin, Stepper
from ..methods._linearized import CORRECTOR
from . import history
from .refine import at_best_point, refine
from .search import search
from .setup import Limits, Setup
from .state import Review, Search, State


def begin(setup: Setup) -> State:
    system, x = setup.system, setup.system.x0()
    first, infinite = Search.begin(system, x), np.asarray(np.inf, x.dtype)
    is_invalid = ~jnp.isfinite(first.extent)
    if isinstance(system.constraint, Box):  # traced bounds could not be checked earlier
        is_invalid |= is_empty(system.constraint)
    solver = np.int32(setup.stages[0].method.first_solver(system))
    return State(
        x=x,
        step=x,  # any vector will do
        best=x,
        least=infinite,
        norm=infinite,
        start_norm=infinite,
        status=jnp.where(is_invalid, np.int32(Status.NONFINITE), RUNNING),
        has_ended=is_invalid,
        steps=np.int32(0),
        passes=np.int32(system.setup_passes + 1),  # one is kept for the reported residual
        stage=np.int32(0),
        linear=Linear.begin(system, solver),
        search=first,
        review=Review.begin(system) if setup.request.tolerances is None else None,
        history=history.blank(setup.history, x.dtype, setup.known_root is not None),
    )


def run_search(
    setup: Setup, loop: int, state: State, kept: Any, pause: Limits
) -> tuple[State, Any]:
    """Search with this loop if the stage is one of its own, until that ends or pauses.

    `kept` is the method's memory. If it is None, that dies with the loop and frees its space. With
    only one solver compiled, the stage must be the first, and the loop ends when that solver fails.
    """
    only, corrects = setup.system.only_solver, loop == setup.corrector_loop

    def number(state: State) -> Any:
        return (
            jnp.where(state.is_refining, len(setup.stages), state.stage)
            if corrects
            else state.stage
        )

    wanted: Any = np.True_
    if len(set(setup.loops)) > 1 and only is None:
        wanted = lookup(np.array(setup.loops, np.int32), state.stage) == loop
    if loop:
        wanted, request = not_before(wanted, setup.request)
        setup = replace(setup, request=request)

    def method_at(state: State) -> Stepper:
        return setup.method_in(loop, number(state), None if only is None else 0)

    def is_wanted(state: State) -> Any:
        if only is None:
            return wanted | state.is_refining if corrects else wanted
        solvers = CORRECTOR.solvers(setup.system)
        return solvers.holds(state.solver_in_use, lambda own: own.solver == solvers[only].solver)

    memory = new_memory(setup, loop, state)
    if kept is not None:
        is_new_stage = wanted & state.search.is_first & jnp.isinf(state.search.merit)
        memory = select(is_new_stage, memory, kept.unpack())
    state, memory = search(setup, method_at, state, memory, pause, is_wanted, corrects)
    return state, kept and kept.holding(memory)


def new_memory(setup: Setup, loop: int, state: State) -> Any:
    return setup.method_in(loop, state.stage).init(setup.system, 0 * state.x)


def conclude(setup: Setup, state: State, pause: Limits) -> State:
    """What follows a search that has stopped. It changes no other state."""
    if state.review is not None:
        has_time = state.passes < jnp.minimum(setup.limits.passes, pause.passes)
        state = refine(setup, at_best_point(state), state.is_refining & has_time)
    return hand_over(setup, state)


def hand_over(setup: Setup, state: State) -> State:
    """After a stage has failed, start the next one that has a chance, or else end the run."""
    stages, system = setup.stages, setup.system
    has_failed = state.has_stopped & ~state.is_refining
    status = jnp.where(has_failed & (state.status == CLOSE), int(Status.STALLED), state.status)
    ended = state._replace(status=status, has_ended=state.has_ended | has_failed)
    if len(stages) == 1:
        return ended

    # The first later stage; but without a finite point, only one that needs none.
    is_lost, number = ~jnp.isfinite(state.least), jnp.int32(0)
    for k, stage in reversed(list(enumerate(stages))):
        number = jnp.where((state.stage < k) & (~is_lost | stage.method.is_guaranteed), k, number)
    has_chance = number > 0
    if system.is_iteration:  # another method could leave the limit that it is creeping towards
        has_chance &= (state.stage > 0) | ~(state.norm <= ACCEPTABLE * state.start_norm)
    table = [(stage.origin, stage.method.first_solver(system), stage.wins_ties) for stage in stages]
    origin, solver, wins_ties = (lookup(column, number) for column in np.array(table, np.int32).T)
    x = _starting_point(setup, state, origin)
    # Among equally good least-squares points, keep the one that Gauss-Newton steps found. Margins
    # add up while the best point stays, so a winner's must outweigh the losers' before it.
    margin = jnp.where(wins_ties > 0, 1, -0.25).astype(x.dtype) * system.eps**0.5
    started = ended._replace(
        x=x,
        least=(1 + margin) * state.least,
        status=np.int32(RUNNING),
        has_ended=np.False_,
        stage=number,
        linear=state.linear._replace(index=solver),
        search=Search.begin(system, x),
        review=state.review and Review.begin(system)._replace(is_open=np.False_),
    )
    return select(has_failed & has_chance, started, ended)


def _starting_point(setup: Setup, state: State, origin: Array) -> Vector:
    system, x = setup.system, state.best
    if any(stage.origin is Origin.NEAR_BEST for stage in setup.stages):
        # A push would cost a wide system its nearest root, so that gets one only if it is pinned.
        may_push = (system.f.size >= system.x.size) | (state.steps == 0)
        # A constant seed would let XLA draw these early, and hold them all through the run.
        push = abs(x).map(lambda size: (size + 1) / 2) * x.noise(state.stage + 1)
        x = select((origin == Origin.NEAR_BEST.value) & may_push, system.project(x + push), x)
    return select(origin == Origin.X0.value, system.x0(), x)
