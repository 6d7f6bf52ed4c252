"""A stand-in for `scipy.optimize.root`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._entry import public
from .._inputs.equations import prepare
from .._inputs.layout import stack_number_lists
from .._inputs.start import as_inexact
from .._least_squares import fit_setup_of
from .._legacy.engine.covariance import excess, inverse_gram
from .._legacy.run import begin_run
from .._run import Run
from .._solution import Solution, Status
from .._solve import DEFAULTS, start
from .._transforms import bounded_jit
from ..methods import Method
from ._scipy_options import METHODS, MINPACK, Request, read_options

_FIT_OPTIONS = {"max_steps", "max_passes", "bounds", "linear_solver", "dense_limit"}
_OF_THE_SYSTEM = {"bounds", "project", "preconditioner", "linear_solver", "dense_limit"}
_MOST_REFINEMENTS = 8


@public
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
        tol: As in SciPy: `ftol` for "df-sane", and `xtol` for its other methods. With one of our
            methods, or a system that SciPy refuses as not square, it bounds the residual's 2-norm.
        callback: Called as callback(x, f) after each step.
        options: `fatol`, `ftol`, `xatol`, `xtol`, `maxiter`, `maxfev`, or keyword arguments of
            `kaczjax.start`. SciPy's other options give a warning.

    Returns:
        An `OptimizeResult` with NumPy arrays. `nfev` counts passes. `status` is 1 for success, as
        in SciPy, and otherwise the `kaczjax.Status`, which is at least 2. "lm" also gives
        `cov_x`, within the limits of `least_squares`' covariance.

    >>> sol = kaczjax.compat.root(lambda x: [x[0] + x[1] - 3, x[0] - x[1] - 1], [0, 0])
    >>> sol.x.round(9).tolist()
    [2.0, 1.0]
    """
    from scipy import optimize  # slow to import

    def warn(message: str) -> None:
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)

    start_x = np.asarray(x0)
    name = method.lower() if isinstance(method, str) else None
    if name in MINPACK:
        start_x = start_x.ravel()
    if jac is not None and jac is not False:
        warn("jac is ignored: kaczjax takes its derivatives from JAX.")
    if start_x.dtype != np.float32 and start_x.dtype != np.complex64 and not jax.enable_x64.value:
        warn(
            "JAX is in 32-bit mode, so the result is float32 where SciPy's is float64. Call "
            'jax.config.update("jax_enable_x64", True) first, or pass a float32 x0.'
        )

    def residual(x: jax.Array, *args: Any) -> Any:
        output = fun(x, *args)
        output = output[0] if jac and not callable(jac) else output
        if isinstance(output, list | tuple):
            output = jnp.asarray(stack_number_lists(output))
        return output if output is None or name not in MINPACK else jnp.ravel(output)

    system = _System(
        residual, start_x, tuple(args) if isinstance(args, tuple) else (args,), callback
    )
    # Counting the equations takes a trace of F, and matters only to these.
    surplus = system.surplus() if name == "lm" or tol is not None else 0
    request, settings, differences = read_options(name, tol, options or {}, surplus == 0)
    is_fit = name == "lm" and surplus > 0 and not request.bounds_residual
    is_fit &= settings.keys() <= _FIT_OPTIONS
    if name in METHODS:
        if name != "hybr" and not is_fit:
            differences.append(f'kaczjax has no method {method!r}; it runs "auto".')
        method = "least-squares" if is_fit else "auto"
    for difference in differences:
        warn(difference)

    if is_fit:
        solution = _fit(system, settings)
    else:
        solution = _search(system, method, request, settings)
        if request.bounds_step:
            solution, has_settled = _refine(system, solution, request, settings)
            if solution.success and not has_settled:
                warn("x is a root, but rounding or a limit kept it from xtol or xatol.")
    return optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=np.array(solution.residual),
        success=bool(solution.success),
        status=1 if solution.success else int(solution.status),
        message=solution.message,
        nit=int(solution.steps),
        nfev=int(solution.passes),
        method=method if isinstance(method, str) else method.name,
        **({"cov_x": _cov_x(system, solution)} if name == "lm" else {}),
    )


class _System(NamedTuple):
    residual: Callable[..., Any]
    x0: np.ndarray
    args: tuple
    callback: Callable[[np.ndarray, np.ndarray], Any] | None

    def at(self, x: Any) -> np.ndarray:
        return np.array(self.residual(as_inexact(x), *self.args))

    def surplus(self) -> int:
        """The equations beyond the number of unknowns."""
        signature = prepare(self.residual, self.x0, self.args, has_aux=False)[0].signature
        return signature.f.size - signature.x.size

    def start(self, x: Any, method: Any, **settings: Any) -> Run:
        return start(self.residual, x, method, args=self.args, **settings)

    def step(self, run: Run) -> Run:
        later = run.step()
        if self.callback is not None and later.steps > run.steps:
            self.callback(np.array(later.x), self.at(later.x))
        return later

    def finish(self, run: Run) -> Solution:
        while self.callback is not None and not run.done:
            run = self.step(run)
        return run.finish().solution()


def _fit(system: _System, settings: dict[str, Any]) -> Solution:
    """A minimum, unless it is only a local one and `auto` finds a root."""
    setup = fit_setup_of(system.residual, system.x0, True, args=system.args, **settings)
    fit = system.finish(begin_run(setup))
    is_root = fit.residual_norm <= setup.problem.smallness * np.linalg.norm(system.at(system.x0))
    if is_root or (left := _left(settings, fit)) is None:
        return fit
    root = system.start(system.x0, "auto", **settings | left).finish().solution()
    return _after(fit, root) if root.success else fit


def _cov_x(system: _System, solution: Solution) -> np.ndarray | None:
    """(J^T J)^-1. As in SciPy, it is None after a failure, or if J is singular."""
    if not solution.success or solution.x.size > solution.residual.size:
        return None
    problem = fit_setup_of(system.residual, solution.x, False, args=system.args).problem
    if excess(problem):
        return None
    matrix = np.array(_inverse_gram(problem))
    return matrix if np.isfinite(matrix).all() else None


_inverse_gram = bounded_jit(lambda problem: inverse_gram(problem, problem.x0(), 1))


def _search(system: _System, method: Any, request: Request, settings: dict[str, Any]) -> Solution:
    """The default rule bounds the step. Our 2-norm is no smaller than SciPy's maximum norm."""
    most = request.most_residual(system.at(system.x0)) if request.bounds_residual else math.inf
    if most == math.inf or request.bounds_step:
        return system.finish(system.start(system.x0, method, **settings))
    solution = system.finish(system.start(system.x0, method, **{"atol": most} | settings))
    is_small = request.norm(solution.residual) <= most and np.isfinite(solution.x).all()
    return _judged(solution, solution.success or is_small)


def _refine(
    system: _System, found: Solution, request: Request, settings: dict[str, Any]
) -> tuple[Solution, bool]:
    """Take Newton's steps until the tolerances hold; and say whether those on the step do."""
    most = request.most_residual(system.at(system.x0))
    is_small = request.norm(found.residual) <= most
    # What the default rule guarantees, if it is in force.
    known = (1e-8 if np.finfo(found.x.dtype).bits == 64 else 1e-4) * request.norm(found.x)
    is_known = not settings.keys() & {"atol", "rtol", "noise_level"}
    is_known &= known <= request.most_step(found.x)
    if found.residual_norm == 0 or (is_known and is_small):
        return found, True
    if not found.success or (left := _left(settings, found)) is None:
        return _judged(found, found.success and is_small), False

    own = {name: settings[name] for name in settings.keys() & _OF_THE_SYSTEM}
    left["max_steps"] = min(left["max_steps"], _MOST_REFINEMENTS)
    run, has_settled = system.start(found.x, "newton", atol=0.0, **own, **left), False
    while not (run.done or (has_settled and is_small)):
        before, run = run, system.step(run)
        f, step = system.at(run.x), request.norm(run.x - before.x)
        is_small = request.norm(f) <= most
        is_short = bool(run.steps > before.steps) and step <= request.most_step(run.x)
        has_settled = is_short or not f.any()
    refined = _after(found, run.solution())
    return _judged(refined, request.norm(refined.residual) <= most), has_settled


def _left(settings: dict[str, Any], earlier: Solution) -> dict[str, int] | None:
    """The limits for one more run, or None if they are used up."""
    left = {"max_steps": int(settings.get("max_steps", DEFAULTS["max_steps"])) - int(earlier.steps)}
    if settings.get("max_passes") is not None:
        left["max_passes"] = int(settings["max_passes"]) - int(earlier.passes)
    return left if min(left.values()) > 0 else None


def _after(earlier: Solution, later: Solution) -> Solution:
    return replace(later, steps=earlier.steps + later.steps, passes=earlier.passes + later.passes)


def _judged(solution: Solution, success: Any) -> Solution:
    if bool(success) == bool(solution.success):
        return solution
    status = Status.CONVERGED if success else Status.STALLED
    return replace(solution, success=jnp.array(bool(success)), status=jnp.int32(status))
