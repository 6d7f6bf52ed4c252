"""ABNKAm's step on sampled rows that disagree, because each has its own noise.

The iterates then never settle. Each projection fits its batch's noise, and so they wander about the
answer. Momentum would carry that noise on, so it is left out. What helps is a shorter step, and the
mean of the latest iterates (Polyak-Ruppert averaging).
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._control import when
from ..._inputs.checks import LARGEST_COUNT
from ..._linear.vector import Vector, ratio
from ..._solution import Status
from ..._transforms import select
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ._averaged import ABNKAm
from ._contract import Patience, Proposal, Stepper, Turn, first_status

_WORST = 16  # one row in this many may be wild
_FAR = 3  # times the largest of the others


class Mean(NamedTuple):
    x: Vector
    count: Any  # of the iterates in it
    relaxation: Any  # the share of each projection that is taken


@dataclass(frozen=True, kw_only=True)
class _ShortSteps(Stepper):
    """They never stall, so each subclass says what ends them."""

    name = "abnkam"
    reads = Part.BATCH
    needs_peak = True

    plain: ABNKAm
    trims: Any = np.False_  # a batch's wild rows are left out (quantile Kaczmarz)

    def least_passes(self, problem: Problem) -> int:
        return self.plain.least_passes(problem)

    def patience_for(self, problem: Problem, memory: Any, last_gain: Array) -> Patience:
        return Patience(0, LARGEST_COUNT)

    def short_step(self, problem: Problem, turn: Turn, mean: Mean) -> Proposal:
        """Its memory is the mean with this point in it."""
        point = copy.copy(turn.point)
        point.f = when(self.trims, lambda f, _: without_wild_rows(f), point.f)
        turn = turn._replace(point=point)
        average = self.plain.average(problem, turn)
        alpha = mean.relaxation * ratio(average.f2, average.g2)
        proposal = self.plain.move(problem, turn, average, alpha, 0.0, True)

        count = mean.count + turn.is_new.astype(np.int32)
        weight = jnp.where(turn.is_new, 1 / count.astype(alpha.dtype), 0)
        later = Mean(mean.x + weight * (point.x - mean.x), count, mean.relaxation)
        return proposal._replace(memory=later, norm2=alpha**2 * average.g2)


class Averaging(_ShortSteps):
    """The engine keeps its `Mean`, and ends it; see `sampled/kept_out`."""

    def step(self, problem: Problem, turn: Turn, mean: Mean) -> Proposal:
        return self.short_step(problem, turn, mean)


class Settling(_ShortSteps):
    """From a point within a known noise level: two more reads, and a step to the second's mean."""

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> tuple[Mean, Any]:
        return Mean(zero, np.int32(0), np.asarray(0.25, zero.dtype)), np.int32(0)

    def step(self, problem: Problem, turn: Turn, memory: tuple[Mean, Any]) -> Proposal:
        (mean, taken), read = memory, round(1 / problem.share)
        mean = mean._replace(count=jnp.where(taken <= read, 0, mean.count))
        proposal = self.short_step(problem, turn, mean)
        return proposal._replace(
            step=select(taken == 2 * read, proposal.memory.x - turn.point.x, proposal.step),
            norm2=None,
            status=first_status((taken > 2 * read, Status.NOISE_LEVEL_REACHED)),
            memory=(proposal.memory, taken + turn.is_new.astype(np.int32)),
        )


def without_wild_rows(f: Vector) -> Vector:
    """With zeros for the rows that stand far from the rest."""
    # XLA ranks float32 far faster, and as logarithms all sizes fit.
    sizes = jnp.log(abs(f).ravel()).astype(np.float32)
    usual = jnp.exp(lax.top_k(sizes, 1 + f.size // _WORST)[0][-1].astype(f.dtype))
    return f.map(lambda rows: jnp.where(jnp.abs(rows) > _FAR * usual, 0, rows))
