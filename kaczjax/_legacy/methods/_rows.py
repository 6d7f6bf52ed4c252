"""The single-row methods: x - alpha f_i / |grad F_i|^2 grad F_i.

F is a black box, so a step costs an evaluation and a vjp: of all rows, or with `data` of a batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp

from ..._linear.vector import Vector, ratio
from ..inputs.problem import Problem
from ._average import Average
from ._contract import Proposal, Turn
from ._kaczmarz import Kaczmarz, has_momentum
from ._selections import capped, cyclic, largest, sampled, uniform
from ._weights import Weighting


@dataclass(frozen=True, kw_only=True)
class Row(Kaczmarz):
    gains_from_many_rows = False

    alpha: float = 1.0

    @property
    def rows_vary(self) -> bool:
        return True

    @property
    def momentum(self) -> float:
        return 0.0

    def step(self, problem: Problem, turn: Turn, memory: None) -> Proposal:
        row = Average.of(problem, turn, self.rows(problem, turn), Weighting())
        beta = jnp.where(has_momentum(turn), self.momentum, 0)
        return self.move(problem, turn, row, self.alpha * ratio(row.f2, row.g2), beta, False)


class NK(Row):
    """Nonlinear Kaczmarz: the rows in turn, with relaxation `alpha`."""

    name = "nk"

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return cyclic(turn)


class NURK(Row):
    """A row drawn uniformly, with relaxation `alpha`."""

    name = "nurk"

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return uniform(problem, turn)


class NRK(Row):
    """A row drawn with probability f_i^2 / |f|^2, with relaxation `alpha`."""

    name = "nrk"

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return sampled(problem, turn)


class MRNK(Row):
    """The row of largest |f_i|, with relaxation `alpha`."""

    name = "mrnk"

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return largest(turn)

    @property
    def rows_vary(self) -> bool:
        return False


class NGRK(Row):
    """A row drawn by f_i^2 from `RBCNK`'s block. A reconstruction: the paper gives no set."""

    name = "ngrk"

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return sampled(problem, turn, among=capped(turn))


@dataclass(frozen=True, kw_only=True)
class NGRKm(Row):
    """`NGRK` plus the constant momentum beta (x_k - x_{k-1}). The paper gives no beta either."""

    name = "ngrkm"

    beta: float = 0.01

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        return sampled(problem, turn, among=capped(turn))

    @property
    def momentum(self) -> float:
        return self.beta
