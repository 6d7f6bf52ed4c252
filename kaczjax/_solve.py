"""The front door."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from . import _run
from ._driver.setup import Setup
from ._driver.watch import Watch
from ._entry import public
from ._inputs.layout import PyTree
from ._inputs.names import unknown_argument
from ._legacy import options as legacy_options
from ._legacy import run as legacy_run
from ._options import read_setup, read_watch
from ._run import Run
from ._solution import Solution
from .methods import Method, resolve


@public
def solve(
    F: Callable[..., Any],
    x0: PyTree,
    method: str | Method = "auto",
    *,
    args: Any = (),
    data: PyTree = None,
    batch_size: int | None = None,
    has_aux: bool = False,
    atol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_steps: int = 100_000,
    max_passes: int | None = None,
    noise_level: float | Array | str | None = None,
    noise_factor: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    project: Callable[[PyTree], PyTree] | None = None,
    row_scale: PyTree = None,
    preconditioner: Callable[..., PyTree] | None = None,
    key: Array | None = None,
    history: int = 0,
    known_root: PyTree = None,
    callback: Callable[[int, float], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    derivative_rtol: float | None = None,
    derivative_max_passes: int = 100_000,
    **method_options: Any,
) -> Solution:
    """Solve F(x, *args) = 0. It works alone and under jit, vmap, scan and differentiation.

    Args:
        F: A pure JAX function that returns the residual, any pytree of arrays.
        x0: The start, any pytree of arrays. A list or tuple of numbers is one vector.
        method: A name such as "auto" or "abnkam", or an object such as `ABNKAm(theta=0.1)`.
        args: Further arguments of F. Anything but a tuple is one argument.
        data: A pytree of arrays with one leading axis. F is called as F(x, rows, *args) with some
            of its rows, and returns the equations of each. Steps then read only a sample.
        batch_size: The rows that a sampled step reads.
        has_aux: F returns (residual, aux).
        atol: Stop at |F(x)| <= atol + rtol |F(x0)|; if only one is given the other is 0. With
            neither, stop when each equation is small beside its own terms and a Newton correction
            would move no unknown, whatever their units.
        rtol: See `atol`.
        max_steps: The limit on steps.
        max_passes: The limit on evaluations of F, jvps and vjps together. The default is 20 for
            each step allowed, and at least two million.
        noise_level: The 2-norm of the noise in the residual. Stop at `noise_factor` times it.
            With `data`, "auto" stops when rows that are kept out of the steps no longer improve.
        noise_factor: At least 1; 1.1 by default.
        bounds: (lower, upper), each a scalar, a pytree like x0, or None for an open side.
        project: A function that maps a pytree like x0 into the feasible set.
        row_scale: Positive weights like the residual, or "auto". They shape the steps; the
            tolerances still apply to F as written.
        preconditioner: A function (x, r, *args), linear in r, that approximates J(x)^-1 r.
        key: The random key of a randomised method, or of the samples. None is a fixed seed.
        history: Record this many iterates in `Solution.history`; at most 50 million.
        known_root: Also record the distance to this point.
        callback: Called with the step number and the residual norm.
        callback_every: The steps between calls of `callback`.
        progress: Show a tqdm bar.
        derivative_rtol: The relative residual of the linear solve behind a derivative; 1e-10 by
            default, 1e-6 in float32.
        derivative_max_passes: The budget of that solve, apart from the probes that balance and
            check it. If it fails, the derivative is NaN.
        **method_options: Such as `theta=0.1` or `linear_solver="sparse"`.
            See the method's class.

    Returns:
        A `Solution`. A failure is a status, never an exception. Outside JAX's transformations it
        also gives a `ConvergenceWarning`.

    >>> sol = kaczjax.solve(lambda x, a: x**2 - a, 1.0, args=9.0)
    >>> bool(sol.success), round(float(sol.x), 5)
    (True, 3.0)
    """
    setup, watch = _read_solve(**locals())
    return engine_of(setup).finish_and_warn(setup, watch)


def _read_solve(
    F: Any, x0: PyTree, method: Any, method_options: dict[str, Any], **arguments: Any
) -> tuple[Setup, Watch]:
    watch = read_watch(*(arguments.pop(name) for name in _WATCHING))
    return _read(F, x0, resolve(method, method_options, _NAMES), False, **arguments), watch


def _read(
    F: Any, x0: PyTree, method: Method, outlives_call: bool, data: Any, batch_size: Any, **rest: Any
) -> Any:
    if data is not None:
        given = {"data": data, "batch_size": batch_size, **rest}
        return legacy_options.read_setup(F, x0, method, outlives_call, **given)
    if batch_size is not None:
        raise ValueError("batch_size has no effect without data, whose rows it counts.")
    return read_setup(F, x0, method, **rest)


def engine_of(setup: Any) -> Any:
    """The module that runs it. Solves with `data` have an engine of their own."""
    return _run if isinstance(setup, Setup) else legacy_run


_WATCHING = ("callback", "callback_every", "progress")
_NAMES = tuple(inspect.signature(solve).parameters)[:-1]
DEFAULTS = {k: v for k, v in inspect.unwrap(solve).__kwdefaults__.items() if k not in _WATCHING}


def setup_of(F: Any, x0: PyTree, method: Any, outlives_call: bool, /, **given: Any) -> Setup:
    """For callers that take the arguments of `solve` as keywords, but watch no run."""
    if watching := given.keys() & _WATCHING:
        raise TypeError(f"{min(watching)} is an argument of solve and least_squares only.")
    arguments = {name: given.pop(name, default) for name, default in DEFAULTS.items()}
    return _read(F, x0, resolve(method, given, _NAMES), outlives_call, **arguments)


def read_options(
    F: Any, x0: PyTree, method: Any, wrap: Callable[..., Method], given: dict[str, Any]
) -> tuple[Setup, Watch]:
    """The keywords of `solve`, for a method that has this one as its `fallback`."""
    defaults = inspect.unwrap(solve).__kwdefaults__
    arguments = {name: given.pop(name, default) for name, default in defaults.items()}
    if method is None and given:
        raise unknown_argument(min(given), "a run with method=None", _NAMES)
    whole = wrap(fallback=None if method is None else resolve(method, given, _NAMES))
    return _read_solve(F, x0, whole, {}, **arguments)


@public
def start(F: Callable[..., Any], x0: PyTree, method: str | Method = "auto", **options: Any) -> Run:
    """Begin a solve that you advance yourself. It takes the same steps as `solve`.

    The arguments are those of `solve`, less `callback`, `callback_every` and `progress`.

    >>> run = kaczjax.start(lambda x: x**2 - 4, 1.0, "abnkam")
    >>> float(run.step().x)
    2.5
    >>> bool(run.finish().solution().success)
    True
    """
    setup = setup_of(F, x0, method, True, **options)
    return engine_of(setup).begin_run(setup)
