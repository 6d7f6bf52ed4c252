"""The method of Levenberg and Marquardt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.problem import Problem
from .._linear import steps
from .._linear.vector import Vector, ratio
from ._all_rows import AllRows, Search, allowed_steps, forms_jacobian, stall_status, status_of
from ._contract import Patience, Proposal, StepRecord, Turn


class _Memory(NamedTuple):
    search: Search
    damping: Array
    predicted2: Array  # the squared share of the residual that the last step was to leave
    slope: Array  # |J^T f| / (|J| |f|) at that step


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(AllRows):
    """Damped least-squares steps: minimise |f + J d|^2 + mu |d|^2.

    mu is the damping times |J^T f|^2 / |f|^2, so the damping has no units. It falls while steps
    gain what they promise, and rises when they do not.

    Args:
        damping: At the start. 0 stays 0, and gives the Gauss-Newton method.
        max_growth: A step is halved until the residual is at most this many times its lowest.
        balance: Measure d in units that give the columns of J equal sizes. This applies if J
            is formed, and is not wide.
        patience: The steps without progress after which the run has stalled.
        min_gain: The share by which the residual must fall, to count as progress.
        linear_solver: As in `Auto`, but never "sparse".
        dense_limit: As in `Auto`.

    >>> sol = kaczjax.solve(lambda x: (x - 8, x**2 - 64), 1.0, "levenberg-marquardt")
    >>> float(sol.x.round(4))
    8.0
    """

    name = "levenberg-marquardt"

    damping: float = 1.0
    max_growth: float = 1.0
    balance: bool = False
    patience: int = 25
    min_gain: float = 0.01

    def solver(self, problem: Problem) -> steps.StepSolver:
        return steps.Svd(self.balance != 0) if forms_jacobian(problem) else steps.CGLS()

    def blank_memory(self, problem: Problem, zero: Vector) -> _Memory:
        return _Memory(self.blank_search(problem, zero), *[jnp.ones((), zero.dtype)] * 3)

    def propose(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        damping = jnp.where(turn.is_new, _adapted(memory, turn), memory.damping)
        damping = jnp.where(turn.is_first, self.damping, damping)
        answer, search = self.project(problem, turn, memory.search, damping)
        is_answered = answer.ready & (turn.passes_left > 0)
        predicted2 = jnp.where(is_answered, answer.residual2, memory.predicted2)
        slope = jnp.where(is_answered, answer.slope, jnp.where(turn.is_first, 1, memory.slope))
        return Proposal(
            answer.step,
            StepRecord(1, 0, problem.f.size, False),
            answer.passes,
            _Memory(search, damping, predicted2, slope),
            answer.ready,
            status_of(problem, answer, jnp.where(damping > 0, problem.eps, 1e-4)),
        )

    def accepts(self, problem: Problem, merit: Array, is_first: Array, memory: _Memory) -> Array:
        # A step that promised much must show some gain, or it may have leapt onto a plateau.
        margin = jnp.where(memory.predicted2 < 1 - problem.eps**0.5, -1, 4) * problem.eps
        ceiling = self.max_growth * (1 + margin) * memory.search.lowest
        return jnp.isfinite(merit) & (is_first | (merit <= ceiling))

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        allowed = allowed_steps(problem, memory.search, self.patience)
        return Patience(self.min_gain, allowed, stall_status(problem, memory.slope))


def _adapted(memory: _Memory, turn: Turn) -> Array:
    agreement = ratio(1 - (turn.merit / turn.last_merit) ** 2, 1 - memory.predicted2)
    change = jnp.where(agreement > 0.75, 0.2, jnp.where(agreement > 0.25, 1, 2))
    halvings = turn.shortenings.astype(agreement.dtype)
    change = jnp.where(halvings > 0, jnp.exp2(1 + halvings), change)
    return jnp.where(memory.damping > 0, jnp.clip(memory.damping * change, 1e-12, 1e12), 0)
