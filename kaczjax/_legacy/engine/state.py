"""What every method's run keeps track of."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linear.vector import Vector
from ..._solution import History, Status
from ..._transforms import select
from ..inputs.data.rows import NO_ROW
from ..inputs.data.table import Part
from ..methods._contract import RUNNING
from ..methods._noisy_rows import Mean
from .setup import NEVER, Limits, Setup

# What the next turn of the loop does.
BEGIN = 0  # evaluate x, where a stage starts
TRY = 1  # evaluate x + step, and accept or shorten it
RESUME = 2  # return to x, where the method paused in its linear solve

# What the run is busy with.
SEARCH = 0  # the steps of its stage
POLISH = 1  # the default rule's test, and the steps that it calls for
CHECK = 2  # reading all rows of the data
PROBE = 3  # the default rule's short test, within the search's loop


class Point(NamedTuple):
    x: Vector
    norm: Array
    weighted_norm: Array | None  # by `row_scale`, if there is one

    @property
    def merit(self) -> Array:
        """What methods reduce."""
        return self.norm if self.weighted_norm is None else self.weighted_norm

    def with_merit(self, merit: Array) -> Point:
        if self.weighted_norm is None:
            return self._replace(norm=merit)
        return self._replace(weighted_norm=merit)


class Looks(NamedTuple):
    """What the rows kept out have shown. Their errors are scaled up to all rows."""

    mean: Mean
    best: Vector
    start: Any  # the error where the stage began; zero until that is known
    latest: Any
    least: Any
    usual: Any  # the least without wild rows
    rival: Any  # that of an earlier stage's answer, which stands unless it is beaten
    first_step: Any
    next_step: Any
    slow: Any  # looks in a row that gained little
    outcome: Any
    trims: Any
    saw_wild_rows: Any

    @staticmethod
    def at(x: Vector, step: Any) -> Looks:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        mean, inf, no = Mean(x, count, zero + 0.5), zero + jnp.inf, count != 0
        return Looks(mean, x, zero, inf, inf, inf, inf, step, step, count, count + RUNNING, no, no)


class Sampling(NamedTuple):
    """What a run with `data` keeps besides."""

    candidate: Point  # the one to check next
    pinned: Array  # rows that samples had missed
    credit: Any  # passes over a batch or sample that have been counted, but not yet made
    checks: Any
    doubts: Any  # checks in a row that refuted the samples, and showed little gain
    looks: Looks | None  # with noise_level="auto"


class Review(NamedTuple):
    """What a run keeps if its search can be set aside for polishing or for a check."""

    duty: Any
    outcome: Any  # the status with which the search stopped
    next_due: Any  # the passes after which a resting search is looked at again
    is_tested: Any  # the best point has been polished


class State(NamedTuple):
    """A run in progress, less the method's own memory."""

    here: Point
    best: Point
    step: Vector  # times `length`, it is the one to try, or else the last one taken
    length: Any
    step_norm2: Any  # with that factor
    extent: Array  # a bound on max(|x|, 1) that costs no pass over x
    start_norm: Any  # infinite until F has been finite
    mark: Any  # the merit when this stage last made progress
    phase: Any
    status: Any
    steps: Any
    passes: Any
    shortenings: Any  # of the step
    last_gain: Any  # the step at which the mark was set
    rung: Any  # of the linear solver that the search last used
    reserve: Any  # the passes that a turn must be able to spend
    stage: Any
    first_step: Any  # of the stage
    review: Review | None
    history: History | None
    sampling: Sampling | None

    # These also work on scalars in NumPy, so that Python can decide without compiling.

    @property
    def duty(self) -> Any:
        return np.int32(SEARCH) if self.review is None else self.review.duty

    @property
    def has_failed(self) -> Any:
        return self.status >= int(Status.STALLED)

    @property
    def shown_norm(self) -> Any:
        """For a progress bar or a callback."""
        if self.sampling is None or (looks := self.sampling.looks) is None:
            return self.here.norm
        return select(looks.latest < np.inf, looks.latest, self.here.norm)

    def has_steps(self, limits: Limits, last_step: Any = NEVER) -> Any:
        """Only those of a search count."""
        return ((self.steps < limits.steps) & (self.steps < last_step)) | (self.duty != SEARCH)

    def can_go_on(self, limits: Limits, last_step: Any = NEVER) -> Any:
        has_steps = self.has_steps(limits, last_step) | (self.phase == BEGIN)
        return (self.status == RUNNING) & has_steps & (self.passes + self.reserve <= limits.passes)

    def is_active(self, limits: Limits, pause: Limits) -> Any:
        return self.can_go_on(limits, pause.steps) & (self.passes < pause.passes)


def at_start(setup: Setup, history: History | None) -> State:
    problem, x, count = setup.problem, setup.problem.x0(), jnp.int32(0)
    zero, extent = jnp.zeros((), x.dtype), 1 + x.norm()
    point = Point(x, zero + jnp.inf, zero + jnp.inf if problem.is_weighted else None)
    review = sampling = None
    if problem.is_sampled or setup.plan.polisher is not None:
        duty = CHECK if problem.is_sampled else SEARCH
        review = Review(count + duty, count + RUNNING, count, jnp.array(False))
    if problem.is_sampled:
        assert problem.table is not None
        pinned = jnp.full((problem.table.size(Part.BATCH) + 1) // 2, NO_ROW, jnp.int32)
        looks = Looks.at(x, count) if problem.finds_noise else None
        sampling = Sampling(point, pinned, count, count, count, looks)
    return State(
        here=point,
        best=point,
        step=0 * x,  # unlike a constant, this inherits the sharding of x
        length=zero + 1,
        step_norm2=zero,
        extent=extent,
        start_norm=zero + jnp.inf,
        mark=zero + jnp.inf,
        phase=count + BEGIN,
        status=jnp.where(jnp.isfinite(extent), count + RUNNING, int(Status.NONFINITE)),
        steps=count,
        passes=count + problem.setup_passes + 1,  # one is kept for the reported residual
        shortenings=count,
        last_gain=count,
        rung=count,
        reserve=count + setup.plan.reserves[0],
        stage=count,
        first_step=count,
        review=review,
        history=history,
        sampling=sampling,
    )
