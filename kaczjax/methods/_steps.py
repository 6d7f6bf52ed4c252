"""The step rules of the Kaczmarz family. docs/paper.md has the notation."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._inputs.problem import Problem
from .._linear import krylov
from .._linear.vector import Vector, ratio, usable_unit
from .._solution import Status
from .._transforms import select
from ._contract import RESUME, RUNNING, Proposal, State, StepRecord, StepRule, Turn
from ._selections import Selection
from ._weights import Weighting


@dataclass(frozen=True, kw_only=True)
class KaczmarzRule(StepRule):
    selection: Selection
    stall_steps: ArrayLike
    selection_varies: bool = False  # so a block that gives no step is no reason to stop

    def patience(self, problem: Problem, state: State) -> tuple[ArrayLike, ArrayLike]:
        # These methods are far from monotone, and a run that has come far earns more time.
        return 1e-3, jnp.maximum(self.stall_steps, state.last_gain)

    def _status(self, stuck: Array, share2: Array) -> ArrayLike:
        """`share2` is |f_B|^2 / |f|^2. Only the block's gradient is known to vanish."""
        if self.selection_varies:
            return RUNNING
        whole = share2 >= 1 - 64 * jnp.finfo(share2.dtype).eps
        reason = jnp.where(whole, int(Status.STATIONARY), int(Status.STALLED))
        return jnp.where(stuck, reason, RUNNING)


class Average(NamedTuple):
    """The paper's direction d, and its estimate of <d, x - x*>, both times one free factor."""

    g: Vector  # J^T f_B, with the paper's weights
    reach: Array  # |f_B|^2, with the paper's weights
    d_over_g: Array | None  # known only with row norms


@dataclass(frozen=True, kw_only=True)
class AveragedRule(KaczmarzRule):
    """x - alpha g + beta p, for one vjp. Subclasses choose alpha and beta."""

    weighting: Weighting = field(default_factory=Weighting)

    @abc.abstractmethod
    def coefficients(self, average: Average, g2: Array, turn: Turn) -> tuple[Any, Any, Any]:
        """alpha, beta, and whether this is a fallback."""

    def least_passes(self, problem: Problem) -> int:
        return 1 + self.weighting.probes

    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        block = self.selection(problem, turn)
        # |J^T f|^2 grows as the fourth power of F's units, so they are divided out first.
        # Waiting for the merit lets XLA reuse the memory that computing it took.
        unit = usable_unit(jnp.where(jnp.isfinite(turn.merit), turn.point.f.max_abs(), 1))
        f_block = turn.point.f.masked(block) / unit
        weighted, d_over_g = self.weighting.apply(problem, turn.point, block, f_block, unit)
        g, reach = lax.optimization_barrier(turn.point.vjp(weighted) / unit), weighted @ f_block
        g2 = g @ g
        alpha, beta, fallback = self.coefficients(Average(g, reach, d_over_g), g2, turn)
        if problem.noise is not None:  # the share of the residual that is not noise
            signal = jnp.maximum(1 - problem.noise.level / turn.norm, 0)
            alpha, beta = signal * alpha, signal * beta

        step = select(beta == 0, -alpha * g, -alpha * g + beta * turn.last_step)
        record = StepRecord(alpha / unit / unit, beta, count(block), fallback)
        status = self._status(g2 == 0, (f_block @ f_block) * (unit / turn.merit) ** 2)
        return Proposal(step, record, self.least_passes(problem), state.memory, status=status)


@dataclass(frozen=True, kw_only=True)
class AdaptiveMomentum(AveragedRule):
    """ABNKAm: the point of the plane x + span(g, p) that is nearest the root, to first order."""

    beta_max: ArrayLike = jnp.inf
    delta_tol: ArrayLike | None = None
    fallback: bool = True

    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        if problem.noise is not None:
            # beta assumes that p is orthogonal to the error, which a shortened step is not.
            norm2 = jnp.where(problem.noise.level > 0, 0, turn.last_step_norm2)
            turn = turn._replace(last_step_norm2=norm2)
        return super().propose(problem, state, turn)

    def coefficients(self, average: Average, g2: Array, turn: Turn) -> tuple[Any, Any, Any]:
        g, f2, p, p2 = average.g, average.reach, turn.last_step, turn.last_step_norm2
        gp = g @ p
        delta = g2 * p2 - gp**2
        alpha = p2 * f2 / delta
        beta = gp * f2 / delta

        guard = 45 * jnp.finfo(g.dtype).eps if self.delta_tol is None else self.delta_tol
        safe = (p2 > 0) & (delta > guard * g2 * p2)
        if self.fallback:
            safe &= (beta > 0) & (beta < self.beta_max)
        return jnp.where(safe, alpha, ratio(f2, g2)), jnp.where(safe, beta, 0), ~safe


@dataclass(frozen=True, kw_only=True)
class Extrapolated(AveragedRule):
    """ABNK2's step, times `alpha`, plus constant momentum. For one row it is the row step."""

    alpha: ArrayLike = 1.0
    beta: ArrayLike = 0.0

    def coefficients(self, average: Average, g2: Array, turn: Turn) -> tuple[Any, Any, Any]:
        beta = jnp.where(turn.last_step_norm2 > 0, self.beta, 0)
        return self.alpha * ratio(average.reach, g2), beta, False


@dataclass(frozen=True, kw_only=True)
class Constant(AveragedRule):
    """The paper's general framework, -alpha d + beta p, with constant alpha and beta."""

    alpha: ArrayLike
    beta: ArrayLike = 0.0

    def coefficients(self, average: Average, g2: Array, turn: Turn) -> tuple[Any, Any, Any]:
        assert average.d_over_g is not None
        beta = jnp.where(turn.last_step_norm2 > 0, self.beta, 0)
        return self.alpha * average.d_over_g, beta, False


@dataclass(frozen=True, kw_only=True)
class BlockProjection(KaczmarzRule):
    """x - J_B^+ f_B, by CGLS."""

    inner_rtol: ArrayLike

    def least_passes(self, problem: Problem) -> int:
        return krylov.PASSES_PER_ITERATION

    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        point, block = turn.point, self.selection(problem, turn)
        unit = usable_unit(turn.merit)
        b = (point.f / -unit).masked(block)
        fresh = krylov.begin(b, point.x.zeros(), square=False)
        before = select(state.phase == RESUME, state.memory, fresh)
        solve = krylov.cgls(
            lambda v: (point.jvp(v) / unit).masked(block),
            lambda u: point.vjp(u) / unit,
            b,
            before,
            jnp.maximum(self.inner_rtol, 8 * problem.eps),
            before.iterations + turn.passes_left // krylov.PASSES_PER_ITERATION,
            krylov.usual_patience(problem.x.size),
        )
        return Proposal(
            solve.solution,
            StepRecord(1, 0, count(block), False),
            krylov.PASSES_PER_ITERATION * (solve.iterations - before.iterations),
            solve,
            ready=solve.done,
            status=self._status(solve.first_gradient2 == 0, b @ b),
        )


def count(block: Vector) -> Array:
    return block.map(lambda chosen: chosen.astype(jnp.int32)).sum()
