"""Check the arguments of a solve, and make its `Setup`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ._display.bar import Bar
from ._engine.covariance import check_size
from ._engine.setup import Limits, Setup
from ._engine.watch import UNWATCHED, Watch
from ._inputs.checks import LARGEST_COUNT, as_count, as_scalar, check_count, check_number
from ._inputs.data import views
from ._inputs.data.reading import Sampling
from ._inputs.data.table import Part
from ._inputs.layout import PyTree
from ._inputs.problem import PROBLEM_OPTIONS, Problem, Tolerances, read_problem
from ._linear.pseudoinverse import LinearSettings
from ._transforms import is_traced
from .methods import Method, resolve
from .methods._fit.stages import Fit

_PASSES_PER_STEP = 20  # allowed by the default max_passes


def read_setup(
    F: Callable[..., Any],
    x0: PyTree,
    method: str | Method = "auto",
    outlives_call: bool = False,
    /,
    *,
    args: Any = (),
    data: PyTree = None,
    batch_size: int | None = None,
    max_steps: int = 100_000,
    max_passes: int | None = None,
    history: int = 0,
    derivative_rtol: float | None = None,
    derivative_max_passes: int = 100_000,
    **options: Any,
) -> Setup:
    args = args if type(args) is tuple else (args,)
    problem_options = {name: options.pop(name) for name in PROBLEM_OPTIONS if name in options}
    chosen = resolve(method, options)
    check_count("history", history)
    if is_traced(history):
        raise TypeError("history sets the size of arrays, so it must be a Python integer.")
    sampling = None
    if data is not None:
        needs_sample = chosen.reads is Part.SAMPLE
        sampling = Sampling(data, batch_size, chosen.default_batch, needs_sample, outlives_call)
    elif batch_size is not None:
        raise ValueError("batch_size has no effect without data, whose rows it counts.")
    problem = read_problem(F, x0, args, sampling, **problem_options)
    if isinstance(chosen, Fit):  # which no residual is small enough to end
        never = Tolerances(*(as_scalar(value, problem.x.dtype) for value in (-1, 0)))
        problem = replace(problem, tolerances=never, is_fit=True)
    problem = chosen.adapt(problem)
    if problem.known_root is not None and not history:
        raise ValueError("known_root is used only by the history; pass history=N too.")
    chosen = chosen.bind(views.view(problem, chosen.reads), args)
    return Setup(
        problem,
        chosen,
        _read_limits(problem, chosen, max_steps, max_passes),
        _read_derivative(problem, derivative_rtol, derivative_max_passes),
        int(history),
    )


def read_fit(
    F: Callable[..., Any],
    x0: PyTree,
    outlives_call: bool = False,
    /,
    *,
    covariance: bool = False,
    **options: Any,
) -> Setup:
    if isinstance(options.get("row_scale"), str):
        raise ValueError("In a fit, row_scale must be weights: they decide the answer.")
    if not isinstance(covariance, bool | np.bool_):
        raise TypeError(f"covariance must be True or False, not {covariance!r}.")
    setup = read_setup(F, x0, Fit, outlives_call, **options)  # type: ignore[arg-type]
    if covariance:
        check_size(setup.problem)
    return replace(setup, wants_covariance=bool(covariance))


def _read_limits(problem: Problem, method: Method, max_steps: Any, max_passes: Any) -> Limits:
    check_count("max_steps", max_steps)
    if max_passes is None:
        steps = 100_000 if is_traced(max_steps) else max(int(max_steps), 100_000)
        max_passes = min(
            (steps + 2) * max(_PASSES_PER_STEP, method.passes_per_step()), LARGEST_COUNT
        )
    check_count("max_passes", max_passes, least=1 + problem.setup_passes)
    return Limits(as_count(max_steps), as_count(max_passes))


def _read_derivative(problem: Problem, rtol: Any, max_passes: Any) -> LinearSettings:
    if rtol is None:
        rtol = 1e-10 if problem.is_double else 1e-6
    check_number("derivative_rtol", rtol, "in [0, 1)", lambda v: 0 <= v < 1)
    check_count("derivative_max_passes", max_passes)
    return LinearSettings(as_scalar(rtol, problem.x.dtype), as_count(max_passes))


def read_watch(callback: Any, every: Any, progress: bool) -> Watch:
    if callback is None and not progress:
        if every != 1:
            raise ValueError("callback_every has no effect without callback.")
        return UNWATCHED
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function (step, residual_norm).")
    check_count("callback_every", every, least=1)
    return Watch(callback, int(every), Bar() if progress else None)
