"""The stages of a run that samples its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from ..inputs.data import views
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ._auto import Auto
from ._averaged import ABNKAm
from ._contract import Method, Origin, Patience, Stage
from ._levenberg_marquardt import LevenbergMarquardt
from ._noisy_rows import Averaging, Settling
from ._sweeping import Sweeping

_STEPS_TO_HALVE = 50  # slower than this, projections finish sooner


class _WhileQuick(ABNKAm):
    def patience_for(self, problem: Problem, memory: Any, last_gain: Array) -> Patience:
        batches = max(problem.x.size, 256) / problem.f.size
        return Patience(0.5, int(_STEPS_TO_HALVE * max(1, batches)))


_ALL_ROWS = Stage("all-rows", Sweeping(), Origin.BEST)
_AUTO = (
    Stage("abnkam", _WhileQuick()),
    Stage(
        "projection",
        LevenbergMarquardt(damping=1e-3, max_growth=10.0, patience=10).row(),
        Origin.BEST,
    ),
    Stage("projection", LevenbergMarquardt(balance=True, patience=10).row()),
)


def stages_with_data(method: Method, problem: Problem) -> tuple[Stage, ...]:
    if problem.finds_noise:
        return _finding_noise(method, problem)
    if isinstance(method, Auto):
        pairs = [(stage, views.view(problem, stage.method.reads)) for stage in _AUTO]
        suitable = [pair for pair in pairs if pair[0].method.suits(pair[1])] or pairs[:1]
        stages = tuple(
            stage._replace(method=stage.method.bind(some, ())) if stage.label == "abnkam" else stage
            for stage, some in suitable
        )
    else:
        stages = method.stages(views.view(problem, method.reads))
    if problem.noise is not None and isinstance(plain := stages[0].method, ABNKAm):
        settling = Stage(stages[0].label, Settling(plain=plain), Origin.HERE)
        stages = (stages[0], settling, *stages[1:])
    # The paper's methods stay as published.
    return stages if method.reads is Part.BATCH or not problem.has_vjp() else (*stages, _ALL_ROWS)


def _finding_noise(method: Method, problem: Problem) -> tuple[Stage, ...]:
    """No row is left out before the steps have tried to fit it, since it may only be rare."""
    batch = views.view(problem, Part.BATCH)
    plain = method if isinstance(method, ABNKAm) else ABNKAm().bind(batch, ())
    stages = (
        Stage("abnkam", Averaging(plain=plain)),
        Stage("quantile", Averaging(plain=plain, trims=np.True_)),
    )
    # Ill conditioning can look like noise to a step. A factored sample settles if there is a root.
    is_small = problem.x.size <= problem.dense_limit and views.may_factor_sample(problem)
    return (_AUTO[1], *stages) if isinstance(method, Auto) and is_small else stages
