"""What the paper's methods have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .._inputs.checks import as_count, as_scalar, check_count, check_number
from .._inputs.problem import Problem
from ._base import Method
from ._selections import Selection, greedy, trace_users_rule, users
from ._weights import read_weighting

_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "theta": ("in (0, 1]", lambda v: 0 < v <= 1),
    "alpha": ("positive and finite", lambda v: 0 < v < float("inf")),
    "beta": ("in [0, 1)", lambda v: 0 <= v < 1),
    "beta_max": ("at least 0", lambda v: v >= 0),
    "delta_tol": ("in [0, 1]", lambda v: 0 <= v <= 1),
    "inner_rtol": ("in [0, 1)", lambda v: 0 <= v < 1),
}


@dataclass(frozen=True, kw_only=True)
class Kaczmarz(Method):
    """A row selection and a step rule."""

    patience: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            optional = self.__dataclass_fields__[name].default is None
            if name in _RANGES and not (optional and value is None):
                check_number(name, value, *_RANGES[name])
        if self.patience is not None:
            check_count("patience", self.patience, least=1)

    def default_patience(self, problem: Problem) -> int:
        # Single rows need many sweeps.
        return 5000 + 200 * problem.f.size

    def bind(self, problem: Problem, args: tuple) -> Self:
        if problem.preconditioner is not None:
            raise ValueError(f'{self.name} cannot use a preconditioner. Use method="auto".')
        patience = self.default_patience(problem) if self.patience is None else self.patience
        numbers = {
            name: as_scalar(value, problem.x.dtype)
            for name, value in vars(self).items()
            if name in _RANGES and value is not None
        }
        return self._with(patience=as_count(patience), **numbers)


@dataclass(frozen=True, kw_only=True)
class Block(Kaczmarz):
    """A method whose block the user may choose."""

    select: Any = None

    def block(self, own: Selection) -> dict[str, Any]:
        """The rule's arguments for the method's `own` selection, or else the user's."""
        return {
            "selection": own if self.select is None else users(self.select),
            "selection_varies": self.select is not None,
            "stall_steps": self.patience,
        }

    def default_patience(self, problem: Problem) -> int:
        return 5000 + 10 * min(problem.f.size, 2000)

    def bind(self, problem: Problem, args: tuple) -> Self:
        bound = super().bind(problem, args)
        if self.select is None:
            return bound
        return bound._with(select=trace_users_rule(self.select, problem))


@dataclass(frozen=True, kw_only=True)
class Greedy(Block):
    """A method whose own block is the paper's greedy one."""

    theta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.select is not None and self.theta is not None:
            raise ValueError("theta has no effect with select, which replaces the greedy rule.")

    def greedy_block(self) -> dict[str, Any]:
        assert self.theta is not None
        return self.block(greedy(self.theta))

    def bind(self, problem: Problem, args: tuple) -> Self:
        theta = as_scalar(0.5 if self.theta is None else self.theta, problem.x.dtype)
        return super().bind(problem, args)._with(theta=theta)


@dataclass(frozen=True, kw_only=True)
class Averaged(Greedy):
    """A method that averages the projections onto the block's rows."""

    weights: Any = "paper"
    row_norms: Any = None

    always_needs_norms: ClassVar[bool] = False

    def passes_per_step(self) -> int:
        return 2 + self.weights.probes

    def averaged_block(self) -> dict[str, Any]:
        return self.greedy_block() | {"weighting": self.weights}

    def bind(self, problem: Problem, args: tuple) -> Self:
        weighting = read_weighting(
            problem, args, self.weights, self.row_norms, self.always_needs_norms
        )
        return super().bind(problem, args)._with(weights=weighting, row_norms=None)
