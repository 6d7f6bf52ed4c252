"""What the paper's methods have in common."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._linear import sizes
from ..._linear.vector import Vector
from ..._solution import Status
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ._average import Average
from ._contract import RUNNING, Patience, Proposal, Stepper, StepRecord, Turn
from ._selections import greedy, trace_users_rule, users
from ._weights import read_weighting

USUAL_THETA = 0.5  # the paper's


@dataclass(frozen=True, kw_only=True)
class Kaczmarz(Stepper):
    """A method that chooses rows, and steps by those alone."""

    reads = Part.BATCH
    needs_peak = True
    gains_from_many_rows: ClassVar[bool] = True  # if not, a batch only offers a choice of rows

    patience: int | None = None

    @abc.abstractmethod
    def rows(self, problem: Problem, turn: Turn) -> Vector:
        """A mask like the residual."""

    @property
    @abc.abstractmethod
    def rows_vary(self) -> bool:
        """Whether the same point can get other rows later."""

    def default_batch(self, unknowns: int) -> int:
        return super().default_batch(unknowns) if self.gains_from_many_rows else 32

    def default_patience(self, problem: Problem) -> int:
        # Single rows need many sweeps.
        if problem.share < 1:
            return 1000 + 20 * problem.x.size
        return 5000 + 200 * problem.f.size

    def adapt(self, problem: Problem) -> Problem:
        if problem.preconditioner is not None:
            raise ValueError(f'{self.name} cannot use a preconditioner. Use method="auto".')
        is_tiny = problem.f.size * problem.x.size <= sizes.TINY
        return problem if is_tiny else replace(problem, dense_limit=0)

    def bind(self, problem: Problem, args: tuple) -> Self:
        patience = self.default_patience(problem) if self.patience is None else self.patience
        return Stepper.bind(self._with(patience=patience), problem, args)

    def least_passes(self, problem: Problem) -> int:
        return 1

    def patience_for(self, problem: Problem, memory: Any, last_gain: Array) -> Patience:
        # These methods are far from monotone, and a run that has come far earns more time.
        # But against a bound they creep towards the least residual for ever, gaining ever less.
        assert self.patience is not None
        return Patience(1e-3, jnp.maximum(self.patience, last_gain), if_held=(0.25, self.patience))

    def move(
        self, problem: Problem, turn: Turn, average: Average, alpha: Any, beta: Any, fallback: Any
    ) -> Proposal:
        """The step -alpha g + beta p."""
        if problem.noise is not None:  # the share of the residual that is not noise
            signal = jnp.maximum(1 - problem.noise.level / turn.norm, 0)
            alpha, beta = signal * alpha, signal * beta
        record = StepRecord(
            alpha / average.unit / average.unit, beta, count(average.rows), fallback
        )
        status = self.status(problem, average.g2 == 0, average.share2)
        step = average.combined(alpha, beta, turn.last_step)
        return Proposal(step, record, self.least_passes(problem), status=status)

    def status(self, problem: Problem, is_stuck: Array, share2: Array) -> ArrayLike:
        """`share2` is |f_B|^2 / |f|^2. Only the block's gradient is known to vanish."""
        if self.rows_vary or problem.share < 1:
            return RUNNING
        whole = share2 >= 1 - 64 * jnp.finfo(share2.dtype).eps
        reason = jnp.where(whole, int(Status.STATIONARY), int(Status.STALLED))
        return jnp.where(is_stuck, reason, RUNNING)


def has_momentum(turn: Turn) -> Array:
    """Not at the start, nor after a step that had to be shortened."""
    return (turn.last_step_norm2 > 0) & (turn.shortenings == 0)


def count(rows: Vector) -> Array:
    return rows.map(lambda chosen: chosen.astype(jnp.int32)).sum()


@dataclass(frozen=True, kw_only=True)
class Block(Kaczmarz):
    """A method whose block the user may choose."""

    select: Any = None

    @abc.abstractmethod
    def own_rows(self, problem: Problem, turn: Turn) -> Vector: ...

    def rows(self, problem: Problem, turn: Turn) -> Vector:
        if self.select is None:
            return self.own_rows(problem, turn)
        return users(self.select, problem, turn)

    @property
    def rows_vary(self) -> bool:
        return self.select is not None

    def default_patience(self, problem: Problem) -> int:
        if problem.share < 1 and not self.gains_from_many_rows:
            return super().default_patience(problem)
        if problem.share < 1:
            return 500 + 20 * problem.x.size // problem.f.size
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

    def own_rows(self, problem: Problem, turn: Turn) -> Vector:
        assert self.theta is not None
        return greedy(turn, self.theta)

    def bind(self, problem: Problem, args: tuple) -> Self:
        # A batch is paid for, so use all of it.
        theta = 0.0 if problem.share < 1 and self.gains_from_many_rows else USUAL_THETA
        return Block.bind(self._with(theta=theta) if self.theta is None else self, problem, args)


@dataclass(frozen=True, kw_only=True)
class Averaged(Greedy):
    """A method that averages the projections onto the block's rows."""

    weights: Any = "paper"
    row_norms: Any = None

    always_needs_norms: ClassVar[bool] = False

    def passes_per_step(self) -> int:
        return 2 + self.weights.probes

    def least_passes(self, problem: Problem) -> int:
        return 1 + self.weights.probes

    def average(self, problem: Problem, turn: Turn) -> Average:
        return Average.of(problem, turn, self.rows(problem, turn), self.weights)

    def bind(self, problem: Problem, args: tuple) -> Self:
        weighting = read_weighting(
            problem, args, self.weights, self.row_norms, self.always_needs_norms
        )
        return super().bind(problem, args)._with(weights=weighting, row_norms=None)
