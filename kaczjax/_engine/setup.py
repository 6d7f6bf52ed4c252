"""The part of a run that does not change."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .._inputs.checks import LARGEST_COUNT
from .._inputs.problem import Problem
from .._linear.pseudoinverse import LinearSettings
from ..methods._contract import Method, Stage
from ..methods._with_data import stages_with_data

NEVER = np.int32(LARGEST_COUNT)


class Limits(NamedTuple):
    steps: Any
    passes: Any


NO_PAUSE = Limits(NEVER, NEVER)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """What it takes to judge and report a run. Methods share the code compiled for it."""

    problem: Problem
    limits: Limits
    derivative: LinearSettings
    wants_covariance: bool = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    problem: Problem
    method: Method
    limits: Limits
    derivative: LinearSettings
    history: int = field(metadata={"static": True})
    wants_covariance: bool = field(default=False, metadata={"static": True})

    @property
    def task(self) -> Task:
        return Task(self.problem, self.limits, self.derivative, self.wants_covariance)

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        if self.problem.is_sampled:
            return stages_with_data(self.method, self.problem)
        return self.method.stages(self.problem)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(stage.label for stage in self.stages))

    @functools.cached_property
    def kinds(self) -> tuple[int, ...]:
        """A number for each stage, shared by those that can share a compiled loop."""
        structures = [jax.tree.structure(stage.method) for stage in self.stages]
        distinct = list(dict.fromkeys(structures))
        return tuple(map(distinct.index, structures))
