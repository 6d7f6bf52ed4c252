"""For each status, by its name: what happened, and what to try."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

MESSAGES = {
    "CONVERGED": ("Converged", ""),
    "NOISE_LEVEL_REACHED": ("Reached the noise level", ""),
    "MAX_STEPS": ("No root within max_steps", "Raise max_steps, or start nearer a root."),
    "MAX_PASSES": ("No root within max_passes", "Raise max_passes, or precondition."),
    "STALLED": (
        "Stalled without a root",
        "Check that a root exists. Another start, scaling or a preconditioner may help; or F may "
        "be too noisy to get any closer.",
    ),
    "STATIONARY": (
        "Stopped at a stationary point of |F| that is not a root",
        "The equations may be inconsistent, and then kaczjax.least_squares finds their best fit. "
        "If not, try another start.",
    ),
    "NONFINITE": (
        "Stopped because x, F or its derivative is not finite",
        "Check x0, and keep x inside F's domain with bounds.",
    ),
}

_IF_NOISY = "If they are noisy, pass noise_level, or fit them with kaczjax.least_squares."
_SURPLUS_ROWS = {
    "STALLED": "Either the rows disagree, or these steps cannot reconcile them from this start, or "
    f"at this conditioning and precision. {_IF_NOISY}",
    "STATIONARY": f"The rows disagree, at least near this x. {_IF_NOISY}",
}
_OBSTACLE = (
    "If a bound is to take the place of an equation where x meets it, as in an obstacle problem, "
    "then solve min(x - lower, F(x)) = 0 without bounds."
)
_NEVER_IMPROVED = (
    "The error on the rows kept out never fell, or rose again past its start. Either x0 is as good "
    "as these data allow, or the steps need another start, bounds or row_scale."
)
_NOT_NOISE = (
    "The error on the rows kept out stopped falling, at a level that could not be shown to be "
    "noise. Curvature, a bound or ill conditioning may hold the steps up, and "
    "kaczjax.least_squares can go on from this x."
)
_PLATEAU = (
    " No root is near this x, but ill conditioning could hide one that is several times as large. "
    "If the level is more than the noise in these data, kaczjax.least_squares can go on from here."
)
_FAR_FALL = 1e-3  # of |F|. A run that stalls below this has met noise, not the lack of a root

FIT_MESSAGES = MESSAGES | {
    "CONVERGED": ("Converged to a minimum", ""),
    "MAX_STEPS": ("No minimum within max_steps", "Raise max_steps, or start nearer."),
    "MAX_PASSES": ("No minimum within max_passes", "Raise max_passes, or start nearer."),
    "STALLED": (
        "Stalled short of a minimum",
        "F may have a jump or a kink here, a wrong derivative or too much rounding; or a parameter "
        "may be on its way to infinity. Another start, or bounds, may help. If parameters have "
        "nearly the same effect, as powers of a date do, centre the data or remove one.",
    ),
    "STATIONARY": ("Stopped at a saddle point of |F|", "Try a start with less symmetry."),
    "PLATEAU": (
        "Stopped on a plateau",
        "A parameter has lost its effect: the model has underflowed or saturated, or the parameter "
        "has run off to infinity. Start nearer, or give it bounds.",
    ),
    "DIVERGED": (
        "A parameter runs off to infinity",
        "From this start the fit has no minimum. Try bounds, another start or a simpler model.",
    ),
}
LEAVE_OUT = " To leave a row out, give it a row_scale of zero, as row_scale=np.isfinite(y) does."
SETTLED = (
    "The cost has settled, but some parameters run off to infinity",
    "A damped step would gain under 1e-6 of |F|^2, but there is no minimum to verify, as with "
    "points that a bundle cannot place. The other parameters are of use. Pass rtol=1e-6 to accept "
    "this.",
)


class Facts(NamedTuple):
    """Of one run."""

    status: str
    norm: float
    start_norm: float


def advice(run: Facts, context: Any) -> str:
    """The likely cause of a failure, and then what else to try. `context` is the `Solution`'s."""
    parts = [FIT_MESSAGES[run.status][1]] if context.is_fit else _for_a_root(run, context)
    if context.could_be_sparse:
        parts.append('The Jacobian is sparse, and linear_solver="sparse" would factor it.')
    if context.is_fit and set(context.linear_solvers) == {"Krylov"}:
        parts.append('If J is very ill conditioned, try linear_solver="dense".')
    if context.method not in ("auto", "fixed-point") and not (
        context.is_fit or context.finds_noise
    ):
        parts.append('Try method="auto", which solves many more systems.')
    if context.single_precision:
        parts.append(
            "The solve ran in float32, which may be too coarse to tell; float64 would help. "
            'Call jax.config.update("jax_enable_x64", True) first, and use float64 arrays.'
        )
    return " ".join(parts)


def found_level(level: float, stage: str, may_be_plateau: bool) -> str:
    wild = " A few rows stood far from the rest, and were left out." * (stage == "quantile")
    return f" The rows kept out put that level at {level:.2e}.{wild}{_PLATEAU * may_be_plateau}"


def _for_a_root(run: Facts, context: Any) -> list[str]:
    has_fallen = run.norm <= _FAR_FALL * run.start_norm
    if context.finds_noise and not (has_fallen and run.status == "STALLED"):
        stalled = _NOT_NOISE if run.norm < run.start_norm / 2 else _NEVER_IMPROVED
        return [stalled if run.status == "STALLED" else MESSAGES[run.status][1]]
    parts = []
    has_stopped = run.status in ("STALLED", "STATIONARY")
    is_tall = (context.has_data or context.surplus > 0) and not context.finds_noise
    if context.constrained:
        parts.append("There may be no root within the bounds or the projection's set.")
        parts += [_OBSTACLE] * (context.surplus == 0)
    if has_stopped and has_fallen:
        parts.append(
            "|F| has become small, but that is not enough. If x is far from x0, it may have run "
            "off to where F only tends to zero. Otherwise F is noisy at this level, from rounding "
            "or from an inner solver's tolerance."
        )
    elif not (has_stopped and is_tall):
        parts.append(MESSAGES[run.status][1])
    if has_stopped and is_tall:
        parts.append(_SURPLUS_ROWS[run.status])
    elif is_tall and run.status != "NONFINITE":
        parts.append(f"The rows may disagree. {_IF_NOISY}")
    if has_stopped and run.norm < 1e300:  # so the next power of ten is finite
        atol = 10.0 ** math.ceil(math.log10(2 * run.norm)) if run.norm else 0
        parts.append(f"If this |F| is as small as you need, pass atol={atol:.0e}.")
    return parts


def first_bad_entry(residual: Any, member: tuple[int, ...]) -> str:
    """Where the residual of this member of a batch is first not finite; empty for a scalar."""
    for path, leaf in jax.tree.leaves_with_path(residual):
        if not getattr(leaf, "is_fully_addressable", True):
            continue
        places = np.argwhere(~np.isfinite(np.asarray(leaf)[member]))
        if len(places):
            row = [f"row {places[0, 0]}"] if places.size else []
            name = [f"the residual's {jax.tree_util.keystr(path)}"] if path else []
            return " of ".join(row + name)
    return ""
