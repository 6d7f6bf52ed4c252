"""What a solve returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ._display.estimates import estimates, goodness, is_unknown, standard_errors
from ._display.messages import (
    FIT_MESSAGES,
    LEAVE_OUT,
    MESSAGES,
    SETTLED,
    Facts,
    advice,
    first_bad_entry,
    found_level,
)
from ._display.plots import plot_histories
from ._display.tables import html_table
from ._transforms import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. The first two are successes, and only a fit has the last two."""

    CONVERGED = 0
    NOISE_LEVEL_REACHED = 1
    MAX_STEPS = 2
    MAX_PASSES = 3
    STALLED = 4
    STATIONARY = 5
    NONFINITE = 6
    PLATEAU = 7
    DIVERGED = 8

    @classmethod
    def _missing_(cls, value: object) -> Status | None:
        """Let `Status(sol.status)` take the array."""
        return cls(int(value)) if isinstance(value, jax.Array) and value.ndim == 0 else None


class SolveError(RuntimeError):
    """Raised by `Solution.raise_if_failed`."""


class ConvergenceWarning(RuntimeWarning):
    """A solve outside JAX's transformations found no root, or a fit no minimum."""


class History(NamedTuple):
    """Entry k describes the iterate x_k and the step taken from it. Unused entries are NaN.

    Attributes:
        residual_norm: |F(x_k)|.
        error: |x_k - known_root|, or None without a known root.
        step_size: alpha in the step -alpha J^T f_B + beta p; for a block projection, the fraction
            of it that was taken.
        momentum: beta.
        block_size: The number of rows used.
        fallback: 1 if ABNKAm took its fallback step, else 0.
    """

    residual_norm: Array
    error: Array | None
    step_size: Array
    momentum: Array
    block_size: Array
    fallback: Array


class Context(NamedTuple):
    """What a message needs to know, beyond the numbers."""

    method: str
    stages: tuple[str, ...]
    constrained: bool
    single_precision: bool
    linear_solvers: tuple[str, ...] = ()  # for each of the run's loops
    could_be_sparse: bool = False
    has_data: bool = False
    is_fit: bool = False
    surplus: int = 0  # of equations over unknowns
    finds_noise: bool = False
    may_be_plateau: bool = False  # a level that was found, whose proof may have a short reach
    has_rtol: bool = False  # in a fit
    has_goodness: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve: an immutable pytree, with a leading axis under vmap.

    Attributes:
        x: The root or minimiser, in the structure of x0. On failure, the best finite iterate.
        success: Whether the residual at `x` is finite and small; for a fit, a verified minimum.
        status: An integer that compares with the members of `Status`.
        residual: F(x).
        residual_norm: Its 2-norm.
        steps: The steps taken.
        passes: Evaluations of F, jvps and vjps together.
        stage: The number of the stage that finished; see `stage_name`.
        aux: F's second output at `x`, with `has_aux`.
        history: A `History`, with `history=N`.
        covariance: That of the ravelled x, from `least_squares` with `covariance=True`.
        noise_level: With `noise_level="auto"`, the least error on the rows kept out, scaled up to a
            2-norm over all rows; 0 at a root.
    """

    x: Any
    success: Array
    status: Array
    residual: Any
    residual_norm: Array
    steps: Array
    passes: Array
    stage: Array
    aux: Any
    history: History | None
    _context: Context = field(metadata={"static": True})
    _loop: Array | None = None  # the one that finished
    _bad_row: Array | None = None  # of the data, after a failure; negative if there is none
    covariance: Array | None = None
    _start_norm: Array | None = None
    noise_level: Array | None = None
    _merit: Array | None = None  # the norm that a fit has minimised, if that is not F's own
    _freedom: Array | None = None  # its degrees, if they are not m - n

    @property
    def standard_errors(self) -> Any:
        """The roots of the covariance's diagonal, in the structure of x. None without that."""
        return None if self.covariance is None else standard_errors(self.x, self.covariance)

    @property
    def stage_name(self) -> Any:
        """The stage of `auto` that finished, or the method's name. An array for a batch."""
        self._require_values("stage_name")
        return np.array(self._context.stages, dtype=object)[np.asarray(self.stage)]

    @property
    def message(self) -> str:
        """What happened and, after a failure, what to try."""
        self._require_values("message")
        if np.ndim(self.status) == 0:
            return self._explain(())
        failed = np.argwhere(~np.asarray(self.success))
        summary = (
            f"{np.size(self.status) - len(failed)} of {np.size(self.status)} solves succeeded."
        )
        if not len(failed):
            return summary
        first = failed[0].tolist()
        return f"{summary} The first failure is at {first}: {self._explain(tuple(first))}"

    def raise_if_failed(self) -> Solution:
        """Raise `SolveError` unless every solve succeeded; return the solution otherwise."""
        self._require_values("raise_if_failed()")
        if not np.all(np.asarray(self.success)):
            raise SolveError(self.message)
        return self

    def plot(self) -> Any:
        """Draw convergence, momentum and block size from the history; return the figure."""
        self._require_values("plot()")
        return plot_histories({self._context.method: self.history})

    def __repr__(self) -> str:
        return (
            f"Solution({', '.join(f'{name}={value}' for name, value in self._summary().items())})"
        )

    def _repr_html_(self) -> str | None:
        if not self._has_values:
            return None
        rows = [[name, value] for name, value in self._summary().items()]
        if not np.all(np.asarray(self.success)):
            rows.append(["message", self.message])
        return html_table(["Solution", ""], rows)

    @property
    def _has_values(self) -> bool:
        return isinstance(self.status, jax.Array | np.ndarray | np.integer) and not is_traced(
            (self.status, self.residual_norm, self.covariance)
        )

    def _require_values(self, name: str) -> None:
        if not self._has_values:
            raise TypeError(
                f"{name} is not available inside jit, vmap or grad. Use success and status there, "
                "or return the Solution and look at it outside."
            )

    def _summary(self) -> dict[str, str]:
        summary = {"method": self._context.method}
        if not self._has_values:
            return summary | {"status": str(self.status)}
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status):
            tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            summary |= {"batch": str(np.shape(self.status)), "status": " + ".join(tally)}
        else:
            summary["status"] = Status(codes[0]).name
            if len(self._context.stages) > 1:
                summary["stage"] = self.stage_name
        loops = np.unique(np.asarray([] if self._loop is None else self._loop))
        solvers = dict.fromkeys(self._context.linear_solvers[loop] for loop in loops)
        if any(solvers):
            summary["linear_solver"] = " + ".join(filter(None, solvers))
        has_errors = self.covariance is not None and not np.ndim(self.status) and self.success
        merit = self.residual_norm if self._merit is None else self._merit
        freedom = self._context.surplus if self._freedom is None else self._freedom
        # Older pickles do not say how many rows there were, or what their weights made of them.
        has_goodness = self._context.has_goodness and not np.ndim(self.status) and self.success
        return summary | {
            "residual_norm": _span(self.residual_norm, ".2e"),
            **(goodness(float(merit), int(freedom)) if has_goodness else {}),
            "steps": _span(self.steps, "d"),
            "passes": _span(self.passes, "d"),
            **(estimates(self.x, self.covariance) if has_errors else {"x": _sketch(self.x)}),
        }

    def _explain(self, member: tuple[int, ...]) -> str:
        status, norm, steps, passes, stage = (
            np.asarray(value)[member]
            for value in (self.status, self.residual_norm, self.steps, self.passes, self.stage)
        )
        context = self._context
        lack = "No fit" if context.is_fit else "No root"
        leave_out = LEAVE_OUT * context.is_fit
        if self._bad_row is not None and (row := np.asarray(self._bad_row)[member]) >= 0:
            return (
                f"{lack}: row {row} of the data is the first that is not finite, or whose "
                "residual is not. Remove such rows, or start from a point where F is defined."
                + leave_out
            )
        if status == Status.NONFINITE and not np.isfinite(norm):
            place = first_bad_entry(self.residual, member)
            return (
                f"F(x0) is not finite{place and f', first in {place}'}. Check the data, and start "
                "from a point where F is defined." + leave_out
            )
        where = f" in stage {context.stages[stage]!r}" if len(context.stages) > 1 else ""
        facts = f"|F(x)| = {norm:.2e} after {steps} steps and {passes} passes{where}."
        name = Status(status).name
        headline = (FIT_MESSAGES if context.is_fit else MESSAGES)[name][0]
        if status == Status.DIVERGED and context.stages[stage] == "damped":
            return f"{SETTLED[0]}: {facts} {SETTLED[1]}"
        if status == Status.CONVERGED and context.has_rtol:
            headline = "Converged, as far as rtol asks"
        if status == Status.NOISE_LEVEL_REACHED and self.noise_level is not None:
            level = np.asarray(self.noise_level)[member]
            facts += found_level(level, context.stages[stage], context.may_be_plateau)
        if status <= Status.NOISE_LEVEL_REACHED:
            return f"{headline}: {facts}"
        start_norm = np.nan if self._start_norm is None else np.asarray(self._start_norm)[member]
        return f"{headline}: {facts} {advice(Facts(name, float(norm), float(start_norm)), context)}"


def _span(values: Array, form: str) -> str:
    array = np.asarray(values)
    if not array.size:
        return "none"
    low, high = (format(value, form) for value in np.sort(array, axis=None)[[0, -1]])
    return low if low == high else f"{low} to {high}"


def _sketch(x: Any) -> str:
    leaves = [leaf for leaf in jax.tree.leaves(x) if is_unknown(leaf)]
    if len(leaves) != 1 or leaves[0] is not x:
        return f"{type(x).__name__} of {sum(leaf.size for leaf in leaves)} numbers"
    if x.ndim <= 1 and x.size <= 4 and not is_traced(x):
        return np.array2string(np.asarray(x), precision=7, separator=", ")
    return f"{x.dtype}{list(x.shape)}"
