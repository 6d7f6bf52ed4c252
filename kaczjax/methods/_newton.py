"""Newton's method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.problem import Problem
from .._linear import steps
from .._linear.sparse.structure import Structure
from .._linear.vector import Vector
from .._solution import Status
from ._all_rows import AllRows, Search, allowed_steps, forms_jacobian, status_of
from ._contract import NO_STEP, Origin, Patience, Proposal, Stage, StepRecord, Turn
from ._time_step import TimeStep

_STALLED = int(Status.STALLED)
_LONGEST_STRETCH = 1.9  # 2 would land on the singular point of a double root


class _Memory(NamedTuple):
    search: Search
    stretch: Array  # of the last step; zero if that shows no rate
    time: TimeStep | None


@dataclass(frozen=True, kw_only=True)
class Newton(AllRows):
    """Newton's method: solve J d = -f, in the least-squares sense if J is not square.

    Small or sparse Jacobians are factored, and others go to a Krylov solver. If that fails, or is
    slow on a badly scaled system, the method goes on with rows and columns balanced. Steps that
    shrink along a line, as near a multiple root, are stretched.

    Args:
        max_growth: A step is halved until the residual is at most this many times its lowest.
        patience: The steps without a gain of 10 % after which the run has stalled. Long linear
            solves use it up sooner. The default is low, so that a batch is not kept waiting.
        balance: False keeps the units of equations and unknowns, wherever they affect a step.
        linear_solver: As in `Auto`.
        dense_limit: As in `Auto`.

    >>> float(kaczjax.solve(lambda x: x**2 - 4, 1.0, "newton").x.round(6))
    2.0
    """

    name = "newton"
    may_factor = True

    max_growth: float = 1e3
    patience: int = 8
    balance: bool = True

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        kinds: list[type[Newton]] = []
        if (structure := self._structure(problem)) and structure.cost is not None:
            kinds.append(_FactoringNewton)
        if self._has_fallback(problem):
            kinds.append(_CarefulNewton)
        options: dict[str, Any] = {"flow": np.zeros((), problem.x.dtype)} | vars(self)
        later = (Stage(self.name, kind(**options), Origin.NO_STEP) for kind in kinds)
        return Stage(self.name, self), *later

    def solver(self, problem: Problem) -> steps.StepSolver:
        if forms_jacobian(problem):
            return steps.Elimination() if problem.is_square else steps.Svd(self.balance != 0)
        if structure := self._structure(problem):
            if structure.cost is None:
                return steps.Factored(structure)
            return steps.WhileCheaper(steps.BiCGStab(), structure.cost)
        return (
            steps.IfEven(_krylov(problem), self.balance != 0)
            if _may_balance(problem)
            else _krylov(problem)
        )

    def is_newton(self, problem: Problem) -> bool:
        return _solves_exactly(problem)

    def blank_memory(self, problem: Problem, zero: Vector) -> _Memory:
        return _Memory(self.blank_search(problem, zero), jnp.zeros((), zero.dtype), None)

    def propose(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        shift = memory.time and memory.time.shift
        answer, search = self.project(problem, turn, memory.search, shift=shift)
        # Only two whole steps in a row show a rate.
        has_rate = ~turn.is_first & (turn.shortenings == 0) & turn.may_extrapolate
        last = jnp.where(has_rate, memory.stretch, 0)
        stretch = _stretch(answer.step, turn, last)
        return Proposal(
            stretch * answer.step,
            StepRecord(stretch, 0, problem.f.size, False),
            answer.passes,
            _Memory(search, jnp.where(answer.ready, stretch, last), memory.time),
            answer.ready,
            status_of(problem, answer, 1e-4, NO_STEP if self._has_fallback(problem) else _STALLED),
        )

    def accepts(self, problem: Problem, merit: Array, is_first: Array, memory: _Memory) -> Array:
        return jnp.isfinite(merit) & (is_first | (merit < self.max_growth * memory.search.lowest))

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0.1, allowed_steps(problem, memory.search, self.patience))

    def _has_fallback(self, problem: Problem) -> bool:
        if forms_jacobian(problem):
            return problem.is_square
        return bool(self._structure(problem)) or _may_balance(problem) or _has_two_krylovs(problem)

    def _structure(self, problem: Problem) -> Structure | None:
        return problem.structure


class KrylovNewton(Newton):
    """For `auto`, after exact steps. Inexact ones keep out of directions that J hardly sees."""

    def suits(self, problem: Problem) -> bool:
        return problem.structure is not None

    def _structure(self, problem: Problem) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class _LaterNewton(Newton):
    """A `flow` of 1 or -1 makes its steps those of `PseudoTransient`, in the same compiled loop."""

    flow: float = 0.0

    def blank_memory(self, problem: Problem, zero: Vector) -> _Memory:
        memory = super().blank_memory(problem, zero)
        time = TimeStep(memory.stretch, memory.stretch) if _may_shift(problem) else None
        return memory._replace(time=time)

    def propose(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        time = memory.time and memory.time.at(turn, self.flow)
        return super().propose(problem, turn, memory._replace(time=time))

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        patience = super().patience_for(problem, memory, last_gain)
        if memory.time is None:
            return patience
        return patience._replace(steps=jnp.where(memory.time.has_run_away, 0, patience.steps))


class PseudoTransient(_LaterNewton):
    """For `auto`: implicit Euler steps along x' = -flow F(x), which pass over minima of |F|."""

    def suits(self, problem: Problem) -> bool:
        return _may_shift(problem)

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        kind = _CarefulNewton if forms_jacobian(problem) else _FactoringNewton
        return (Stage(self.name, kind(**vars(self))),)


class _FactoringNewton(_LaterNewton):
    """For when Krylov solves have proved dearer than a sparse factorisation."""

    def solver(self, problem: Problem) -> steps.StepSolver:
        assert problem.structure is not None
        return steps.Factored(problem.structure)


class _CarefulNewton(_LaterNewton):
    """A stage of its own, so that most runs never compile it."""

    def solver(self, problem: Problem) -> steps.StepSolver:
        if forms_jacobian(problem):
            return steps.BalancedElimination(self.balance != 0, problem.policy(least_squares=False))
        solver = steps.BiCGStabThenCGLS() if _has_two_krylovs(problem) else _krylov(problem)
        return steps.Balanced(solver, self.balance != 0) if _may_balance(problem) else solver

    def _has_fallback(self, problem: Problem) -> bool:
        return False


def _solves_exactly(problem: Problem) -> bool:
    """Whether a step aims at J d = -f, and not at a least-squares or regularised solution."""
    return problem.is_square and problem.noise is None


def _may_shift(problem: Problem) -> bool:
    """With the wrong sign of the flow, Krylov solves would be indefinite, and fail slowly."""
    return _solves_exactly(problem) and (forms_jacobian(problem) or bool(problem.structure))


def _krylov(problem: Problem) -> steps.StepSolver:
    return steps.BiCGStab() if _solves_exactly(problem) else steps.CGLS()


def _has_two_krylovs(problem: Problem) -> bool:
    return _solves_exactly(problem) and problem.has_vjp()


def _may_balance(problem: Problem) -> bool:
    # Weights would move a tall system's least-squares point, or undo the user's own scaling.
    others = (problem.noise, problem.preconditioner, problem.row_weights)
    return problem.f.size <= problem.x.size and all(other is None for other in others)


def _stretch(step: Vector, turn: Turn, last_stretch: Array) -> Array:
    """Lengthen steps that shrink along a line, as Newton's do near a root of multiplicity k.

    There a step stretched by s leaves the next one 1 - s / k times as long.
    """
    length, last_length = jnp.sqrt(step @ step), jnp.sqrt(turn.last_step_norm2)
    in_line = step @ turn.last_step > 0.95 * length * last_length
    multiplicity = last_stretch / (1 - last_stretch * length / last_length)
    steady = in_line & (multiplicity > 1.6) & (multiplicity < 7)
    return jnp.where(steady, jnp.minimum(0.95 * multiplicity, _LONGEST_STRETCH), 1)
