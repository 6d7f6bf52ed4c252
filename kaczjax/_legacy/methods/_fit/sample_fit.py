"""Start a tall fit from the fit of a small sample. To the loop, that is one step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import cond, while_loop
from ...._linear.vector import Vector, usable_unit
from ...._transforms import select
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from .._contract import NO_STEP, RUNNING, Proposal, StepRecord, Turn
from .approach import Approach
from .sampling import Curvature, Size
from .trust_region import Region, TrustRegion

_MOST_TRIALS = 200
_REGION = TrustRegion(is_relative=np.True_)


class _Search(NamedTuple):
    region: Region
    step: Vector
    trials: Array
    is_over: Array


@dataclass(frozen=True, kw_only=True)
class SampleFit(Approach):
    def least_passes(self, problem: Problem) -> int:
        return Size.for_a_start(problem).passes

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("dense",)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Search:
        return _Search(_REGION.init(problem, zero, 0, True), zero, jnp.int32(0), jnp.array(False))

    def accepts(self, problem: Problem, merit: Array, memory: _Search) -> Array:
        return jnp.isfinite(merit)  # steps on all rows soon undo the sample's errors

    def step(self, problem: Problem, turn: Turn, memory: _Search) -> Proposal:
        x0, size = turn.point.x, Size.for_a_start(problem)
        sample, own_error = size.even_sample(), x0.size / size.equations

        def attempt(last: _Search) -> _Search:
            trial = problem.project(_REGION.trial(x0, last.step, last.region))
            x = select(last.trials == 0, x0, trial)
            merit = Objective(problem, x, 1.0, sample=sample).norm()

            def move() -> _Search:
                objective = Objective(problem, x, usable_unit(merit), sample=sample)
                R, c = Curvature.of(objective).linear_model(objective.gradient())
                step, status, region = _REGION.advance(
                    problem, x, merit, last.step, last.region, R, c
                )
                # Closer than its own error, there is nothing to learn from a sample.
                is_close = 4 * (c @ c) < own_error
                return _Search(region, step, last.trials, (status != RUNNING) | is_close)

            later = cond(
                merit < last.region.ceiling, move, lambda: last._replace(step=last.step / 2)
            )
            is_spent = (last.trials >= _MOST_TRIALS) | jnp.isinf(later.region.ceiling)
            return later._replace(trials=last.trials + 1, is_over=later.is_over | is_spent)

        until = memory.trials + turn.passes_left // size.passes
        later = while_loop(lambda last: ~last.is_over & (last.trials < until), attempt, memory)
        has_stepped = (turn.steps > 0) | jnp.isinf(later.region.ceiling)
        return Proposal(
            x0.unravel(later.region.x) - x0,
            StepRecord(1, 0, size.equations, False),
            size.passes * (later.trials - memory.trials),
            later,
            later.is_over,
            jnp.where(has_stepped, NO_STEP, RUNNING),
        )
