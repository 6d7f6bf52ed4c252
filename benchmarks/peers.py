"""The runners in the race. Each is stopped as soon as it meets the tolerance.

A runner takes (F, x0, tolerance, seconds) with F jitted, and returns an `Entry`.
"""

import importlib.util
import time
import warnings

import equinox as eqx
import jax
import lineax as lx
import numpy as np
import optimistix as optx
import scipy.optimize
from common import Entry, compiled, residual_norm, timed
from scipy.sparse.linalg import LinearOperator

import kaczjax

MOST_PASSES = 10_000
INNER_TOLERANCES = (1e-2, 1e-6)  # optimistix gets the better of the two on each system


def auto(F, x0, tolerance, seconds):
    def solve(x0):
        return kaczjax.solve(F, x0, atol=tolerance, max_passes=MOST_PASSES).x

    executable, compile_seconds = compiled(solve, x0)
    return Entry(lambda: executable(x0), compile_seconds)


class _Finished(Exception):
    pass


def _scipy(solve, F, x0, tolerance, seconds):
    start = np.array(x0)

    def run():
        deadline = time.perf_counter() + seconds

        def residual(x):
            f = np.asarray(F(x))
            if f @ f <= tolerance**2 or time.perf_counter() > deadline:
                raise _Finished(x)
            return f

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return solve(residual, start, deadline).x
        except _Finished as finished:
            return finished.args[0]
        except (ValueError, OverflowError, np.linalg.LinAlgError):
            return start

    return run


def _scipy_root(method, options):
    def solve(residual, x0, deadline):
        return scipy.optimize.root(residual, x0, method=method, options=options)

    return lambda *race: Entry(_scipy(solve, *race))


def scipy_least_squares(F, x0, tolerance, seconds):
    jvp, jvp_seconds = compiled(lambda x, v: jax.jvp(F, (x,), (v,))[1], x0, x0)
    vjp, vjp_seconds = compiled(lambda x, u: jax.vjp(F, x)[1](u)[0], x0, x0)

    def solve(residual, start, deadline):
        def jacobian(x):
            at = jax.device_put(x)

            def product(function, v):
                if time.perf_counter() > deadline:
                    raise _Finished(x)
                return np.array(function(at, v.ravel()))

            return LinearOperator(
                (x.size, x.size), lambda v: product(jvp, v), lambda u: product(vjp, u), dtype=float
            )

        options = {"tr_solver": "lsmr", "ftol": None, "gtol": None, "xtol": 1e-15}
        return scipy.optimize.least_squares(residual, start, jacobian, max_nfev=10**6, **options)

    return Entry(_scipy(solve, F, x0, tolerance, seconds), jvp_seconds + vjp_seconds)


def _optimistix(make_solver):
    """Step the solver until the residual is small, then time just that many steps in one loop.

    So it pays for no stopping test, and neither its own test nor an unfinished linear solve can
    make it give up.
    """

    def runner(F, x0, tolerance, seconds):
        def fn(x, _):
            return F(x), None

        shape, tags = jax.eval_shape(F, x0), frozenset()
        initial = make_solver(1e-2).init(fn, x0, None, {}, shape, None, tags)
        initial, fixed = eqx.partition(initial, eqx.is_array)

        def advance(carry, steps, inner):
            def step(_, carry):
                state = eqx.combine(carry[1], fixed)
                x, state, _ = make_solver(inner).step(fn, carry[0], None, {}, state, tags)
                return x, eqx.filter(state, eqx.is_array)

            return jax.lax.fori_loop(0, steps, step, carry)

        executable, compile_seconds = compiled(advance, (x0, initial), 1, 1e-2)

        def search(inner):
            carry, steps, spent = (x0, initial), 0, 0.0
            while spent < seconds and steps < 1000:
                took, carry = timed(lambda carry=carry: executable(carry, 1, inner))
                steps, spent, norm = steps + 1, spent + took, residual_norm(F, carry[0])
                if norm <= tolerance:
                    return [(spent, steps, inner)]
                if not np.isfinite(carry[0]).all():
                    break
            return []

        found = [result for inner in INNER_TOLERANCES for result in search(inner)]
        if not found:
            return Entry(None, compile_seconds)
        _, steps, inner = min(found)
        return Entry(lambda: executable((x0, initial), steps, inner)[0], compile_seconds)

    return runner


def _lsmr(inner):
    return lx.LSMR(rtol=inner, atol=0.0, max_steps=2000)


def _gmres(inner):
    return lx.GMRES(rtol=inner, atol=0.0, norm=optx.two_norm, max_steps=50, stagnation_iters=5)


def _bicgstab(inner):
    return lx.BiCGStab(rtol=inner, atol=0.0, norm=optx.two_norm, max_steps=2000)


PEERS = {
    "SciPy df-sane": _scipy_root("df-sane", {"ftol": 0, "fatol": 0, "maxfev": 10**7}),
    "SciPy krylov": _scipy_root("krylov", {"fatol": 1e-300}),
    "SciPy least_squares": scipy_least_squares,
    "optimistix Newton GMRES": _optimistix(lambda e: optx.Newton(0, 0, linear_solver=_gmres(e))),
    "optimistix Newton BiCGStab": _optimistix(
        lambda e: optx.Newton(0, 0, linear_solver=_bicgstab(e))
    ),
    "optimistix Newton LSMR": _optimistix(lambda e: optx.Newton(0, 0, linear_solver=_lsmr(e))),
    "optimistix LM LSMR": _optimistix(
        lambda e: optx.LevenbergMarquardt(0, 0, linear_solver=_lsmr(e))
    ),
}
if importlib.util.find_spec("sundials4py"):  # which needs Python 3.12
    import kinsol

    PEERS |= {"KINSOL GMRES": kinsol.with_gmres, "KINSOL band": kinsol.with_band}
