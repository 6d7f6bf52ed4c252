"""The default method: a sequence of stages, each taking over when the one before stalls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._inputs.checks import check_count
from .._inputs.problem import Problem
from .._linear import dense
from .._linear.vector import Vector
from .._solution import Status
from .._transforms import select, when
from . import _plan
from ._base import Method, static
from ._contract import BEGIN, OVER, RUNNING, Proposal, State, StepRecord, Turn
from ._linear_solvers import Dense, MatrixFree
from ._newton import AllRows
from ._selections import greedy
from ._steps import AdaptiveMomentum


class _AllRowsOrABNKAm(AllRows):
    """One rule for all stages, so that the loop is compiled once."""

    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        chosen = turn.wanted & self.stage(state).kaczmarz
        others = turn._replace(
            wanted=turn.wanted & ~chosen, passes_left=jnp.where(chosen, 0, turn.passes_left)
        )
        proposal = super().propose(problem, state, others)

        def abnkam(other: Proposal, needed: Array) -> Proposal:
            # Always 0.5. Depending on `needed` keeps XLA from hoisting the step; see `when`.
            theta = jnp.where(needed, 0.5, 1).astype(turn.merit.dtype)
            rule = AdaptiveMomentum(selection=greedy(theta), stall_steps=0)
            own = rule.propose(problem, state, turn)
            return _typed(own._replace(passes=own.passes + other.passes), turn)

        return when(chosen, abnkam, _typed(proposal, turn))._replace(memory=proposal.memory)


def _typed(proposal: Proposal, turn: Turn) -> Proposal:
    """The proposal without its memory, in types that do not depend on who made it."""
    step, record, passes, _, ready, status = proposal
    record = StepRecord(*(jnp.asarray(value).astype(turn.merit.dtype) for value in record))
    return Proposal(step, record, jnp.int32(passes), None, jnp.bool_(ready), jnp.int32(status))


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Nearly undamped projections onto all rows; then damped ones, ABNKAm and restarts.

    Args:
        dense_limit: With at most this many unknowns the Jacobian is formed and factored. 0 keeps
            every solve matrix-free, derivatives included. A preconditioner or a noise level does
            that for the steps.

    >>> sol = kaczjax.solve(lambda x: x**3 + x - 5, 100_000)
    >>> f"{sol.x:.5f}", sol.stage_name
    ('1.51598', 'newton')
    """

    name = "auto"

    dense_limit: int = static(dense.MOST_UNKNOWNS)

    def __post_init__(self) -> None:
        check_count("dense_limit", self.dense_limit)

    def adapt(self, problem: Problem) -> Problem:
        return replace(problem, dense_limit=self.dense_limit)

    def rule(self, problem: Problem) -> AllRows:
        is_dense = problem.is_small and problem.noise is None
        plan = _stages(problem)
        kind = _AllRowsOrABNKAm if any(stage.kaczmarz for stage in plan) else AllRows
        return kind(plan, Dense() if is_dense else MatrixFree())

    def initial_memory(self, problem: Problem, zero: Vector) -> Any:
        return self.rule(problem).initial_memory(problem, zero)

    def stage_names(self, problem: Problem) -> tuple[str, ...]:
        return tuple(stage.name for stage in _stages(problem))

    def recover(self, problem: Problem, state: State) -> State:
        plan = _stages(problem)
        failed = (state.status >= int(Status.STALLED)) & jnp.isfinite(state.best_norm)
        failed &= state.phase != OVER
        is_last = state.stage == len(plan) - 1
        following = jnp.minimum(state.stage + 1, len(plan) - 1)
        skipped = _plan.lookup(plan, following, problem.x.dtype).needs_drop & (
            state.best_norm > _plan.DROP * state.start_norm
        )
        following += skipped.astype(jnp.int32)
        stage = _plan.lookup(plan, following, problem.x.dtype)
        origin = stage.origin
        # A push would cost a wide system its nearest root, so that gets one only if it is pinned.
        pushed = (origin == _plan.FROM_NEAR_BEST) & (
            (problem.f.size >= problem.x.size) | (state.steps == 0)
        )
        # A constant seed would let XLA draw these early, and hold them all through the run.
        push = abs(state.best).map(lambda size: (size + 1) / 2) * state.best.noise(failed)
        x = select(pushed, problem.project(state.best + push), state.best)
        x = select(origin == _plan.FROM_START, problem.x0(), x)

        flat = state.memory.slope <= problem.eps ** (1 / 3)
        verdict = jnp.where(flat, int(Status.STATIONARY), state.status)
        moving_on = failed & ~is_last
        # Among equally good least-squares points, keep the one that Gauss-Newton steps found.
        margin = jnp.where(stage.wins_ties, 1.0, -1.0) * problem.eps**0.5
        return state._replace(
            best_merit=state.best_merit * (1 + jnp.where(moving_on, margin, 0)),
            x=select(moving_on, x, state.x),
            # After a stage that ran off, every later step would look like rounding.
            extent=jnp.where(moving_on, 1 + x.norm(), state.extent),
            mark=jnp.where(moving_on, jnp.inf, state.mark),
            phase=jnp.where(moving_on, BEGIN, state.phase),
            stage=jnp.where(moving_on, following, state.stage),
            status=jnp.where(failed, jnp.where(is_last, verdict, RUNNING), state.status),
        )


def _stages(problem: Problem) -> tuple[_plan.Stage, ...]:
    if problem.noise is not None:
        return _plan.NOISY
    return tuple(stage for stage in _plan.GENERAL if not stage.kaczmarz or problem.has_vjp())
