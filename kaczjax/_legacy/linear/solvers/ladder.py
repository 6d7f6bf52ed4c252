"""The solvers to try on a map, cheapest first. A caller climbs to the next rung when one fails."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import when
from ...._linear.sparse.structure import Structure
from ...._linear.vector import Vector
from ...._transforms import select
from .dense import Elimination, Svd
from .factored import Factored
from .interface import Answer, LinearSolver, Task
from .krylov import CGLS, BiCGStab, Krylov

_UNLIMITED = np.int32(2**30)
_SLOW_ITERATIONS = np.int32(12)  # a solve this long would have paid for scaling


class Rung(NamedTuple):
    solver: LinearSolver
    is_scaled: bool = False  # a step on this rung balances its rows and columns
    most_iterations: Any = _UNLIMITED

    @property
    def factors(self) -> bool:
        return isinstance(self.solver, Elimination | Factored)


class Ladder(tuple[Rung, ...]):
    @staticmethod
    def for_matrix(is_square: bool, eps: float) -> Ladder:
        return Ladder([*[Rung(Elimination(), True)] * is_square, Rung(Svd(eps))])

    @staticmethod
    def for_products(
        is_square: bool, has_transpose: bool, structure: Structure | None, may_scale: bool
    ) -> Ladder:
        """Scaling speeds up some systems a hundredfold and misleads others, so it comes late.

        Factors need none. If they fail, A may be singular, and weights would change the solution.
        """
        quick, is_scaled = BiCGStab() if is_square else CGLS(), may_scale and structure is None
        rungs = [Rung(quick, False, _SLOW_ITERATIONS)] * is_scaled
        if structure is not None:
            # Iterate until that has cost as much as factors would.
            rungs += [] if structure.cost is None else [Rung(quick, False, structure.cost)]
            rungs += [Rung(Factored(structure))]
        rungs += [Rung(quick, is_scaled)]
        return Ladder(rungs + [Rung(CGLS(), is_scaled)] * (is_square and has_transpose))

    @property
    def solvers(self) -> list[LinearSolver]:
        """Rungs that differ only in their numbers share a solver, and so its compiled code."""
        return list(dict.fromkeys(rung.solver for rung in self))

    @property
    def last(self) -> int:
        return len(self) - 1

    @property
    def iterates(self) -> bool:
        return any(isinstance(solver, Krylov) for solver in self.solvers)

    @property
    def ends_with_two_iterations(self) -> bool:
        return [rung.solver for rung in self[-2:]] == [BiCGStab(), CGLS()]

    def least_passes(self) -> int:
        return max(solver.least_passes() for solver in self.solvers)

    def is_on(self, rung: Any, flags: list[bool]) -> Any:
        """`flags[rung]`, for a rung that may be traced."""
        if len(set(flags)) == 1:
            return np.bool_(flags[0])
        return functools.reduce(jnp.logical_or, [rung == k for k, on in enumerate(flags) if on])

    @property
    def factors(self) -> int | None:
        """The rung on which a square system is factored."""
        return next((k for k, rung in enumerate(self) if rung.factors), None)

    def for_a_test(self, rung: Any) -> Any:
        """Where to begin a scaled solve that must succeed, if steps have climbed to `rung`."""
        if self.factors:
            return select(rung < self.factors, rung, np.int32(self.factors))
        return np.int32(self[0].most_iterations is not _UNLIMITED)

    def is_fallback(self, rung: Any) -> Any:
        """Whether a solver has failed on the way here, so that the map may well be singular."""
        usual = max(self.last - 1, 0) if self.factors is None else self.factors
        return self.is_on(rung, [k > usual for k in range(len(self))])

    def span(self, rung: int) -> range:
        """This rung, and those next to it that have the same solver."""
        alike = [k for k in (rung - 1, rung, rung + 1) if 0 <= k < len(self)]
        alike = [k for k in alike if self[k].solver == self[rung].solver]
        return range(alike[0], alike[-1] + 1)

    def limited_to(self, rungs: range) -> Ladder:
        """The same on those rungs, but without the other solvers, which are then not compiled."""
        return Ladder(self[min(max(k, rungs[0]), rungs[-1])] for k in range(len(self)))

    def is_brief(self, rung: Any) -> Any:
        return self.is_on(rung, [own.most_iterations is not _UNLIMITED for own in self])

    def most_iterations(self, rung: Any) -> Any:
        """Only the first rung can be a brief one."""
        return select(self.is_brief(rung), self[0].most_iterations, _UNLIMITED)

    @staticmethod
    def no_answer(x: Vector) -> Answer:
        one = np.ones((), x.dtype)
        return Answer(x.zeros(), one, one, np.int32(0), np.False_, np.False_)

    def init(self, x: Vector, f: Vector, may_pause: bool) -> dict[str, Any]:
        """Room for each solver."""
        return {type(solver).__name__: solver.init(x, f, may_pause) for solver in self.solvers}

    def advance(
        self, task: Task, rung: Any, wanted: Any, rooms: dict[str, Any], resumes: Any = False
    ) -> tuple[Answer, dict[str, Any]]:
        """As `LinearSolver.advance`, by the solver on this rung. It is done only if `wanted`."""
        answer, later = self.no_answer(task.A.domain), dict(rooms)
        for solver in self.solvers:

            def advance(carry: tuple, needed: Array, solver: LinearSolver = solver) -> tuple:
                return solver.advance(task, needed, carry[1], resumes)

            name = type(solver).__name__
            if isinstance(solver, Krylov) and len(self.solvers) == 1:  # its loop is branch enough
                answer, room = solver.advance(task, wanted, rooms.get(name), resumes)
            else:
                has_turn = wanted & self.is_on(rung, [own.solver == solver for own in self])
                answer, room = when(has_turn, advance, (answer, rooms.get(name)))
            if name in rooms:
                later[name] = room
        return answer, later
