"""What the paper's methods have in common."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._inputs.system import System
from .._linear.vector import Vector
from .._solution import Status
from ._average import Average
from ._contract import RUNNING, Iterate, Patience, Record, Step, Stepper
from ._selections import greedy, trace_users_rule, users
from ._weights import read_weighting

USUAL_THETA = 0.5  # the paper's
_REST = 2  # steps


@dataclass(frozen=True, kw_only=True)
class Kaczmarz(Stepper):
    """A method that chooses rows, and steps by those alone."""

    needs_peak = True

    patience: int | None = None

    @abc.abstractmethod
    def rows(self, system: System, at: Iterate) -> Vector:
        """A mask like the residual."""

    @property
    @abc.abstractmethod
    def rows_vary(self) -> bool:
        """Whether the same point can get other rows later."""

    def default_patience(self, system: System) -> int:
        return 5000 + 200 * system.f.size  # single rows need many sweeps

    def adapt(self, system: System) -> System:
        if system.preconditioner is not None:
            raise ValueError(f'{self.name} cannot use a preconditioner. Use method="auto".')
        return replace(system, is_lean=True)

    def bind(self, system: System, args: tuple) -> Self:
        patience = self.default_patience(system) if self.patience is None else self.patience
        return Stepper.bind(self._with(patience=patience), system, args)

    def patience_for(self, system: System, memory: Any, last_gain: Array) -> Patience:
        # These methods are far from monotone, and a run that has come far earns more time.
        # But against a bound they creep towards the least residual for ever, gaining ever less.
        assert self.patience is not None
        # Where rows vary, a step may be tiny only because its own rows were solved.
        rest = self.default_patience(system) // 20 if self.rows_vary else _REST
        steps = jnp.maximum(self.patience, last_gain)
        return Patience(1e-3, steps, (rest, 64 * system.eps), if_held=(0.25, self.patience))

    def move(
        self, system: System, at: Iterate, average: Average, alpha: Any, beta: Any, fallback: Any
    ) -> Step:
        """The step -alpha g + beta p."""
        if system.noise is not None:  # the share of the residual that is not noise
            signal = jnp.maximum(1 - system.noise.level / at.norm, 0)
            alpha, beta = signal * alpha, signal * beta
        record = Record(alpha / average.unit / average.unit, beta, count(average.rows), fallback)
        status = self.status(average.g2 == 0, average.share2)
        step = average.combined(alpha, beta, at.last_step)
        passes, is_finite = self.passes_per_step() - 1, jnp.isfinite(average.g2)
        return Step(step, record, passes, status=status, is_finite=is_finite)

    def status(self, is_stuck: Array, share2: Array) -> ArrayLike:
        """`share2` is |f_B|^2 / |f|^2. Only the block's gradient is known to vanish."""
        if self.rows_vary:
            return RUNNING
        whole = share2 >= 1 - 64 * jnp.finfo(share2.dtype).eps
        reason = jnp.where(whole, int(Status.STATIONARY), int(Status.STALLED))
        return jnp.where(is_stuck, reason, RUNNING)


def has_momentum(at: Iterate) -> Array:
    """Not at the start, nor after a step that had to be shortened."""
    return (at.last_step_norm2 > 0) & (at.shortenings == 0)


def count(rows: Vector) -> Array:
    return rows.map(lambda chosen: chosen.astype(jnp.int32)).sum()


@dataclass(frozen=True, kw_only=True)
class Block(Kaczmarz):
    """A method whose block the user may choose."""

    select: Any = None

    @abc.abstractmethod
    def own_rows(self, system: System, at: Iterate) -> Vector: ...

    def rows(self, system: System, at: Iterate) -> Vector:
        if self.select is None:
            return self.own_rows(system, at)
        return users(self.select, system, at)

    @property
    def rows_vary(self) -> bool:
        return self.select is not None

    def default_patience(self, system: System) -> int:
        return 5000 + 10 * min(system.f.size, 2000)

    def bind(self, system: System, args: tuple) -> Self:
        bound = super().bind(system, args)
        if self.select is None:
            return bound
        return bound._with(select=trace_users_rule(self.select, system))


@dataclass(frozen=True, kw_only=True)
class Greedy(Block):
    """A method whose own block is the paper's greedy one."""

    theta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.select is not None and self.theta is not None:
            raise ValueError("theta has no effect with select, which replaces the greedy rule.")

    def own_rows(self, system: System, at: Iterate) -> Vector:
        assert self.theta is not None
        return greedy(at, self.theta)

    def bind(self, system: System, args: tuple) -> Self:
        usual = self._with(theta=USUAL_THETA) if self.theta is None else self
        return Block.bind(usual, system, args)


@dataclass(frozen=True, kw_only=True)
class Averaged(Greedy):
    """A method that averages the projections onto the block's rows."""

    weights: Any = "paper"
    row_norms: Any = None

    always_needs_norms: ClassVar[bool] = False

    def passes_per_step(self) -> int:
        return 2 + self.weights.probes

    def average(self, system: System, at: Iterate) -> Average:
        return Average.of(system, at, self.rows(system, at), self.weights)

    def bind(self, system: System, args: tuple) -> Self:
        weighting = read_weighting(
            system, args, self.weights, self.row_norms, self.always_needs_norms
        )
        return super().bind(system, args)._with(weights=weighting, row_norms=None)
