"""The single-row methods: x - alpha f_i / |grad F_i|^2 grad F_i.

F is a black box, so a step costs a whole evaluation and a whole vjp.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._inputs.problem import Problem
from ._contract import StepRule
from ._kaczmarz import Kaczmarz
from ._selections import Selection, capped, cyclic, largest, sampled, uniform
from ._steps import Extrapolated


@dataclass(frozen=True, kw_only=True)
class Row(Kaczmarz):
    alpha: float = 1.0

    def row_step(self, selection: Selection, varies: bool = True, beta: float = 0.0) -> StepRule:
        assert self.patience is not None
        return Extrapolated(
            selection=selection,
            selection_varies=varies,
            stall_steps=self.patience,
            alpha=self.alpha,
            beta=beta,
        )


class NK(Row):
    """Nonlinear Kaczmarz: the rows in turn, with relaxation `alpha`."""

    name = "nk"

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(cyclic)


class NURK(Row):
    """A row drawn uniformly, with relaxation `alpha`."""

    name = "nurk"

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(uniform)


class NRK(Row):
    """A row drawn with probability f_i^2 / |f|^2, with relaxation `alpha`."""

    name = "nrk"

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(sampled())


class MRNK(Row):
    """The row of largest |f_i|, with relaxation `alpha`."""

    name = "mrnk"

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(largest, varies=False)


class NGRK(Row):
    """A row drawn by f_i^2 from `RBCNK`'s block. A reconstruction: the paper gives no set."""

    name = "ngrk"

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(sampled(among=capped))


@dataclass(frozen=True, kw_only=True)
class NGRKm(Row):
    """`NGRK` plus the constant momentum beta (x_k - x_{k-1}). The paper gives no beta either."""

    name = "ngrkm"

    beta: float = 0.01

    def rule(self, problem: Problem) -> StepRule:
        return self.row_step(sampled(among=capped), beta=self.beta)
