"""What a run keeps track of."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._inputs.system import System
from .._linear.vector import Vector
from .._solution import History, Status
from .._stopping.rule import Refinement
from .._transforms import select
from ..methods._contract import CLOSE, RUNNING, Iterate, Linear, Step
from .setup import NEVER, Limits


class Search(NamedTuple):
    """What the loop knows of one stage's steps."""

    merit: Any  # at x
    mark: Any  # the merit at the last gain
    step_norm2: Any
    extent: Any  # a bound on max(|x|, 1) that costs no pass over x
    was_held: Any  # on a bound, since the last gain; None without bounds
    shortenings: Any = np.int32(0)  # of the step
    steps: Any = np.int32(0)
    last_gain: Any = np.int32(0)  # the step at which the mark was set
    is_first: Any = np.True_  # the next iteration evaluates x itself, and takes no step

    @staticmethod
    def begin(system: System, x: Vector) -> Search:
        zero, was_held = np.zeros((), x.dtype), None if system.constraint is None else np.False_
        return Search(zero + np.inf, zero + np.inf, zero, 1 + x.norm(), was_held)


class Review(NamedTuple):
    """How far the default rule has got with the point of a search."""

    refinement: Refinement
    looks_first: Any = None  # not None if a correction is seldom needed
    has_begun: Any = np.False_
    has_step: Any = np.False_  # `State.step` is the correction at x
    outcome: Any = np.int32(RUNNING)  # the status of that step
    solver: Any = np.int32(0)  # the index of the corrections' own
    is_open: Any = np.True_

    @staticmethod
    def begin(system: System) -> Review:
        return Review(Refinement.begin(system.x.dtype), () if system.is_iteration else None)


class State(NamedTuple):
    """A run in progress, less the method's own memory.

    While its status is RUNNING, the stage searches. Any failure, or CLOSE, is that of the search
    until the run `has_ended`: the default rule, and then the next stage, are still to have a go.
    """

    x: Vector
    step: Any  # a vector: the one to try, or the last one taken; or see `Verdict.open_rows`
    best: Vector
    least: Any  # the merit of `best`
    norm: Any  # of the residual at x
    start_norm: Any  # infinite until F has been finite
    status: Any
    has_ended: Any
    steps: Any
    passes: Any
    search: Search
    stage: Any
    linear: Linear
    review: Review | None  # under the default rule
    history: History | None

    # These also work on scalars in NumPy, so that Python can decide without compiling.

    @property
    def has_stopped(self) -> Any:
        """Whether the search has, with no success."""
        return (self.status >= int(Status.STALLED)) & ~self.has_ended

    @property
    def is_refining(self) -> Any:
        if self.review is None:
            return np.False_
        return self.has_stopped & self.review.is_open & (self.least < np.inf)

    @property
    def needs_correction(self) -> Any:
        """A search that has failed gets none until the rule has seen that x is near a root."""
        if self.review is None:
            return np.False_
        is_due = self.review.has_begun
        if self.review.looks_first is None:
            is_due |= (self.status == CLOSE) & (self.norm > 0)
        return self.is_refining & is_due & ~self.review.has_step

    @property
    def solver_in_use(self) -> Any:
        if self.review is None:
            return self.linear.index
        change = self.is_refining.astype(np.int32) * (self.review.solver - self.linear.index)
        return self.linear.index + change

    def may_search(self, limits: Limits, last_step: Any = NEVER) -> Any:
        has_steps = (self.steps < limits.steps) & (self.steps < last_step)
        is_unseen = self.search.is_first & (self.start_norm == np.inf)
        return (self.status == RUNNING) & (has_steps | is_unseen) & (self.passes < limits.passes)

    def can_go_on(self, limits: Limits, last_step: Any = NEVER) -> Any:
        """Corrections count as passes, not as steps."""
        is_cut = self.is_refining & (self.passes >= limits.passes)
        return self.may_search(limits, last_step) | (self.has_stopped & ~is_cut)

    def is_active(self, limits: Limits, pause: Limits) -> Any:
        return self.can_go_on(limits, pause.steps) & (self.passes < pause.passes)

    def correcting(self, at: Iterate, condition: Any) -> Iterate:
        """What to tell the method, so that its step is a correction if the condition holds."""
        assert self.review is not None
        index = select(condition, self.review.solver, self.linear.index)
        is_deep = self.review.refinement.is_deep
        return at._replace(linear=self.linear._replace(index=index), is_deep=is_deep)

    def corrected(self, step: Step, condition: Any) -> State:
        """With this step as the correction, if the condition holds."""
        assert self.review is not None and step.linear is not None
        review = self.review._replace(
            has_step=step.is_ready, outcome=step.status, solver=step.linear.index
        )
        return self._replace(
            step=step.step,
            passes=self.passes + jnp.where(condition, step.passes, 0),
            linear=step.linear._replace(index=self.linear.index),
            review=select(condition, review, self.review),
        )
