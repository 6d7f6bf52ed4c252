"""The block methods that project onto all of the block's rows at once: x - J_B^+ f_B."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp

from .._inputs.problem import Problem
from .._linear import krylov
from .._linear.vector import Vector, usable_unit
from .._transforms import select
from ._contract import Proposal, StepRecord, Turn
from ._kaczmarz import Block, Greedy, count
from ._selections import capped


@dataclass(frozen=True, kw_only=True)
class Projected(Block):
    inner_rtol: float = 1e-8

    def blank_memory(self, problem: Problem, zero: Vector) -> krylov.Krylov:
        return krylov.begin(problem.zero_residual(zero), zero, square=False)

    def least_passes(self, problem: Problem) -> int:
        return krylov.PASSES_PER_ITERATION

    def propose(self, problem: Problem, turn: Turn, memory: krylov.Krylov) -> Proposal:
        point, rows, unit = turn.point, self.rows(problem, turn), usable_unit(turn.merit)
        b = (point.f / -unit).masked(rows)
        before = select(turn.is_new, krylov.begin(b, point.x.zeros(), square=False), memory)
        solve = krylov.cgls(
            lambda v: (point.jvp(v) / unit).masked(rows),
            lambda u: point.vjp(u) / unit,
            b,
            before,
            jnp.maximum(self.inner_rtol, 8 * problem.eps),
            before.iterations + turn.passes_left // krylov.PASSES_PER_ITERATION,
            krylov.usual_patience(problem.x.size),
        )
        return Proposal(
            solve.solution,
            StepRecord(1, 0, count(rows), False),
            krylov.PASSES_PER_ITERATION * (solve.iterations - before.iterations),
            solve,
            ready=solve.done,
            status=self.status(problem, solve.first_gradient2 == 0, b @ b),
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
