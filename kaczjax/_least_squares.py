"""The front door for fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ._driver.watch import Watch
from ._entry import public
from ._inputs.layout import PyTree
from ._legacy.engine.covariance import excess
from ._legacy.engine.setup import Setup
from ._legacy.inputs.losses import read_loss
from ._legacy.methods import resolve
from ._legacy.methods._fit.stages import Fit
from ._legacy.options import read_setup
from ._legacy.run import finish_and_warn
from ._linear.sizes import MOST_UNKNOWNS
from ._options import read_watch
from ._solution import Solution
from ._solve import DEFAULTS


@public
def least_squares(
    F: Callable[..., Any],
    x0: PyTree,
    *,
    args: Any = (),
    data: PyTree = None,
    has_aux: bool = False,
    bounds: tuple[PyTree, PyTree] | None = None,
    row_scale: PyTree = None,
    rtol: float | None = None,
    loss: str | None = None,
    loss_scale: float | None = None,
    covariance: bool | Literal["absolute"] = False,
    linear_solver: str = "auto",
    dense_limit: int = MOST_UNKNOWNS,
    max_steps: int = DEFAULTS["max_steps"],
    max_passes: int | None = None,
    history: int = 0,
    callback: Callable[[int, float], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    derivative_rtol: float | None = None,
    derivative_max_passes: int = DEFAULTS["derivative_max_passes"],
) -> Solution:
    """Minimise |F(x, *args)|^2, as precisely as rounding allows unless you pass `rtol`.

    It works alone and under jit, vmap, scan and differentiation.

    Args:
        F: A pure JAX function that returns the residual, any pytree of arrays.
        x0: The start, any pytree of arrays. Its sizes set the scale of the first steps.
        args: Further arguments of F. Anything but a tuple is one argument.
        data: A pytree of arrays with one leading axis. F is called as F(x, rows, *args) with one
            chunk of its rows after another, so that work memory does not grow with their number.
        has_aux: F returns (residual, aux).
        bounds: (lower, upper), each a scalar, a pytree like x0, or None for an open side. Equal
            bounds fix a parameter.
        row_scale: Weights w like the residual, such as 1 / sigma. Minimise |w F|^2. A zero leaves
            its row out, even if that is NaN.
        rtol: Succeed as soon as a step could gain less than this share of |F|^2.
        loss: "soft_l1", "huber" or "cauchy", to limit the pull of outliers, as in SciPy.
        loss_scale: The weighted residual from which a row is an outlier; SciPy's `f_scale`.
        covariance: Fill `Solution.covariance` with s^2 (J^T J)^-1, where s^2 = |F|^2 / (m - n).
            With "absolute", `row_scale` is 1 / sigma, and s is 1.
        linear_solver: "dense", "krylov" or "sparse"; or "auto", which chooses.
        dense_limit: With at most this many unknowns the Jacobian is formed and factored.
        max_steps: As in `solve`.
        max_passes: As in `solve`.
        history: As in `solve`.
        callback: As in `solve`.
        callback_every: As in `solve`.
        progress: As in `solve`.
        derivative_rtol: As in `solve`.
        derivative_max_passes: As in `solve`.

    Returns:
        A `Solution`, whose `success` means a verified local minimum. A failure is a status, never
        an exception. Outside JAX's transformations it also gives a `ConvergenceWarning`.

    >>> sol = kaczjax.least_squares(lambda x: x - jnp.array([1.0, 3.0]), 0.0, covariance=True)
    >>> float(sol.x.round(5)), sol.covariance.round(5).tolist()
    (2.0, [[1.0]])
    """
    return finish_and_warn(*_read_fit(**locals()))


def _read_fit(
    F: Any, x0: PyTree, callback: Any, callback_every: Any, progress: bool, **given: Any
) -> tuple[Setup, Watch]:
    watch = read_watch(callback, callback_every, progress)
    return fit_setup_of(F, x0, False, **given), watch


def fit_setup_of(F: Any, x0: PyTree, outlives_call: bool, /, **given: Any) -> Setup:
    if isinstance(given.get("row_scale"), str):
        raise ValueError("In a fit, row_scale must be weights: they decide the answer.")
    covariance = given.pop("covariance", False)
    is_absolute = isinstance(covariance, str) and covariance == "absolute"
    if not (is_absolute or isinstance(covariance, bool | np.bool_)):
        raise TypeError(f'covariance must be True or False, or "absolute", not {covariance!r}.')
    loss = given.pop("loss", None), given.pop("loss_scale", None)
    arguments = {name: given.pop(name, default) for name, default in DEFAULTS.items()}
    setup = read_setup(F, x0, resolve(Fit, given), outlives_call, **arguments)
    if covariance and (reason := excess(setup.problem)):
        raise ValueError(reason)
    problem = replace(setup.problem, loss=read_loss(*loss, setup.problem.x.dtype))
    return replace(
        setup, problem=problem, covariance=covariance if is_absolute else bool(covariance)
    )
