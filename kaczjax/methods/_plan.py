"""The stages of `auto`, in order. docs/methods.md says what each one is for."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

FROM_START, FROM_BEST, FROM_NEAR_BEST = range(3)
DROP = 1e-4


class Stage(NamedTuple):
    name: str
    origin: int = FROM_START
    growth: float = 1.0  # a trial may be this many times worse than the stage's best point
    damping: float = 0.0  # at first; see `cgls`
    least_squares: bool = True  # on a square system; others have no choice
    scales: bool = False  # may balance rows (Krylov) or columns (dense)
    stretches: bool = False
    kaczmarz: bool = False  # ABNKAm in place of a projection onto all rows
    needs_drop: bool = False  # skipped unless the residual has fallen by `DROP`
    wins_ties: bool = False  # against the best point of the stages before it
    gain: float = 0.1  # the stage ends if the residual does not fall by this fraction
    patience: int = 25  # within this many steps


_SETTLE = Stage("least-squares", FROM_BEST, damping=1e-3, wins_ties=True, gain=1e-3, patience=30)

GENERAL = (
    Stage("newton", growth=1e3, least_squares=False, scales=True, stretches=True),
    Stage("refine", FROM_BEST, growth=10.0, least_squares=False, needs_drop=True, patience=5),
    Stage("gauss-newton", growth=1e3, wins_ties=True, patience=50),
    Stage("damped", growth=10.0, damping=1.0, gain=0.01),
    Stage("abnkam", growth=math.inf, kaczmarz=True, patience=100),
    Stage("scaled", damping=1.0, scales=True, gain=0.01),
    Stage("perturbed", FROM_NEAR_BEST, growth=1e3, least_squares=False),
    _SETTLE,
)

# With noisy data every step must regularise, so there are no bolder stages to fall back on.
NOISY = (Stage("truncated", gain=0.01), _SETTLE)


def lookup(plan: tuple[Stage, ...], index: Array, dtype: Any) -> Any:
    """The stage at a traced index. A setting that all stages share stays a Python value."""

    def column(values: tuple) -> Any:
        if len(set(values)) == 1 or isinstance(values[0], str):
            return values[0]
        kind = {bool: bool, int: jnp.int32, float: dtype}[type(values[0])]
        return jnp.array(values, kind)[index]

    return Stage(*map(column, zip(*plan, strict=True)))
