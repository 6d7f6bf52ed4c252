"""The part of a run that does not change."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._inputs.checks import LARGEST_COUNT
from ..._transforms import CACHE_SIZE
from ..inputs.problem import Problem
from ..linear.pseudoinverse import LinearSettings
from ..methods._contract import Method
from .plan import Outline, Plan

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
    covariance: bool | str = field(metadata={"static": True})  # as the user has asked


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    problem: Problem
    method: Method
    limits: Limits
    derivative: LinearSettings
    history: int = field(metadata={"static": True})
    covariance: bool | str = field(default=False, metadata={"static": True})

    @property
    def task(self) -> Task:
        return Task(self.problem, self.limits, self.derivative, self.covariance)

    @functools.cached_property
    def plan(self) -> Plan:
        return Plan.of(self.problem, self.method)

    @property
    def outline(self) -> Outline:
        """It depends on no value, and a repeated call should not wait for it."""
        slot = _outline_slot(jax.tree.structure(self))
        if not slot:
            jax.eval_shape(lambda setup: slot.append(setup.plan.outline()), self)
        return slot[0]


@functools.lru_cache(maxsize=CACHE_SIZE)
def _outline_slot(structure: Any) -> list[Outline]:
    return []
