"""The default method: a sequence of stages, each taking over when the one before stalls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from .. import _dense
from .._checks import check_count
from .._problem import Problem
from .._solution import Status
from .._state import BEGIN, RUNNING, State, StepRule
from .._vector import Vector, select
from . import _plan
from ._base import Method, static
from ._linear_solvers import Dense, MatrixFree
from ._newton import AllRows
from ._selections import greedy
from ._steps import AdaptiveMomentum


@dataclass(frozen=True, kw_only=True)
class _KaczmarzStage(AdaptiveMomentum):
    index: int

    def applies(self, problem: Problem, state: State) -> ArrayLike:
        return state.stage == self.index

    def patience(self, problem: Problem, state: State) -> tuple[ArrayLike, ArrayLike]:
        return _plan.GENERAL[self.index].gain, self.stall_steps


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Nearly undamped projections onto all rows; then damped ones, ABNKAm and restarts.

    Args:
        dense_limit: With at most this many unknowns the Jacobian is formed and factored. 0 keeps
            every solve matrix-free, as a preconditioner or a noise level does.

    >>> sol = kaczjax.solve(lambda x: x**3 + x - 5, 100_000)
    >>> f"{sol.x:.5f}", sol.stage_name
    ('1.51598', 'newton')
    """

    name = "auto"

    dense_limit: int = static(_dense.MOST_UNKNOWNS)

    def __post_init__(self) -> None:
        check_count("dense_limit", self.dense_limit)

    def _all_rows(self, problem: Problem) -> AllRows:
        small = _dense.is_small(problem.f.size, problem.x.size, self.dense_limit)
        dense = small and problem.preconditioner is None and problem.noise is None
        return AllRows(_stages(problem), Dense() if dense else MatrixFree())

    def rules(self, problem: Problem) -> tuple[StepRule, ...]:
        kaczmarz = (
            _KaczmarzStage(selection=greedy(0.5), stall_steps=stage.patience, index=index)
            for index, stage in enumerate(_stages(problem))
            if stage.kaczmarz
        )
        return (self._all_rows(problem), *kaczmarz)

    def initial_memory(self, problem: Problem, zero: Vector) -> Any:
        return self._all_rows(problem).initial_memory(problem, zero)

    def stage_names(self, problem: Problem) -> tuple[str, ...]:
        return tuple(stage.name for stage in _stages(problem))

    def recover(self, problem: Problem, state: State) -> State:
        plan = _stages(problem)
        failed = (state.status >= int(Status.STALLED)) & jnp.isfinite(state.best_norm)
        is_last = state.stage == len(plan) - 1
        following = jnp.minimum(state.stage + 1, len(plan) - 1)
        origin = _plan.lookup(plan, following, problem.x.dtype).origin
        # A push would cost a wide system its nearest root, so that gets one only if it is pinned.
        pushed = (origin == _plan.FROM_NEAR_BEST) & (
            (problem.f.size >= problem.x.size) | (state.steps == 0)
        )
        push = abs(state.best).map(lambda size: (size + 1) / 2) * state.best.noise(1)
        x = select(pushed, problem.project(state.best + push), state.best)

        flat = state.memory.slope <= problem.eps ** (1 / 3)
        verdict = jnp.where(flat, int(Status.STATIONARY), state.status)
        moving_on = failed & ~is_last
        return state._replace(
            x=select(moving_on, select(origin == _plan.FROM_START, problem.x0(), x), state.x),
            mark=jnp.where(moving_on, jnp.inf, state.mark),
            phase=jnp.where(moving_on, BEGIN, state.phase),
            stage=jnp.where(moving_on, following, state.stage),
            status=jnp.where(failed, jnp.where(is_last, verdict, RUNNING), state.status),
        )


def _stages(problem: Problem) -> tuple[_plan.Stage, ...]:
    if problem.noise is not None:
        return _plan.NOISY
    return tuple(stage for stage in _plan.GENERAL if not stage.kaczmarz or problem.has_vjp())
