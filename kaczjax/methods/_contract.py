"""The loop's state, and the contract between the loop and a method's steps."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._inputs.problem import Problem
from .._linear.linearization import Linearization
from .._linear.vector import Vector
from .._solution import History

RUNNING = -1  # in place of a Status

# What the next turn of the loop does.
BEGIN = 0  # evaluate x, the first point of a stage
TRY = 1  # evaluate x + step, and accept or shorten it
RESUME = 2  # return to x, where the method paused in its linear solve
OVER = 3  # nothing: the run has failed in a way that no later stage can mend


class StepRecord(NamedTuple):
    """What the history keeps of a proposed step."""

    step_size: ArrayLike
    momentum: ArrayLike
    block_size: ArrayLike
    fallback: ArrayLike


class State(NamedTuple):
    """A run in progress. A merit is the norm of the residual weighted by `row_scale`."""

    x: Vector
    step: Vector
    best: Vector
    step_norm2: Array
    extent: Array  # a bound on max(|x|, 1) that costs no pass over x
    norm: Array
    merit: Array
    best_merit: Array
    best_norm: Array
    start_norm: Array
    mark: Array  # the merit when this stage last made progress
    last_gain: Array  # the step at which it did
    shortenings: Array  # of the step being tried
    phase: Array
    stage: Array
    status: Array
    steps: Array
    passes: Array
    next_confirmation: Array | None  # in passes; negative when one is due now
    memory: Any  # the method's own
    history: History | None


class Turn(NamedTuple):
    """What the loop tells a method about the point that it has just evaluated."""

    point: Linearization
    merit: Array
    norm: Array  # of the unweighted residual
    target: Array  # the norm at which the run will stop
    last_step: Vector  # x_k - x_{k-1}; meaningless if `last_step_norm2` is zero
    last_step_norm2: Array  # zero at the start and after a shortened step
    steps: Array
    wanted: Array  # False if the loop has no use for a step from here
    passes_left: Array  # for a linear solve, which should pause when they run out


class Proposal(NamedTuple):
    step: Vector
    record: StepRecord
    passes: ArrayLike  # spent beyond the loop's evaluation of F
    memory: Any
    ready: ArrayLike = True  # False if the linear solve paused
    status: ArrayLike = RUNNING  # or why no step can be made from here


class StepRule(abc.ABC):
    """A way to propose steps, and the terms on which the loop accepts them."""

    @abc.abstractmethod
    def propose(self, problem: Problem, state: State, turn: Turn) -> Proposal:
        """The next step. `state` is as it was before this turn."""

    @abc.abstractmethod
    def least_passes(self, problem: Problem) -> int:
        """The passes that `propose` must be able to spend if the run is to go on."""

    @abc.abstractmethod
    def patience(self, problem: Problem, state: State) -> tuple[ArrayLike, ArrayLike]:
        """A stage stalls if its merit does not fall by this fraction within this many steps."""

    def ceiling(self, problem: Problem, state: State) -> ArrayLike:
        """The largest merit at which a trial point is accepted."""
        return jnp.inf
