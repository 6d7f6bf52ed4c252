"""The block methods that project onto all of the block's rows at once: x - J_B^+ f_B."""

from __future__ import annotations

from dataclasses import dataclass

from .._inputs.problem import Problem
from .._linear import krylov
from .._linear.vector import Vector
from ._contract import StepRule
from ._kaczmarz import Block, Greedy
from ._selections import capped
from ._steps import BlockProjection


@dataclass(frozen=True, kw_only=True)
class Projected(Block):
    inner_rtol: float = 1e-8

    def initial_memory(self, problem: Problem, zero: Vector) -> krylov.Krylov:
        return krylov.begin(problem.zero_residual(zero), zero, square=False)


@dataclass(frozen=True, kw_only=True)
class MRBNK(Projected, Greedy):
    """Maximum-residual block nonlinear Kaczmarz: project onto {i : f_i^2 >= theta max f^2}.

    `inner_rtol` is the relative residual at which the projection's CGLS stops. `theta`, `select`
    and `patience` are as in `ABNKAm`.
    """

    name = "mrbnk"

    def rule(self, problem: Problem) -> StepRule:
        return BlockProjection(**self.greedy_block(), inner_rtol=self.inner_rtol)


@dataclass(frozen=True, kw_only=True)
class RBCNK(Projected):
    """Residual-based block capped nonlinear Kaczmarz: `MRBNK` without a theta.

    It projects onto {i : f_i^2 >= (max f^2 + mean f^2) / 2}.
    """

    name = "rb-cnk"

    def rule(self, problem: Problem) -> StepRule:
        return BlockProjection(**self.block(capped), inner_rtol=self.inner_rtol)
