"""Run a solve: to its end, or as a pytree that the user advances."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ._derivatives.failures import marked
from ._driver.program import Snapshot, begin
from ._driver.report import differentiable, solution_of
from ._driver.run import is_transformed, resume, run_to_end
from ._driver.setup import Setup
from ._driver.state import State
from ._driver.watch import Watch
from ._entry import mesh_of, public
from ._inputs.checks import as_count, check_count
from ._solution import ConvergenceWarning, Solution
from ._transforms import constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A solve in progress, from `kaczjax.start`. It is a pytree, so it can be a `scan` carry.

    Its fields are private, and it is no storage format: to continue in another process, save x.
    """

    _setup: Setup
    _snapshot: Snapshot

    @property
    def _state(self) -> State:
        return self._snapshot.state.unpack()

    @property
    @public
    def x(self) -> Any:
        """The current iterate. Until it is a root, its derivative is NaN."""
        system, state = self._setup.system, self._state
        x, mark = differentiable(self._setup.request, state, state.x)
        return system.equations.x_tree(marked(system.x.unpack(x), mark))

    @property
    @public
    def steps(self) -> Array:
        return self._state.steps

    @property
    @public
    def done(self) -> Array:
        """Whether the run has converged, failed, or reached `max_steps` or `max_passes`."""
        return ~self._state.can_go_on(self._setup.limits)

    @public
    def step(self) -> Run:
        """The run one step later. A run that is done stays as it is."""
        return Run(self._setup, resume(self._setup, self._snapshot, self.steps + 1))

    @public
    def finish(self, *, max_steps: int | None = None, max_passes: int | None = None) -> Run:
        """The run when it is done. New limits count from the start, and let a run resume."""
        limits = self._setup.limits
        for name, value in (("steps", max_steps), ("passes", max_passes)):
            if value is not None:
                check_count(f"max_{name}", value, least=int(name == "passes"))
                limits = limits._replace(**{name: as_count(value)})
        setup = self._setup.with_limits(limits)
        return Run(setup, resume(setup, self._snapshot))

    @public
    def solution(self) -> Solution:
        """The result so far. A run that could go on has the status `MAX_STEPS`."""
        return solution_of(self._setup, self._snapshot.state)

    def __repr__(self) -> str:
        return f"Run(method={self._setup.method.name}, steps={self.steps})"


def begin_run(setup: Setup) -> Run:
    with mesh_of(setup):  # F may close over sharded arrays
        return Run(setup, begin(constant(setup)))


def finish_and_warn(setup: Setup, watch: Watch) -> Solution:
    with mesh_of(setup):
        solution = solution_of(setup, run_to_end(setup, watch))
    if not is_transformed(setup) and not np.asarray(solution.success):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=4)
    return solution
