"""What is asked of a linear solver, and what it answers."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from ...._linear.maps import LinearMap, Scaling
from ...._linear.vector import Operator, Vector, usable_unit


class Task(NamedTuple):
    """Minimise |R (b - A d)|^2 + mu |d / C|^2, where R and C are the weights in `scaling`."""

    A: LinearMap
    b: Vector
    scaling: Scaling | None  # it must keep squares in range; None if A and b do so already
    tolerance: Any  # the relative residual at which an iteration may stop
    passes: Any  # pause rather than spend more
    patience: Any  # the iterations without a gain after which to give up
    most_iterations: Any = None
    damping: Any = None  # mu |b|^2 / |A^T b|^2 in the scaled problem, which has no units
    # From the gradient -A^T b, the projection onto the directions in which d is free to go.
    face: Callable[[Vector], Operator] | None = None
    is_doubted: Any = False  # factors must show that they are not singular
    otherwise: Vector | None = None  # a lone Krylov solver's answer if none is wanted, in its space
    # The column weights fit the solution too, so pivots chosen by them keep its small entries.
    knows_sizes: Any = np.False_

    def free_directions(self, b: Vector) -> Operator | None:
        """This takes a product. `b` is the task's own, for which a branch can be made to wait."""
        if self.face is None:
            return None
        return self.face(self.A.T.apply(b / -usable_unit(b.max_abs())))


class Answer(NamedTuple):
    solution: Vector
    residual2: Any  # |R (b - A d)|^2 / |R b|^2
    slope: Any  # |A^T b| / (|A| |b|) in the scaled problem, or 1 if that is unknown
    passes: Any  # products with A or its transpose
    is_done: Any  # False if the solver has paused
    is_solved: Any  # to the tolerance, or else as well as any d could


class LinearSolver(abc.ABC):
    name: ClassVar[str]
    finds_least_squares: ClassVar[bool] = False  # so A may be singular, or not square

    def init(self, x: Vector, f: Vector, may_pause: bool) -> Any:
        """Room for what it keeps from call to call, from zeros like d and b. None if nothing."""
        return None

    @abc.abstractmethod
    def least_passes(self) -> int:
        """Those that `advance` needs to get anywhere."""

    @abc.abstractmethod
    def advance(self, task: Task, wanted: Array, paused: Any, resumes: Any) -> tuple[Answer, Any]:
        """Work on the task: afresh, or from `paused` if it `resumes`. Return the room with it.

        The room is None if the caller keeps nothing.
        """
