"""Anderson's acceleration of x <- G(x), for the residual f = G(x) - x.

The columns of dF and dG are the latest changes in f and in G. The next point is

    G(x) - dG c,  where c minimises |f - dF c|.

Left alone, that finds fixed points that repel as readily as those that attract. So a step that
points against f, or that raises |f| tenfold, gives way to the plain one, and clears the memory. And
steps grow only threefold at a time, lest one leaps into the basin of another fixed point.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linear.elimination import eliminate
from ..._linear.vector import Vector, ratio
from ..._transforms import select
from ..inputs.problem import Problem
from ._contract import Method, Patience, Proposal, Stage, Stepper, StepRecord, Turn

_SLOTS = 6  # for five changes, and the next, which is written whether or not it will count
_RIDGE = 16  # roundings, on the unit diagonal of dF^T dF
_MOST_GROWTH = 10
_MOST_STRETCH = 3  # of the last step
_DIVERGED = 1e15  # times the size of the start
_PATIENCE = 2000  # iteration can take long to leave a fixed point that repels


class _Memory(NamedTuple):
    f: Vector
    image: Vector  # G(x)
    f_changes: Vector  # each leaf has a leading axis; each change in f has norm 1, or is zero
    image_changes: Vector
    gram: Array
    count: Any  # of changes since the memory was cleared
    merit: Any
    ceiling: Any
    is_plain: Any  # the next point is G(x)


@dataclass(frozen=True, kw_only=True)
class Anderson(Stepper):
    name = "anderson"
    needs_products = False

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> _Memory:
        changes = zero.map(lambda leaf: jnp.broadcast_to(leaf[None], (_SLOTS, *leaf.shape)))
        gram, infinite = jnp.zeros((_SLOTS, _SLOTS), zero.dtype), np.array(np.inf, zero.dtype)
        return _Memory(
            zero, zero, changes, changes, gram, np.int32(0), infinite, infinite, np.True_
        )

    def step(self, problem: Problem, turn: Turn, memory: _Memory) -> Proposal:
        x, f = turn.point.x, turn.point.f
        plain = problem.unweighted(f)
        later = _remember(memory, f, x + plain, turn.is_new & ~turn.is_first)
        slots = jnp.arange(_SLOTS, dtype=np.int32)
        is_kept = (slots < later.count) & (slots != later.count % _SLOTS)
        gram = jnp.where(is_kept[:, None] & is_kept[None], later.gram, 0)
        gram += _RIDGE * problem.eps * jnp.eye(_SLOTS, dtype=gram.dtype)
        shares = eliminate(gram, jnp.where(is_kept, _dots(later.f_changes, f), 0))[0][:, 0]
        leap = later.image_changes.map(lambda rows: _combine(shares, is_kept, rows))
        reach = _MOST_STRETCH * jnp.sqrt(jnp.maximum(turn.last_step_norm2, plain @ plain))
        step = plain - jnp.fmin(1, reach / jnp.sqrt(leap @ leap)) * leap

        # The loop may have left x where it was, and then f is of no use.
        is_new, is_good = turn.is_new, (step @ (plain / turn.merit) > 0) & (later.count > 0)
        later = later._replace(
            count=jnp.where(turn.is_refused | (is_new & ~is_good), 0, later.count),
            merit=jnp.where(is_new, turn.merit, memory.merit),
            ceiling=jnp.where(turn.is_first, _DIVERGED * (turn.merit + turn.extent), later.ceiling),
            is_plain=jnp.where(is_new, ~is_good, memory.is_plain | turn.is_refused),
            **select(is_new, {"f": f, "image": x + plain}, {"f": memory.f, "image": memory.image}),
        )
        step = select(later.is_plain, plain, step)
        return Proposal(step, StepRecord(1, 0, f.size, later.is_plain), 0, later)

    def trial(self, x: Vector, step: Vector, memory: _Memory) -> Vector:
        return select(memory.is_plain, memory.image, x + step)

    def accepts(self, problem: Problem, merit: Array, memory: _Memory) -> Array:
        return merit < jnp.where(memory.is_plain, memory.ceiling, _MOST_GROWTH * memory.merit)

    def shortening(self, turn: Turn, memory: _Memory) -> tuple[Array, Array]:
        """`trial` turns to the plain step. If that is refused too, iteration has diverged."""
        return jnp.ones_like(turn.merit), memory.is_plain

    def patience_for(self, problem: Problem, memory: _Memory, last_gain: Array) -> Patience:
        return Patience(0.1, jnp.maximum(_PATIENCE, last_gain))


def _remember(memory: _Memory, f: Vector, image: Vector, counts: Array) -> _Memory:
    """With the change that led to this point in place of the oldest, if it `counts`."""
    change, place = f - memory.f, memory.count % _SLOTS
    factor = ratio(1, change.norm())

    def stored(changes: Vector, new: Vector) -> Vector:
        return changes.map(lambda rows, leaf: rows.at[place].set(factor * leaf), new)

    f_changes = stored(memory.f_changes, change)
    dots = _dots(f_changes, factor * change)
    is_place = jnp.arange(_SLOTS, dtype=np.int32) == place
    gram = jnp.where(is_place[None], dots[:, None], memory.gram)
    return memory._replace(
        f_changes=f_changes,
        image_changes=stored(memory.image_changes, image - memory.image),
        gram=jnp.where(is_place[:, None], dots[None], gram),
        count=memory.count + counts.astype(np.int32),
    )


def _dots(changes: Vector, v: Vector) -> Array:
    def of_leaf(rows: Array, leaf: Array) -> Array:
        return (rows * leaf[None]).sum(axis=range(1, rows.ndim))

    return jnp.stack(changes.map(of_leaf, v).leaves).sum(axis=0)


def _combine(shares: Array, is_kept: Array, rows: Array) -> Array:
    """The other rows may not be finite."""
    terms = [jnp.where(is_kept[k], shares[k] * rows[k], 0) for k in range(_SLOTS)]
    return functools.reduce(jnp.add, terms)


@dataclass(frozen=True, kw_only=True)
class Iterating(Method):
    """Anderson's steps; and if they fail, those of another method from the start."""

    name = "fixed-point"

    fallback: Method | None

    def adapt(self, problem: Problem) -> Problem:
        if self.fallback is None or not problem.equations.has_derivative():
            return problem
        return self.fallback.adapt(problem)

    def bind(self, problem: Problem, args: tuple) -> Self:
        if problem.equations.has_derivative():
            return self._with(fallback=self.fallback and self.fallback.bind(problem, args))
        if problem.uses_default_rule:
            raise TypeError(
                "JAX cannot differentiate G, which the default stopping rule needs. Pass atol."
            )
        return self._with(fallback=None)

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        later = () if self.fallback is None else self.fallback.stages(problem)
        return Stage(Anderson.name, Anderson()), *later
