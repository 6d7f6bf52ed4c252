"""The options of the methods that may form or factor a Jacobian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from .._inputs.linear_solver import with_linear_solver
from .._inputs.system import System
from .._linear.sizes import MOST_UNKNOWNS
from .._transforms import static
from ._contract import Method


@dataclass(frozen=True, kw_only=True)
class Factoring(Method):
    linear_solver: str = static("auto")
    dense_limit: int = static(MOST_UNKNOWNS)

    uses_sparse_factors: ClassVar[bool] = True

    def adapt(self, system: System) -> System:
        choice, limit = self.linear_solver, self.dense_limit
        return with_linear_solver(system, choice, limit, self.uses_sparse_factors)
