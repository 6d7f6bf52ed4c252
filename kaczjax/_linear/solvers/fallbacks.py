"""The solvers to try on a Jacobian, cheapest first. When one fails, its caller takes the next."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._control import when
from ..._transforms import select
from ..maps import Matrix
from ..sparse.structure import Structure
from ..vector import usable_unit
from .dense import LU, SVD
from .factored import Factored, Memo
from .interface import Answer, LinearSolver, Task
from .krylov import CGLS, BiCGStab, Krylov

_SLOW_ITERATIONS = np.int32(12)  # a solve this long would have paid for balancing
_CHEAP_PASSES = 9  # factors that take no more than this cost less than an accurate Krylov solve


class Fallback(NamedTuple):
    solver: LinearSolver
    is_balanced: bool = False  # the caller is to balance rows and columns for it
    brief: Any = None  # the iterations after which the next fallback is the cheaper


class Fallbacks(tuple[Fallback, ...]):
    """Callers keep an index into this list, which may be traced. Only the first may be brief."""

    @staticmethod
    def for_matrix(is_square: bool, eps: float) -> Fallbacks:
        return Fallbacks([*[Fallback(LU(), True)] * is_square, Fallback(SVD(eps))])

    @staticmethod
    def for_steps(
        is_square: bool, has_transpose: bool, structure: Structure | None, may_balance: bool
    ) -> Fallbacks:
        """Balancing speeds up some systems a hundredfold and misleads others, so it comes late.

        Factors need none. If they fail, A may be singular, and weights would change the solution.
        """
        quick, balances = BiCGStab() if is_square else CGLS(), may_balance and structure is None
        first = [Fallback(quick, False, _SLOW_ITERATIONS)] * balances
        if structure is not None:
            first += [Fallback(quick, False, structure.cost)] * (structure.cost is not None)
            first += [Fallback(Factored(structure))]
        last = [Fallback(CGLS(), balances)] * (is_square and has_transpose)
        return Fallbacks([*first, Fallback(quick, balances), *last])

    @staticmethod
    def for_accuracy(
        is_square: bool, has_transpose: bool, structure: Structure | None
    ) -> Fallbacks:
        """For corrections, derivatives and branches, where a rough solution is of no use."""
        last = Fallback(CGLS() if has_transpose else BiCGStab(), structure is None)
        if structure is None:
            return Fallbacks([*[Fallback(BiCGStab(), True)] * (is_square and has_transpose), last])
        is_cheap = not structure.core.needs_host and structure.passes <= _CHEAP_PASSES
        iterates_first = structure.cost is not None and not is_cheap
        brief = [Fallback(BiCGStab(), False, structure.cost)] * iterates_first
        return Fallbacks([*brief, Fallback(Factored(structure)), last])

    @property
    def solvers(self) -> list[LinearSolver]:
        """Fallbacks that differ only in their numbers share a solver, and so its compiled code."""
        return list(dict.fromkeys(own.solver for own in self))

    @property
    def last(self) -> int:
        return len(self) - 1

    @property
    def direct(self) -> int | None:
        """The index of the solver that factors a square system."""
        return next((k for k, own in enumerate(self) if own.solver.is_direct), None)

    @property
    def iterates(self) -> bool:
        return any(isinstance(solver, Krylov) for solver in self.solvers)

    def holds(self, index: Any, condition: Any) -> Any:
        """`condition(self[index])`. It is known while JAX traces if it is the same for all."""
        flags = [bool(condition(own)) for own in self]
        if len(set(flags)) == 1:
            return np.bool_(flags[0])
        return functools.reduce(jnp.logical_or, [index == k for k, on in enumerate(flags) if on])

    def is_brief(self, index: Any) -> Any:
        return self.holds(index, lambda own: own.brief is not None)

    def only(self, index: int | None) -> Fallbacks:
        """The same wherever that solver stands. No other is left to be compiled."""
        if index is None:
            return self
        return Fallbacks(own if own.solver == self[index].solver else self[index] for own in self)

    def blank_memo(self, dtype: Any, is_regular: bool = False) -> Memo | None:
        for solver in self.solvers:
            if isinstance(solver, Factored):
                return Memo(solver.structure.core.blank_entries(dtype), np.bool_(is_regular))
        return None

    def solve(self, task: Task, index: Any, wanted: Any, memo: Any) -> tuple[Answer, Any]:
        """As `LinearSolver.solve`, by the solver at this index."""
        if not task.is_normal and not isinstance(task.A, Matrix):
            unit = usable_unit(
                (task.b if task.scaling is None else task.scaling.rows * task.b).norm()
            )
            answer, memo = self.solve(
                task._replace(b=task.b / unit, is_normal=True), index, wanted, memo
            )
            return answer._replace(solution=unit * answer.solution), memo
        if self[0].brief is not None:
            limit = select(self.is_brief(index), self[0].brief, task.max_iterations)
            task = task._replace(max_iterations=jnp.minimum(limit, task.max_iterations))
        if len(self.solvers) == 1 and self.iterates:  # its loop is branch enough
            return self[0].solver.solve(task, wanted, memo)
        found = unanswered(task.A.domain), memo
        for solver in self.solvers:
            is_chosen = wanted & self.holds(index, lambda own, s=solver: own.solver == s)
            found = when(is_chosen, functools.partial(_attempt, solver, task), found)
        return found


def _attempt(solver: LinearSolver, task: Task, last: Any, wanted: Any) -> tuple[Answer, Any]:
    return solver.solve(task, wanted, last[1])


def unanswered(like: Any) -> Answer:
    one = np.ones((), like.dtype)
    return Answer(like.zeros(), one, one, np.int32(0), np.False_)
