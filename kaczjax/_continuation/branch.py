"""What `continuation` returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._display.estimates import is_unknown
from .._display.plots import plot_branches
from .._solution import Solution
from .._transforms import is_traced


class Ending(enum.IntEnum):
    REACHED = 0
    CLOSED = 1
    MAX_POINTS = 2
    STUCK = 3
    NO_ROOT = 4
    NO_RANGE = 5


_MESSAGES = {
    Ending.REACHED: "Followed the branch to an end of the range: {}.",
    Ending.CLOSED: "The branch is a closed loop, and has come back to its start: {}.",
    Ending.MAX_POINTS: "Ran out of max_points: {}. Raise max_points or max_step; or x may be "
    "running off to infinity, and then a range that ends sooner would do.",
    Ending.STUCK: "No step can be taken from the last point: {}. The branch may end there, or "
    "leave F's domain; or F has a corner, or a Jacobian that is singular or too ill conditioned.",
}


class Folds(NamedTuple):
    """In the order met. Like those of the branch, unused entries are NaN."""

    x: Any
    parameter: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Branch:
    """The result of `continuation`: an immutable pytree, with one more leading axis under vmap.

    Attributes:
        x: The points, in the structure of x0, with a leading axis of `max_points`.
        parameter: That of each point.
        size: The number of points. Entries after those are NaN.
        folds: The points at which the parameter turns back, as `folds.x` and `folds.parameter`.
        success: Whether the last point lies on an end of the range.
    """

    x: Any
    parameter: Array
    size: Array
    folds: Folds
    success: Array
    _ending: Array
    _start: Solution

    @property
    def message(self) -> str:
        """Why the branch ends where it does."""
        self._require_values("message")
        if np.ndim(self.size) == 0:
            return self._explain(())
        failed = np.argwhere(~np.asarray(self.success)).tolist()
        count = np.size(self.size)
        summary = f"{count - len(failed)} of {count} branches reached an end of their range."
        if not failed:
            return summary
        return f"{summary} The first failure is at {failed[0]}: {self._explain(tuple(failed[0]))}"

    def plot(self) -> Any:
        """Draw x, or its largest |entry|, by the parameter; return the figure."""
        self._require_values("plot()")
        label, heights = self._heights(self.x)
        folds = self.folds.parameter, self._heights(self.folds.x)[1]
        return plot_branches((self.parameter, heights), folds, label)

    def __repr__(self) -> str:
        return f"Branch({self.message})" if self._has_values else f"Branch(size={self.size})"

    @property
    def _has_values(self) -> bool:
        return isinstance(self.size, jax.Array | np.ndarray | np.integer) and not is_traced(self)

    def _require_values(self, name: str) -> None:
        if not self._has_values:
            raise TypeError(
                f"{name} is not available inside jit, vmap or grad. Use success there, or return "
                "the Branch and look at it outside."
            )

    def _heights(self, x: Any) -> tuple[str, np.ndarray]:
        leaves = filter(is_unknown, jax.tree.leaves(x))
        flat = np.concatenate([np.reshape(v, (*self.parameter.shape, -1)) for v in leaves], axis=-1)
        if flat.shape[-1] == 1 and not np.iscomplexobj(flat):
            return "x", flat[..., 0]
        return "max |x|", np.abs(flat).max(axis=-1)

    def _explain(self, member: tuple[int, ...]) -> str:
        ending, size = (int(np.asarray(value)[member]) for value in (self._ending, self.size))
        if ending == Ending.NO_RANGE:
            return "The range is empty or not finite, so there is no branch."
        if ending == Ending.NO_ROOT:
            return f"No branch, since the solve at first failed. {self._start._explain(member)}"
        folds = int(np.isfinite(np.asarray(self.folds.parameter)[member]).sum())
        last = np.asarray(self.parameter)[member][size - 1]
        facts = f"{size} points and {folds} fold{'s' * (folds != 1)}, up to parameter {last:.8g}"
        return _MESSAGES[Ending(ending)].format(facts)
