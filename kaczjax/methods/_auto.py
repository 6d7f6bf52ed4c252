"""The default method: a list of methods, each taking over when the one before has failed."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax

from .._inputs.linear_solver import with_linear_solver
from .._inputs.problem import Problem
from .._linear import dense
from .._transforms import CACHE_SIZE
from ._averaged import ABNKAm
from ._bisection import Bisection
from ._contract import Method, Origin, Stage
from ._levenberg_marquardt import LevenbergMarquardt
from ._newton import KrylovNewton, Newton, PseudoTransient
from ._pytree import static

_SETTLE = Stage(
    "least-squares",
    LevenbergMarquardt(damping=1e-3, min_gain=1e-3, patience=30),
    Origin.BEST,
    wins_ties=True,
)

# docs/methods.md says what each is for, and benchmarks/stages.py shows it.
STAGES = (
    Stage("newton", Newton(patience=25)),
    Stage("inexact", KrylovNewton(patience=25)),
    Stage("bisection", Bisection()),
    Stage("refine", Newton(max_growth=10, patience=5, balance=False), Origin.ALMOST_ROOT),
    Stage(
        "gauss-newton",
        LevenbergMarquardt(damping=0, max_growth=1e3, min_gain=0.1, patience=50),
        wins_ties=True,
    ),
    Stage("damped", LevenbergMarquardt(max_growth=10)),
    *(Stage("transient", PseudoTransient(flow=sign, patience=50), Origin.BEST) for sign in (1, -1)),
    Stage("abnkam", ABNKAm(patience=100)),
    Stage("scaled", LevenbergMarquardt(balance=True)),
    Stage("perturbed", Newton(patience=25, balance=False), Origin.NEAR_BEST),
    _SETTLE,
)

# With noisy data every step must regularise, so there are no bolder stages to fall back on.
_NOISY_STAGES = (Stage("truncated", LevenbergMarquardt(damping=0)), _SETTLE)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Newton's method; and if that fails, Levenberg-Marquardt, ABNKAm and restarts.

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

    linear_solver: str = static("auto")
    dense_limit: int = static(dense.MOST_UNKNOWNS)

    def adapt(self, problem: Problem) -> Problem:
        return with_linear_solver(problem, self.linear_solver, self.dense_limit, may_factor=True)

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        return _stages_for(jax.tree.structure(problem))


@functools.lru_cache(maxsize=CACHE_SIZE)
def _stages_for(structure: Any) -> tuple[Stage, ...]:
    """The stages depend on none of a problem's values, and a repeated call should not wait."""
    problem = structure.unflatten([0] * structure.num_leaves)
    return expand(STAGES if problem.noise is None else _NOISY_STAGES, problem)


def expand(entries: tuple[Stage, ...], problem: Problem) -> tuple[Stage, ...]:
    """The entries that suit the problem, each with any further stages of its own method."""
    suitable = [entry for entry in entries if entry.method.suits(problem)] or entries[:1]
    stages: list[Stage] = []
    for entry in suitable:
        first, *others = entry.method.bind(problem, ()).stages(problem)
        stages.append(entry._replace(method=first.method))
        stages += [other._replace(label=entry.label) for other in others]
    return tuple(stages)
