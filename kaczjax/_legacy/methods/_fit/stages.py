"""The attempts that a fit makes, each an approach and then a finish."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._inputs.checks import as_scalar
from ...._linear import sizes
from ...._transforms import is_staging, is_traced
from ...inputs.dependence import has_kinks
from ...inputs.problem import Problem, Tolerances
from ...inputs.slopes import may_be_steep, with_finite_slopes
from .._contract import NO_STEP, Origin, Stage, Stepper
from .._factoring import Factoring
from .._pytree import static
from . import sampling
from .dense_finish import DenseFinish
from .finish import Finish
from .iterative import Audit, IterativeApproach, IterativeFinish
from .kink import OnAKink
from .quasi_newton import QuasiNewton
from .sample_fit import SampleFit
from .trust_region import TrustRegion

_YES, _NO = np.True_, np.False_
_MOST_ROWS = 2**26
_QUICK_QR = 2**28  # m n^2


@dataclass(frozen=True, kw_only=True)
class Fit(Factoring):
    name = "least-squares"
    is_fit = True

    last_resort: int = static(sizes.RESERVED)  # the most entries of a Jacobian that it may form
    may_end_on_kink: bool = static(False)

    def bind(self, problem: Problem, args: tuple) -> Self:
        is_one_program = is_staging() or is_traced(problem)
        is_kinked = has_kinks(problem.equations.function.program, len(problem.x.shapes))
        fit = self._with(may_end_on_kink=is_kinked)
        return fit if is_one_program else fit._with(last_resort=sizes.IF_NEEDED)

    def adapt(self, problem: Problem) -> Problem:
        if problem.f.size > _MOST_ROWS and not problem.is_chunked:
            raise ValueError(
                f"A fit holds a dozen vectors as long as F, which has {problem.f.size:,} rows; the "
                f"limit is {_MOST_ROWS:,}. Pass the measurements as data, which is read in chunks."
            )
        # No residual is small enough to end a fit.
        never = Tolerances(*(as_scalar(value, problem.x.dtype) for value in (-1, 0)))
        rtol = problem.tolerances and problem.tolerances.rtol
        problem = replace(problem, tolerances=never, least_gain=rtol)
        problem = super().adapt(problem)
        equations, table = with_finite_slopes((problem.equations, problem.table), problem.has_gaps)
        has_edges = problem.constraint is not None and may_be_steep(
            problem.equations.function.program
        )
        return replace(problem, equations=equations, table=table, has_edges=has_edges)

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (*_SAMPLED * sampling.is_worthwhile(problem), *self._on_all_rows(problem))

    def _on_all_rows(self, problem: Problem) -> tuple[Stage, ...]:
        if problem.is_small:
            return (
                *_RELATIVE,
                *_SCALED,
                *(_KINKED_FROM_BEST if self.may_end_on_kink else _DENSE_FROM_BEST),
            )
        fits = max(problem.f.size, problem.x.size) * problem.x.size <= self.last_resort
        if problem.gram is not None:  # a free gauge would send it there too, so that must be quick
            fits &= problem.f.size * problem.x.size**2 <= _QUICK_QR
        gives_way = self.linear_solver == "auto" and problem.may_form_as_last_resort and fits
        approach = IterativeApproach(
            gives_way=gives_way, is_hasty=np.bool_(problem.gram is not None)
        )
        first = _attempt("damped", approach, IterativeFinish(gives_way=gives_way), Origin.X0)
        return (*first, *((*_RELATIVE, *_DENSE_FROM_BEST) if gives_way else _ITERATIVE_FROM_BEST))


def _attempt(label: str, approach: Stepper, finish: Finish, origin: Origin) -> tuple[Stage, ...]:
    later = [finish, *[Audit(gives_way=finish.gives_way)] * finish.needs_audit]
    return Stage(label, approach, origin), *(Stage(label, step, Origin.HERE) for step in later)


_SAMPLED = _attempt("sampled", SampleFit(), QuasiNewton(), Origin.X0)
# The last attempt starts from the best point, so that its verdict is about the x that is returned.
_RELATIVE = _attempt("relative", TrustRegion(is_relative=_YES), DenseFinish(is_last=_NO), Origin.X0)
_SCALED = _attempt("scaled", TrustRegion(is_relative=_NO), DenseFinish(is_last=_NO), Origin.X0)
_DENSE_FROM_BEST = _attempt(
    "restart", TrustRegion(is_relative=_YES), DenseFinish(is_last=_YES), Origin.BEST
)
_KINKED_FROM_BEST = (
    _DENSE_FROM_BEST[0],
    Stage("restart", DenseFinish(is_last=_YES, if_stalled=np.int32(NO_STEP)), Origin.HERE),
    Stage("kink", OnAKink(), Origin.HERE),
)
_ITERATIVE_FROM_BEST = _attempt("restart", IterativeApproach(), IterativeFinish(), Origin.BEST)
