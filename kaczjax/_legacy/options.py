"""Check the arguments of a solve, and make its `Setup`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import jax

from .._inputs.arrays import as_arrays, warn_if_spoilt
from .._inputs.checks import LARGEST_COUNT, as_count, as_scalar, check_count, check_number
from .._inputs.layout import PyTree
from .._inputs.tracing import Traced
from .._shards import Axes, axes_of, is_per_shard
from .._transforms import is_traced
from .engine.setup import Limits, Setup
from .inputs.data import views
from .inputs.data.reading import Sampling
from .inputs.data.table import Part
from .inputs.problem import Problem, read_problem
from .linear.pseudoinverse import LinearSettings
from .methods import METHODS, ABNKAm, Auto, Method

_PASSES_PER_STEP = 20  # allowed by the default max_passes
_FEWEST_STEPS = 100_000  # that it allows for
_LONGEST_HISTORY = 50_000_000


def _own(method: Any) -> Method:
    """This engine's counterpart of a method object."""
    if isinstance(method, Method):
        return method
    kind = METHODS.get(method.name)
    if kind is None or type(method).__name__ != kind.__name__:
        raise TypeError(f"data needs one of kaczjax's own methods, not {type(method).__name__}.")
    return kind(**{field.name: getattr(method, field.name) for field in fields(method)})


def read_setup(
    F: Callable[..., Any], x0: PyTree, method: Any, outlives_call: bool = False, **arguments: Any
) -> Setup:
    """It needs every keyword argument of `solve` that is not for watching."""
    method = _own(method)
    axes = axes_of([value for name, value in arguments.items() if name not in ("args", "data")])
    while True:
        setup = _read_setup(F, x0, method, outlives_call, axes, **arguments)
        if (needed := _varying_axes(setup)) <= axes_of(setup.problem.start):
            return setup
        axes = needed


def _varying_axes(setup: Setup) -> Axes:
    """Inside shard_map, those along which the answer differs. F may sum over others."""
    if not is_per_shard():
        return frozenset()
    problem = setup.problem
    rest = replace(setup, problem=replace(problem, equations=None, table=None))  # type: ignore[arg-type]
    leaves = jax.tree.leaves(rest, is_leaf=lambda node: isinstance(node, Traced))
    results = [v.program.jaxpr.out_avals if isinstance(v, Traced) else v for v in leaves]
    return axes_of(results)


def _read_setup(
    F: Callable[..., Any],
    x0: PyTree,
    method: Method,
    outlives_call: bool,
    axes: Axes,
    *,
    args: Any,
    data: PyTree,
    batch_size: Any,
    max_steps: Any,
    max_passes: Any,
    history: Any,
    derivative_rtol: Any,
    derivative_max_passes: Any,
    **of_problem: Any,
) -> Setup:
    args = args if type(args) is tuple else (args,)
    _check_history(history)
    data = as_arrays(data, is_data=True)
    warn_if_spoilt(data, "data")
    sampling, finds_noise = None, isinstance(of_problem["noise_level"], str)
    if finds_noise:
        _check_finding_noise(method, data, of_problem["noise_level"], of_problem["noise_factor"])
        of_problem["noise_level"] = None
    if data is not None:
        needs_sample = method.reads is Part.SAMPLE
        sampling = Sampling(
            data,
            batch_size,
            method.default_batch,
            needs_sample,
            outlives_call,
            finds_noise,
            method.is_fit,
        )
    elif batch_size is not None:
        raise ValueError("batch_size has no effect without data, whose rows it counts.")
    problem = method.adapt(read_problem(F, x0, args, sampling, axes, method.is_fit, **of_problem))
    if problem.known_root is not None and not history:
        raise ValueError("known_root is used only by the history; pass history=N too.")
    method = method.bind(views.view(problem, method.reads), args)
    return Setup(
        problem,
        method,
        _read_limits(problem, method, max_steps, max_passes),
        _read_derivative(problem, derivative_rtol, derivative_max_passes),
        int(history),
    )


def _check_finding_noise(method: Method, data: PyTree, level: str, factor: Any) -> None:
    if level != "auto":
        raise ValueError(f'noise_level must be a number or "auto", not {level!r}.')
    if data is None:
        raise ValueError(
            'noise_level="auto" keeps some rows out of the steps, so it needs them as data.'
        )
    if not isinstance(method, ABNKAm | Auto):
        raise ValueError(f'noise_level="auto" needs "abnkam" or "auto", not {method.name!r}.')
    if factor is not None:
        raise ValueError('noise_factor has no effect with noise_level="auto".')


def _check_history(history: Any) -> None:
    check_count("history", history)
    if is_traced(history):
        raise TypeError("history sets the size of arrays, so it must be a Python integer.")
    if history > _LONGEST_HISTORY:
        raise ValueError(
            f"history={history} would take gigabytes, since its arrays are made in full at the "
            f"start. The limit is {_LONGEST_HISTORY:,}; callback can follow a longer run."
        )


def _read_limits(problem: Problem, method: Method, max_steps: Any, max_passes: Any) -> Limits:
    check_count("max_steps", max_steps)
    if max_passes is None:
        steps = _FEWEST_STEPS if is_traced(max_steps) else max(int(max_steps), _FEWEST_STEPS)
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
