"""What every method's run keeps track of."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._inputs.data.rows import NO_ROW
from .._inputs.data.table import Part
from .._inputs.problem import Problem
from .._linear.vector import Vector
from .._solution import History, Status
from ..methods._contract import RUNNING, first_status
from .setup import NEVER, Limits

# What the next turn of the loop does.
BEGIN = 0  # evaluate x, where a method starts
TRY = 1  # evaluate x + step, and accept or shorten it
RESUME = 2  # return to x, where the method paused in its linear solve
OVER = 3  # nothing: the run has failed in a way that no other method can mend

NOW = -1  # as the time of the next check


class Point(NamedTuple):
    x: Vector
    norm: Array
    weighted_norm: Array | None  # by `row_scale`, if there is one

    @property
    def merit(self) -> Array:
        """What methods reduce."""
        return self.norm if self.weighted_norm is None else self.weighted_norm


class Place(NamedTuple):
    """A stage, as far as the loop must know it."""

    number: Any
    label: Any  # its index in `Setup.labels`
    turn_passes: Any  # the least that a turn must be able to spend


class Sampling(NamedTuple):
    """What a run with `data` keeps besides."""

    candidate: Point  # the one to check next
    pinned: Array  # rows that samples had missed
    credit: Array  # passes over a batch or sample that have been counted, but not yet made
    checks: Array
    doubts: Array  # checks in a row that refuted the samples, and showed little gain


class State(NamedTuple):
    """A run in progress, less the method's own memory."""

    here: Point
    best: Point
    step: Vector  # the one to try, or else the last one taken
    step_norm2: Array
    shortenings: Array  # of that step
    extent: Array  # a bound on max(|x|, 1) that costs no pass over x
    start_norm: Array  # infinite until F has been finite
    mark: Array  # the merit when this stage last made progress
    last_gain: Array  # the step at which it did
    first_step: Array  # of this stage
    phase: Array
    status: Array
    stage: Place
    steps: Array
    passes: Array
    next_check: Array | None  # by the default rule, in passes
    is_refuted: Array | None  # the best point has failed that rule
    history: History | None
    sampling: Sampling | None = None

    # These also work on a state from `fetched`, so that Python can decide without compiling.

    @property
    def wants_check(self) -> Any:
        return np.False_ if self.next_check is None else self.next_check == NOW

    @property
    def has_failed(self) -> Any:
        return self.status >= int(Status.STALLED)

    def can_go_on(self, limits: Limits, last_step: Any = NEVER) -> Any:
        is_short = (self.steps < limits.steps) & (self.steps < last_step)
        has_steps = is_short | (self.phase == BEGIN) | self.wants_check
        has_passes = self.passes + self.stage.turn_passes <= limits.passes
        return (self.status == RUNNING) & has_steps & has_passes

    def is_active(self, limits: Limits, pause: Limits) -> Any:
        return self.can_go_on(limits, pause.steps) & (self.passes < pause.passes)

    @property
    def awaits_check(self) -> Any:
        """A check waits for the next step, so that it never interrupts a linear solve."""
        return self.wants_check & (self.phase != RESUME)

    def fetched(self) -> State:
        """The state with the scalars that steer a run in NumPy."""
        names = ("phase", "status", "steps", "passes", "start_norm", "next_check", "is_refuted")
        return self._replace(
            **{name: jax.tree.map(np.asarray, getattr(self, name)) for name in names},
            here=self.here._replace(norm=np.asarray(self.here.norm)),  # type: ignore[arg-type]
            stage=Place(*map(np.asarray, self.stage)),
        )


def at_start(
    problem: Problem, x: Vector, stage: Place, passes: ArrayLike, history: History | None
) -> State:
    infinite, count, extent = jnp.array(jnp.inf, x.dtype), jnp.int32(0), 1 + x.norm()
    point = Point(x, infinite, None if problem.row_weights is None else infinite)
    state = State(
        here=point,
        best=point,
        step=0 * x,  # unlike a constant, this inherits the sharding of x
        step_norm2=jnp.zeros((), x.dtype),
        shortenings=count,
        extent=extent,
        start_norm=infinite,
        mark=infinite,
        last_gain=count,
        first_step=count,
        phase=jnp.int32(BEGIN),
        status=first_status((~jnp.isfinite(extent), Status.NONFINITE)),
        stage=Place(*map(jnp.int32, stage)),
        steps=count,
        passes=jnp.int32(passes),
        next_check=count if problem.tolerances is None else None,
        is_refuted=jnp.array(False) if problem.tolerances is None else None,
        history=history,
    )
    if not problem.is_sampled:
        return state
    assert problem.table is not None
    pinned = jnp.full((problem.table.size(Part.BATCH) + 1) // 2, NO_ROW, jnp.int32)
    return state._replace(
        next_check=jnp.int32(NOW), sampling=Sampling(point, pinned, count, count, count)
    )
