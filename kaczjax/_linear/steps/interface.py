"""What a method asks of a step solver, and what it gets."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..maps import LinearMap, Scaling
from ..vector import Operator, Vector


class Task(NamedTuple):
    """Minimise |f + J d|, where x is `J.domain` and f is `J.image`."""

    J: LinearMap
    norm: Array  # of f
    extent: Array  # about the size of x
    free: Callable[[Vector], Operator] | None  # from a gradient, the directions that x may take
    is_first: Array  # of a run of tasks, so the solver's memory is blank
    is_new: Array  # False to go on with a task that was paused
    passes_left: Array  # pause rather than spend more; zero if no answer is wanted
    forcing: Any = None  # the relative residual at which an iterative solver stops
    damping: Any = None  # see `cgls`
    scaling: Scaling | None = None
    most_iterations: Any = None


class Answer(NamedTuple):
    step: Vector
    residual2: Any  # |f + J d|^2 / |f|^2
    slope: Any  # |J^T f| / (|J| |f|), or 1 if unknown
    passes: Any
    ready: Any  # False if the solver has paused
    failed: Any  # another solver may do better
    memory: Any


class StepSolver(abc.ABC):
    @property
    def name(self) -> str:
        return "dense" if self.is_direct else "Krylov"

    @property
    def is_direct(self) -> bool:
        """Whether it has no use for a forcing term."""
        return False

    @property
    def needs_transpose(self) -> bool:
        return False

    @abc.abstractmethod
    def solve(self, task: Task, memory: Any) -> Answer: ...

    @abc.abstractmethod
    def least_passes(self, matrix_passes: int) -> int:
        """Those that `solve` needs to make progress, if forming J takes `matrix_passes`."""

    def blank_memory(self, x: Vector, f: Vector) -> Any:
        """From zeros in the shapes of x and f."""
        return None
