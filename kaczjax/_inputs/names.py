"""For a name that we do not know, say which of ours was meant."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable

# What other libraries call our arguments.
_OTHER_NAMES = {
    "F": "fun func fn f residual_fn",
    "x0": "y0 p0 init_params initial_guess",
    "method": "solver algorithm",
    "args": "kwargs",
    "atol": "tol tolerance fatol f_tol abstol",
    "rtol": "ftol f_rtol reltol",
    "max_steps": "maxiter maxiters max_iter max_iters max_iterations maxsteps nit iter",
    "max_passes": "maxfev max_nfev",
    "loss_scale": "f_scale",
    "preconditioner": "M inner_M precond",
    "key": "seed rng random_state",
    "progress": "verbose disp progress_meter",
    "covariance": "cov",
    "loss": "",
}
# For those, a new name alone would not do.
_OTHER_MEANINGS = {
    "jac fprime Dfun jacobian": "JAX supplies the derivatives of F, so leave it out; a rule of "
    "your own goes in jax.custom_jvp, and linear_solver says whether J is formed.",
    "jac_sparsity band": 'The pattern is detected; pass linear_solver="sparse" to insist on it.',
    "xtol xatol x_tol x_rtol gtol": "Without atol and rtol, a run goes on until x holds still.",
    "options solver_options": "Pass each option as a keyword argument of its own.",
    "throw": "Call raise_if_failed() on the solution.",
    "full_output": "The Solution holds everything; history=N adds the iterates' norms.",
    "sigma": "Pass row_scale=1 / sigma. For a covariance matrix, solve with its Cholesky factor "
    "inside F.",
    "weights w": "Pass row_scale=weights if they multiply the residual, as lmfit's do; or "
    "row_scale=np.sqrt(weights) if they multiply its square.",
    "absolute_sigma": 'For True, pass covariance="absolute" to least_squares; for False, '
    "covariance=True.",
    "scale_covar": 'For False, pass covariance="absolute" to least_squares; for True, '
    "covariance=True.",
    "nan_policy": "To omit rows from least_squares, pass row_scale=np.isfinite(y).",
    "lower upper lb ub": "Pass bounds=(lower, upper), with None for an open side.",
    "xdata ydata": "Pass args=(xdata, ydata), and let F(x, xdata, ydata) return the residual.",
    "params": "Those to solve for are x0; others go in args.",
    "learning_rate": "ABNKAm chooses the length of its steps; chain optax.scale to shorten them.",
}
_OURS = {name: ours for ours, names in _OTHER_NAMES.items() for name in names.split()}
_ADVICE = {name: text for names, text in _OTHER_MEANINGS.items() for name in names.split()}


def our_name(name: str) -> str:
    return _OURS.get(name, name)


def unknown(kind: str, name: str, known: Iterable[str], hint: str = "") -> str:
    known = list(known)
    if not hint and (close := difflib.get_close_matches(name, known, n=1)):
        hint = f"Did you mean {close[0]!r}?"
    return f"Unknown {kind} {name!r}. {hint}{' ' * bool(hint)}Known: {', '.join(known)}."


def unknown_argument(
    name: str, owner: str, known: Collection[str], elsewhere: str = ""
) -> TypeError:
    """`elsewhere` says where this name does belong, if it is one of ours."""
    ours = our_name(name)
    hint = _ADVICE.get(name, elsewhere)
    if ours in known and not elsewhere:
        hint = f"Here it is called {ours!r}."
        hint += " There is also 'rtol', which is relative to |F(x0)|." * (ours == "atol")
    elif ours in _OTHER_NAMES and not hint:
        hint = f"{owner} has no counterpart of {ours!r}, which is an argument of " + (
            "least_squares." if ours in ("covariance", "loss", "loss_scale") else "solve."
        )
    return TypeError(unknown(f"argument of {owner}:", name, known, hint))
