"""The block methods that project onto all of the block's rows at once: x - J_B^+ f_B."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._linear.maps import LinearMap, Scaling
from ..._linear.vector import Vector, usable_unit
from ..inputs.problem import Problem
from ..linear.solvers.interface import Task
from ..linear.solvers.krylov import CGLS, usual_patience
from ._contract import Proposal, StepRecord, Turn
from ._kaczmarz import Block, Greedy, count
from ._selections import capped


@dataclass(frozen=True, kw_only=True)
class Projected(Block):
    inner_rtol: float = 1e-8

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> Any:
        return CGLS().init(zero, problem.zero_residual(zero), may_pause)

    def least_passes(self, problem: Problem) -> int:
        return CGLS().least_passes()

    def step(self, problem: Problem, turn: Turn, memory: Any) -> Proposal:
        point, rows, unit = turn.point, self.rows(problem, turn), usable_unit(turn.merit)
        block = LinearMap(lambda v: point.jvp(v).masked(rows), point.vjp, point.x, point.f)
        b = -1.0 * point.f.masked(rows)
        tolerance = jnp.maximum(self.inner_rtol, 8 * problem.eps)
        patience = usual_patience(problem.x.size)
        task = Task(block, b, Scaling(1 / unit, 1.0), tolerance, turn.passes_left, patience)
        answer, memory = CGLS().advance(task, turn.passes_left > 0, memory, ~turn.is_new)
        return Proposal(
            answer.solution,
            StepRecord(1, 0, count(rows), False),
            answer.passes,
            memory,
            ready=answer.is_done,
            status=self.status(problem, answer.slope == 0, (b / unit) @ (b / unit)),
        )


@dataclass(frozen=True, kw_only=True)
class MRBNK(Projected, Greedy):
    """Maximum-residual block nonlinear Kaczmarz: project onto {i : f_i^2 >= theta max f^2}.

    `inner_rtol` is the relative residual at which the projection's CGLS stops. `theta`, `select`
    and `patience` are as in `ABNKAm`.
    """

    name = "mrbnk"


@dataclass(frozen=True, kw_only=True)
class RBCNK(Projected):
    """Residual-based block capped nonlinear Kaczmarz: `MRBNK` without a theta.

    It projects onto {i : f_i^2 >= (max f^2 + mean f^2) / 2}.
    """

    name = "rb-cnk"

    def own_rows(self, problem: Problem, turn: Turn) -> Vector:
        return capped(turn)
