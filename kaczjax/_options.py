"""Check the arguments of a solve, and make its `Setup`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from ._display.bar import Bar
from ._driver.setup import Limits, Request, Setup
from ._driver.watch import UNWATCHED, Watch
from ._inputs.checks import (
    LARGEST_COUNT,
    as_count,
    as_scalar,
    check_count,
    check_not_negative,
    check_number,
)
from ._inputs.layout import PyTree
from ._inputs.reading import read_system
from ._inputs.system import System
from ._inputs.tracing import Traced
from ._linear.refinement import Accuracy
from ._linear.vector import Vector
from ._shards import Axes, axes_of, is_per_shard
from ._stopping.targets import Tolerances
from ._transforms import is_traced
from .methods import Method

_PASSES_PER_STEP = 20  # allowed by the default max_passes
_FEWEST_STEPS = 100_000  # that it allows for
_LONGEST_HISTORY = 50_000_000


def read_setup(F: Callable[..., Any], x0: PyTree, method: Method, **arguments: Any) -> Setup:
    """It needs every keyword argument of `solve` that is not for data or for watching."""
    axes = axes_of([value for name, value in arguments.items() if name != "args"])
    while True:
        setup = _read_setup(F, x0, method, axes, **arguments)
        if (needed := _varying_axes(setup)) <= axes_of(setup.system.start):
            return setup
        axes = needed


def _varying_axes(setup: Setup) -> Axes:
    """Inside shard_map, those along which the answer differs. F may sum over others."""
    if not is_per_shard():
        return frozenset()
    system = replace(setup.system, equations=None)  # type: ignore[arg-type]
    leaves = jax.tree.leaves(setup.with_system(system), lambda node: isinstance(node, Traced))
    return axes_of([v.program.jaxpr.out_avals if isinstance(v, Traced) else v for v in leaves])


def _read_setup(
    F: Callable[..., Any],
    x0: PyTree,
    method: Method,
    axes: Axes,
    *,
    args: Any,
    atol: Any,
    rtol: Any,
    max_steps: Any,
    max_passes: Any,
    history: Any,
    known_root: PyTree,
    derivative_rtol: Any,
    derivative_max_passes: Any,
    **of_system: Any,
) -> Setup:
    args = args if type(args) is tuple else (args,)
    _check_history(history)
    system = method.adapt(read_system(F, x0, args, axes, **of_system))
    tolerances = _read_tolerances(system, atol, rtol)
    method = method.bind(system, args)
    limits = _read_limits(system, method, max_steps, max_passes)
    accuracy = _read_derivative(system, derivative_rtol, derivative_max_passes)
    root = _read_known_root(system, known_root, history)
    return Setup(Request(system, tolerances, limits, accuracy), method, root, int(history))


def _read_tolerances(system: System, atol: Any, rtol: Any) -> Tolerances | None:
    if atol is None and rtol is None:
        if system.is_iteration and not system.equations.has_derivative():
            raise TypeError(
                "JAX cannot differentiate G, which the default stopping rule needs. Pass atol."
            )
        return None
    atol, rtol = (0.0 if value is None else value for value in (atol, rtol))
    check_not_negative("atol", atol)
    check_not_negative("rtol", rtol)
    return Tolerances(as_scalar(atol, system.x.dtype), as_scalar(rtol, system.x.dtype))


def _read_known_root(system: System, root: PyTree, history: int) -> Vector | None:
    if root is None:
        return None
    arrays = system.x.match(root, "known_root", system.start)
    if not history:
        raise ValueError("known_root is used only by the history; pass history=N too.")
    return system.x.pack(arrays)


def _check_history(history: Any) -> None:
    check_count("history", history)
    if is_traced(history):
        raise TypeError("history sets the size of arrays, so it must be a Python integer.")
    if history > _LONGEST_HISTORY:
        raise ValueError(
            f"history={history} would take gigabytes, since its arrays are made in full at the "
            f"start. The limit is {_LONGEST_HISTORY:,}; callback can follow a longer run."
        )


def _read_limits(system: System, method: Method, max_steps: Any, max_passes: Any) -> Limits:
    check_count("max_steps", max_steps)
    if max_passes is None:
        steps = _FEWEST_STEPS if is_traced(max_steps) else max(int(max_steps), _FEWEST_STEPS)
        max_passes = min(
            (steps + 2) * max(_PASSES_PER_STEP, method.passes_per_step()), LARGEST_COUNT
        )
    check_count("max_passes", max_passes, least=1 + system.setup_passes)
    return Limits(as_count(max_steps), as_count(max_passes))


def _read_derivative(system: System, rtol: Any, max_passes: Any) -> Accuracy:
    if rtol is None:
        rtol = 1e-10 if system.is_double else 1e-6
    check_number("derivative_rtol", rtol, "in [0, 1)", lambda v: 0 <= v < 1)
    check_count("derivative_max_passes", max_passes)
    return Accuracy(as_scalar(rtol, system.x.dtype), as_count(max_passes))


def read_watch(callback: Any, every: Any, progress: bool) -> Watch:
    if callback is None and not progress:
        if every != 1:
            raise ValueError("callback_every has no effect without callback.")
        return UNWATCHED
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function (step, residual_norm).")
    check_count("callback_every", every, least=1)
    return Watch(callback, int(every), Bar() if progress else None)
