"""Analyse the pattern of a fit's Jacobian, or of a system whose data are read at once."""

from __future__ import annotations

from ..._inputs.probing import _digest, _layouts, _obstacle, _slot, pattern_of
from ..._linear.sparse.structure import Analysis
from ..._transforms import constant, is_traced
from .problem import Problem


def analysis_of(problem: Problem) -> Analysis:
    equations, start = constant((problem.equations, problem.start))
    if obstacle := _obstacle(equations, start):
        return Analysis(None, obstacle)
    is_made_up = is_traced((equations, start))
    may_differentiate = problem.is_fit and is_traced(problem)
    layouts = map(_digest, _layouts(equations))
    slot = _slot(
        (equations.function.program, is_made_up, problem.is_fit, may_differentiate, *layouts)
    )
    if not slot:
        from ..._linear.sparse.analysis import analyse  # SciPy is slow to import
        from ..linear.sparse.gram_analysis import analyse_fit

        pattern = pattern_of(equations, start)
        if pattern is None:
            slot.append(Analysis(None, "its Jacobian is dense"))
        elif problem.is_fit:
            slot.append(analyse_fit(pattern, may_differentiate))
        else:
            slot.append(analyse(pattern, may_border=equations.has_vjp()))
    return slot[0]
