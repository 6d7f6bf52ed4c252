"""For each status, by its name: what happened, and what to try."""

from typing import Any

import jax
import numpy as np

MESSAGES = {
    "CONVERGED": ("Converged", ""),
    "NOISE_LEVEL_REACHED": ("Reached the noise level", ""),
    "MAX_STEPS": ("No root within max_steps", "Raise max_steps, or start nearer a root."),
    "MAX_PASSES": ("No root within max_passes", "Raise max_passes, or precondition."),
    "STALLED": (
        "Stalled without a root",
        "Check that a root exists. Another start, scaling or a preconditioner may help. If |F| is "
        "as small as you need, then rounding leaves x uncertain; atol accepts it regardless.",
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

_IF_NOISY = "If the data are noisy, pass noise_level, or fit them with kaczjax.least_squares."
MESSAGES_WITH_DATA = MESSAGES | {
    "STALLED": (
        MESSAGES["STALLED"][0],
        "Either the rows disagree, or these steps cannot reconcile them from this start, or at "
        f"this conditioning and precision. {_IF_NOISY}",
    ),
    "STATIONARY": (
        MESSAGES["STATIONARY"][0],
        f"The rows disagree, at least near this x. {_IF_NOISY}",
    ),
}

FIT_MESSAGES = MESSAGES | {
    "CONVERGED": ("Converged to a minimum", ""),
    "MAX_STEPS": ("No minimum within max_steps", "Raise max_steps, or start nearer."),
    "MAX_PASSES": ("No minimum within max_passes", "Raise max_passes, or start nearer."),
    "STALLED": (
        "Stalled short of a minimum",
        "F may have a kink here, a wrong derivative or too much rounding; or a parameter may be on "
        "its way to infinity. Another start, or bounds, may help.",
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
