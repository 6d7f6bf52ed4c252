"""The default method: a list of methods, each taking over when the one before has failed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.system import System
from ._bisection import Bisection
from ._contract import Origin, Stage
from ._factoring import Factoring
from ._levenberg_marquardt import LevenbergMarquardt
from ._linearized import Linearized
from ._newton import LONGEST_STRETCH


def _damped(**options: Any) -> Linearized:
    return LevenbergMarquardt(**options).row()


def _transient(flow: float) -> Linearized:
    return Linearized(flow=flow, patience=50)


_SETTLE = Stage(
    "least-squares", _damped(damping=1e-3, min_gain=1e-3, patience=30), Origin.BEST, True
)

# docs/methods.md says what each is for, and benchmarks/stages.py shows it.
STAGES = (
    Stage("newton", Linearized(most_stretch=LONGEST_STRETCH)),
    Stage("bisection", Bisection()),
    Stage(
        "gauss-newton",
        _damped(damping=0.0, max_growth=1e3, min_gain=0.1, patience=50),
        wins_ties=True,
    ),
    Stage("damped", _damped(max_growth=10.0)),
    Stage("transient", _transient(1.0), Origin.BEST),
    Stage("transient", _transient(-1.0), Origin.BEST),
    Stage("scaled", _damped(balance=True)),
    Stage("scaled", Linearized(most_move=1.0, patience=10)),
    Stage("perturbed", Linearized(balance=np.False_), Origin.NEAR_BEST),
    Stage("perturbed", _damped(max_growth=10.0), Origin.NEAR_BEST),
    Stage("perturbed", _damped(damping=0.0, max_growth=1e3, min_gain=0.1), Origin.NEAR_BEST),
    _SETTLE,
)

# With noisy data every step must regularise, so there are no bolder stages to fall back on.
_NOISY_STAGES = (Stage("truncated", _damped(damping=0.0)), _SETTLE)


@dataclass(frozen=True, kw_only=True)
class Auto(Factoring):
    """Newton's method; and if that fails, Levenberg-Marquardt, time steps and restarts.

    Args:
        linear_solver: "dense", "krylov" or "sparse"; or "auto", which looks at the Jacobian's size
            and pattern. It serves the steps, the default stopping rule and derivatives.
        dense_limit: With at most this many unknowns the Jacobian is formed and factored. 0 keeps
            every solve matrix-free, derivatives included. A preconditioner or a noise level does
            that for the steps.

    >>> sol = kaczjax.solve(lambda x: x**3 + x - 5, 100_000)
    >>> f"{sol.x:.5f}", sol.stage_name
    ('1.51598', 'newton')
    """

    name = "auto"

    def stages(self, system: System) -> tuple[Stage, ...]:
        return suitable(STAGES if system.noise is None else _NOISY_STAGES, system)


def suitable(stages: tuple[Stage, ...], system: System) -> tuple[Stage, ...]:
    """If there is none, the first will say why."""
    return tuple(stage for stage in stages if stage.method.suits(system)) or stages[:1]
