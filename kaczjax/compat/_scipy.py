"""A stand-in for `scipy.optimize.root`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._extras import require
from .._inputs.equations import prepare
from .._inputs.layout import stack_number_lists
from .._options import read_fit
from .._run import begin_run
from .._solve import start
from ..methods import Method

_SCIPY_METHODS = frozenset({
    "hybr", "lm", "broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden",
    "excitingmixing", "krylov", "df-sane",
})  # fmt: skip
_RENAMED = {"maxiter": "max_steps", "maxfev": "max_passes", "fatol": "atol"}
_FIT_OPTIONS = {"max_steps", "max_passes", "bounds", "linear_solver", "dense_limit"}
_WITHOUT_COUNTERPART = frozenset({
    "M", "band", "col_deriv", "diag", "disp", "eps", "eta_strategy", "factor", "fnorm", "ftol",
    "gtol", "jac_options", "line_search", "nit", "sigma_0", "sigma_eps", "tol_norm", "xatol",
    "xtol",
})  # fmt: skip


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method = "hybr",
    jac: Any = None,
    tol: float | None = None,
    callback: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """Find a root of a JAX-traceable `fun`, with the signature of `scipy.optimize.root`.

    Args:
        fun: Called as fun(x, *args). As in SciPy, "hybr" and "lm" pass x flattened.
        x0: An array or a list of numbers.
        args: Further arguments of `fun`.
        method: One of ours. SciPy's names run "auto", with a warning except for the default.
            But "lm" on a tall system runs `least_squares`, if that has the options given.
        jac: Ignored, with a warning. If True, `fun` returns (residual, Jacobian).
        tol: A bound on the residual's 2-norm. A fit needs none: it goes on to rounding level.
        callback: Called as callback(x, f) after each step.
        options: `maxiter`, `maxfev`, `fatol`, or keyword arguments of `kaczjax.start`. SciPy's
            other options give a warning.

    Returns:
        An `OptimizeResult` with NumPy arrays. `nfev` counts passes. `status` is 1 for success, as
        in SciPy, and otherwise the `kaczjax.Status`, which is at least 2.

    >>> kaczjax.compat.root(lambda x: [x[0] + x[1] - 3, x[0] - x[1] - 1], [0, 0]).x.tolist()
    [2.0, 1.0]
    """
    optimize = require("scipy.optimize", "scipy")

    def warn(message: str) -> None:
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)

    start_x = np.asarray(x0)
    name = method.lower() if isinstance(method, str) else None
    if name in ("hybr", "lm"):
        start_x = start_x.ravel()
    if jac is not None and jac is not False:
        warn("jac is ignored: kaczjax takes its derivatives from JAX.")
    if start_x.dtype != np.float32 and start_x.dtype != np.complex64 and not jax.enable_x64.value:
        warn(
            "JAX is in 32-bit mode, so the result is float32 where SciPy's is float64. Call "
            'jax.config.update("jax_enable_x64", True) first, or pass a float32 x0.'
        )

    settings: dict[str, Any] = {}
    for option, value in (options or {}).items():
        if option in _WITHOUT_COUNTERPART:
            if value is not None and value is not False:
                warn(f"The option {option!r} has no counterpart in kaczjax, and is ignored.")
        elif option not in ("maxiter", "maxfev") or value:  # SciPy reads 0 as "the default"
            settings[_RENAMED.get(option, option)] = value

    def residual(x: jax.Array, *args: Any) -> Any:
        output = fun(x, *args)
        output = output[0] if jac and not callable(jac) else output
        if isinstance(output, list | tuple):
            output = jnp.asarray(stack_number_lists(output))
        return output if output is None or name not in ("hybr", "lm") else jnp.ravel(output)

    args = args if isinstance(args, tuple) else (args,)
    if name == "lm" and settings.keys() <= _FIT_OPTIONS and _is_tall(residual, start_x, args):
        run = begin_run(read_fit(residual, start_x, True, args=tuple(args), **settings))
        method = "least-squares"
    else:
        if name in _SCIPY_METHODS:
            if name != "hybr":
                warn(f'kaczjax has no method {method!r}; it runs "auto".')
            method = "auto"
        settings = settings if tol is None else {"atol": tol} | settings
        run = start(residual, start_x, method, args=tuple(args), **settings)
    while callback is not None and not run.done:
        steps, run = run.steps, run.step()
        if run.steps > steps:
            callback(np.array(run.x), np.array(residual(run.x, *args)))
    solution = run.finish().solution()
    return optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=np.array(solution.residual),
        success=bool(solution.success),
        status=1 if solution.success else int(solution.status),
        message=solution.message,
        nit=int(solution.steps),
        nfev=int(solution.passes),
        method=method if isinstance(method, str) else method.name,
    )


def _is_tall(residual: Callable[..., Any], x0: np.ndarray, args: tuple) -> bool:
    signature = prepare(residual, x0, tuple(args), has_aux=False)[0].signature
    return signature.f.size > signature.x.size
