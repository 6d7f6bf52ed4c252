"""What is asked of a linear solver, and what it answers. Each solve runs to its end."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from ..maps import LinearMap, Scaling
from ..vector import Operator, Vector, usable_unit


class Task(NamedTuple):
    """Minimise |R (b - A d)|^2 + mu |d / C|^2, where R and C are the weights in `scaling`.

    Only a solver that `finds_least_squares` takes notice of `damping` and `face`.
    """

    A: LinearMap
    b: Vector
    scaling: Scaling | None  # it must keep squares in range; None if A and b do so already
    tolerance: Any  # the relative residual at which an iteration may stop
    max_iterations: Any
    patience: Any  # the iterations without a gain after which to give up
    damping: Any = None  # mu |b|^2 / |A^T b|^2 in the scaled problem, which has no units
    # From the gradient -A^T b, the projection onto the directions in which d is free to go.
    face: Callable[[Vector], Operator] | None = None
    is_normal: bool = False  # |R b| is 1 or 0, as all but dense solvers need

    def free_directions(self, b: Vector) -> Operator | None:
        """This takes a product. `b` is the task's own, for which a branch can be made to wait."""
        if self.face is None:
            return None
        return self.face(self.A.T.apply(b / -usable_unit(b.max_abs())))


class Answer(NamedTuple):
    solution: Vector
    residual2: Any  # |R (b - A d)|^2 / |R b|^2; NaN if A is not finite
    slope: Any  # |A^T b| / (|A| |b|) in the scaled problem, or 1 if that is unknown
    passes: Any  # products with A or its transpose
    is_solved: Any  # to the tolerance, or else as well as any d could


class LinearSolver(abc.ABC):
    name: ClassVar[str]
    is_direct: ClassVar[bool] = False  # it factors A, and so ignores the tolerance
    finds_least_squares: ClassVar[bool] = False  # so A may be singular, or not square

    @abc.abstractmethod
    def solve(self, task: Task, wanted: Any, memo: Any) -> tuple[Answer, Any]:
        """The answer, which may be anything unless it is `wanted`; and the next `memo`.

        The memo is what sparse factors keep from one solve to the next. Others pass it on.
        """
