"""The block methods that project onto all of the block's rows at once: x - J_B^+ f_B."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from .._inputs.system import System
from .._linear.maps import LinearMap, Scaling
from .._linear.solvers.interface import Task
from .._linear.solvers.krylov import CGLS, PASSES_PER_ITERATION, iteration_limit, usual_patience
from .._linear.vector import Vector, usable_unit
from ._contract import Iterate, Record, Step
from ._kaczmarz import Block, Greedy, count
from ._selections import capped


@dataclass(frozen=True, kw_only=True)
class Projected(Block):
    inner_rtol: float = 1e-8

    def step(self, system: System, at: Iterate, memory: Any) -> Step:
        point, rows, unit = at.point, self.rows(system, at), usable_unit(at.merit)
        block = LinearMap(lambda v: point.jvp(v).masked(rows), point.vjp, point.x, point.f)
        b = -1.0 * point.f.masked(rows)
        tolerance = jnp.maximum(self.inner_rtol, 8 * system.eps)
        limit, patience = (
            iteration_limit(point.x.size, at.passes_left),
            usual_patience(point.x.size),
        )
        task = Task(block, b, Scaling(1 / unit, 1.0), tolerance, limit, patience)
        answer, _ = CGLS().solve(task, at.is_wanted, None)
        return Step(
            answer.solution,
            Record(1, 0, count(rows), False),
            answer.passes,
            status=self.status(answer.slope == 0, (b / unit) @ (b / unit)),
            is_ready=answer.is_solved | (answer.passes + PASSES_PER_ITERATION <= at.passes_left),
            is_finite=~jnp.isnan(answer.residual2),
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

    def own_rows(self, system: System, at: Iterate) -> Vector:
        return capped(at)
