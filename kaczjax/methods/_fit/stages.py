"""The attempts that a fit makes, each an approach and then a finish."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.checks import as_scalar
from ..._inputs.problem import Problem, Tolerances
from .._contract import Origin, Stage, Stepper
from .._factoring import Factoring
from .dense_finish import DenseFinish
from .iterative import IterativeApproach, IterativeFinish
from .trust_region import TrustRegion

_YES, _NO = np.True_, np.False_


@dataclass(frozen=True, kw_only=True)
class Fit(Factoring):
    name = "least-squares"
    extra_order = 1

    def adapt(self, problem: Problem) -> Problem:
        # No residual is small enough to end a fit.
        never = Tolerances(*(as_scalar(value, problem.x.dtype) for value in (-1, 0)))
        problem = replace(problem, tolerances=never, is_fit=True)
        return super().adapt(problem)

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        if problem.is_small:
            return (*_RELATIVE, *_SCALED, *_DENSE_FROM_BEST)
        if self.linear_solver == "auto" and problem.policy(least_squares=True).may_form_matrix:
            return (*_BRIEFLY_ITERATIVE, *_RELATIVE, *_DENSE_FROM_BEST)
        return (*_ITERATIVE, *_ITERATIVE_FROM_BEST)


def _attempt(label: str, approach: Stepper, finish: Stepper, origin: Origin) -> tuple[Stage, Stage]:
    return Stage(label, approach, origin), Stage(label, finish, Origin.HERE)


# The last attempt starts from the best point, so that its verdict is about the x that is returned.
_RELATIVE = _attempt("relative", TrustRegion(is_relative=_YES), DenseFinish(is_last=_NO), Origin.X0)
_SCALED = _attempt("scaled", TrustRegion(is_relative=_NO), DenseFinish(is_last=_NO), Origin.X0)
_DENSE_FROM_BEST = _attempt(
    "restart", TrustRegion(is_relative=_YES), DenseFinish(is_last=_YES), Origin.BEST
)
_ITERATIVE = _attempt("damped", IterativeApproach(), IterativeFinish(), Origin.X0)
_BRIEFLY_ITERATIVE = _attempt(
    "damped", IterativeApproach(gives_way=True), IterativeFinish(gives_way=True), Origin.X0
)
_ITERATIVE_FROM_BEST = _attempt("restart", IterativeApproach(), IterativeFinish(), Origin.BEST)
