"""Anderson's acceleration of x <- G(x), for the residual f = G(x) - x.

The columns of dF, dG and dX are the latest changes in f, G and x. The next point is

    G(x) - dG c,  where c minimises |f - dF c|.

That is a mean of images of G, so it keeps whatever totals G conserves. But left alone it finds
fixed points that repel as readily as those that attract. So the leap from G(x) has four guards:

- It uses only as many changes as leave dF^T dX negative definite. Then the model attracts, by
  Lyapunov's test. If none does, the leap goes along f.
- It changes no sign that iteration has kept, such as that of a weight or an intensity.
- Steps grow only threefold at a time, lest one lands in the basin of another fixed point.
- A step that points against f, or that raises |f| tenfold, gives way to the plain one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inputs.system import System
from .._linear.elimination import eliminate
from .._linear.vector import Vector, ratio
from .._stopping.targets import ACCEPTABLE, smallness
from .._transforms import select
from ._contract import CLOSE, RUNNING, Iterate, Method, Patience, Record, Stage, Step, Stepper

_DEPTH = 5
_SLOTS = _DEPTH + 1  # the next change is written whether or not it will count
_RIDGE = 16  # roundings, on the unit diagonal of dF^T dF
_MOST_GROWTH = 10
_MOST_STRETCH = 3  # of the last step
_TO_BOUNDARY = 0.9  # the share of the way to zero that a leap may go
_DIVERGED = 1e15  # times the size of the start
_PATIENCE = 2000  # iteration can take long to leave a fixed point that repels
_REST = 10  # steps


class _Changes(NamedTuple):
    """Each leaf has a leading axis. A change in f has norm 1, or is zero."""

    f: Vector
    image: Vector
    gram: Array  # dF^T dF, the latest change first
    contraction: Array  # -(dF^T dX + dX^T dF), likewise
    count: Any  # since they were cleared


class _Memory(NamedTuple):
    f: Vector
    image: Vector  # G(x)
    signs: Vector  # that iteration has kept, or zero
    changes: _Changes
    merit: Any
    first_merit: Any
    ceiling: Any
    least_share: Any  # the least so far of the largest |f_i / x_i|
    idle: Any  # steps since that or the merit fell
    is_plain: Any  # the next point is G(x)


@dataclass(frozen=True, kw_only=True)
class Anderson(Stepper):
    name = "anderson"
    needs_products = False
    ends_itself = True

    def init(self, system: System, zero: Vector) -> _Memory:
        rows = zero.map(lambda leaf: jnp.broadcast_to(leaf[None], (_SLOTS, *leaf.shape)))
        square, infinite = jnp.zeros((_DEPTH, _DEPTH), zero.dtype), np.array(np.inf, zero.dtype)
        changes = _Changes(rows, rows, square, square, np.int32(0))
        return _Memory(
            zero, zero, zero, changes, infinite, infinite, infinite, infinite, np.int32(0), np.True_
        )

    def step(self, system: System, at: Iterate, memory: _Memory) -> Step:
        x, f, is_new = at.point.x, at.point.f, at.is_wanted
        plain = system.unweighted(f)
        image, rounding = x + plain, system.eps * x.max_abs()
        changes = _remember(memory, f, image, system, is_new & ~at.is_first)
        leap, has_model = _leap(changes, f, plain, system.eps)
        signs = _kept_signs(memory.signs, x, image, at.is_first)
        reach = _MOST_STRETCH * jnp.sqrt(jnp.maximum(at.last_step_norm2, plain @ plain))
        step = plain + _shortened(leap, reach, image, signs, rounding)
        is_good = is_new & (step @ (plain / at.merit) > 0) & (changes.count > 0)

        later, status = memory, jnp.int32(RUNNING)
        if at.has_rule:
            later, is_close = _at_rest(system, at, memory, plain + leap, has_model, rounding)
            status = jnp.where(is_close, CLOSE, status)
        later = later._replace(
            f=f,
            image=image,
            signs=signs,
            merit=at.merit,
            first_merit=jnp.where(at.is_first, at.merit, memory.first_merit),
            ceiling=jnp.where(at.is_first, _DIVERGED * (at.merit + at.extent), memory.ceiling),
        )
        # After a refusal x is where it was, and f is of no use.
        later = select(is_new, later, memory)._replace(
            changes=changes._replace(count=jnp.where(is_good, changes.count, 0)), is_plain=~is_good
        )
        return Step(select(is_good, step, plain), Record(1, 0, f.size, ~is_good), 0, later, status)

    def trial(self, x: Vector, step: Vector, memory: _Memory) -> Vector:
        return select(memory.is_plain, memory.image, x + step)

    def accepts(self, system: System, merit: Array, memory: _Memory) -> Array:
        return (merit < memory.ceiling) & (memory.is_plain | (merit < _MOST_GROWTH * memory.merit))

    def shortening(self, at: Iterate, memory: _Memory) -> tuple[Array, Array]:
        """`trial` turns to the plain step. If that is refused too, iteration has diverged."""
        return jnp.ones_like(at.merit), memory.is_plain

    def patience_for(self, system: System, memory: _Memory, last_gain: Array) -> Patience:
        """No other method takes over from an iteration that creeps, so that gets longer."""
        creeps = memory.merit <= ACCEPTABLE * memory.first_merit
        return Patience(0.1, jnp.maximum(_PATIENCE, last_gain) * (1 + 3 * creeps.astype(np.int32)))


def _remember(memory: _Memory, f: Vector, image: Vector, system: System, counts: Array) -> _Changes:
    """With the change that led to this point in place of the oldest, if it `counts`."""
    old, factor = memory.changes, ratio(1, (f - memory.f).norm())
    df, dg = factor * (f - memory.f), factor * (image - memory.image)

    def stored(rows: Vector, new: Vector) -> Vector:
        return rows.map(lambda rows, leaf: rows.at[old.count % _SLOTS].set(leaf), new)

    def bordered(square: Array, dots: Array) -> Array:
        edge = dots[_latest_first(old.count + 1)]
        return jnp.block([[edge[None]], [edge[1:, None], square[:-1, :-1]]])

    dF, dG = stored(old.f, df), stored(old.image, dg)
    gram = _dots(dF, df)
    # dX = dG - dF. With weights on the rows, the test is made in the weighted norm.
    weights = 1.0 if system.row_weights is None else system.row_weights
    contraction = bordered(
        old.contraction, 2 * gram - _dots(dF, weights * dg) - _dots(dG, weights * df)
    )
    return _Changes(
        dF, dG, bordered(old.gram, gram), contraction, old.count + counts.astype(np.int32)
    )


def _latest_first(count: Array) -> Array:
    return (count - 1 - np.arange(_DEPTH, dtype=np.int32)) % _SLOTS


def _leap(changes: _Changes, f: Vector, plain: Vector, eps: float) -> tuple[Vector, Array]:
    """From G(x); and whether it leads to the fixed point of a model that attracts."""
    places, identity = np.arange(_DEPTH, dtype=np.int32), np.eye(_DEPTH, dtype=f.dtype)
    leading = np.maximum.outer(places, places)[None] <= places[:, None, None]
    minors = lax.linalg.cholesky(jnp.where(leading, changes.contraction[None], identity[None]))
    is_kept = jnp.isfinite(minors[:, -1, -1]) & (places < changes.count)
    slots = _latest_first(changes.count)
    gram = jnp.where(is_kept[:, None] & is_kept[None], changes.gram, 0) + _RIDGE * eps * identity
    shares = eliminate(gram, jnp.where(is_kept, _dots(changes.f, f)[slots], 0))[0][:, 0]
    shares = jnp.zeros(_SLOTS, f.dtype).at[slots].set(jnp.where(is_kept, -shares, 0))
    push = jnp.where(is_kept[0], 0, jnp.abs(changes.contraction[0, 0]) / 2)  # f doubles
    return changes.image.map(functools.partial(_combine, shares)) + push * plain, is_kept[0]


def _kept_signs(signs: Vector, x: Vector, image: Vector, is_first: Array) -> Vector:
    """An unknown that starts at zero counts as positive if no other is negative."""
    is_positive = ~image.map(lambda entry: entry < 0).any()
    first = x.map(lambda entry: jnp.where((entry == 0) & is_positive, 1, jnp.sign(entry)))
    return select(is_first, first, signs).map(lambda s, new: jnp.where(s * new < 0, 0, s), image)


def _shortened(leap: Vector, reach: Array, image: Vector, signs: Vector, rounding: Array) -> Vector:
    """As a whole, which keeps totals. Only what rounding would hide is cut from single entries."""
    room = image.map(lambda entry: _TO_BOUNDARY * jnp.maximum(abs(entry) - rounding, 0))
    excess = leap.map(lambda d, sign, room: -sign * d / (room + rounding), signs, room).max()
    leap = leap / jnp.fmax(jnp.fmax(1, excess), jnp.sqrt(leap @ leap) / reach)
    return leap.map(lambda d, sign, room: jnp.where(-sign * d > room, -sign * room, d), signs, room)


def _at_rest(
    system: System, at: Iterate, memory: _Memory, error: Vector, has_model: Array, rounding: Array
) -> tuple[_Memory, Array]:
    """Whether each unknown is right by the model, or else only rounding is left to move them."""
    x, plain = at.point.x, system.unweighted(at.point.f)
    last_plain = system.unweighted(memory.f)
    rates, last_rates = plain.map(ratio, x), last_plain.map(ratio, memory.image - last_plain)
    share = rates.max_abs()
    idle = jnp.where(at.has_gained | (share < memory.least_share), 0, memory.idle + 1)

    def moves(x: Array, f: Array, error: Array, rate: Array, last_rate: Array) -> Array:
        is_right = has_model & (jnp.maximum(abs(f), abs(error)) <= smallness(system) * abs(x))
        # However small it is, an unknown that grows steadily is leaving a point that repels.
        grows = abs(rate - last_rate) + 2 * system.eps < rate / 16
        return ~is_right & ~((idle > _REST) & (abs(f) <= 8 * rounding) & ~grows)

    is_close = ~x.map(moves, plain, error, rates, last_rates).any() | (at.merit == 0)
    return memory._replace(least_share=jnp.minimum(share, memory.least_share), idle=idle), is_close


def _dots(changes: Vector, v: Vector) -> Array:
    def of_leaf(rows: Array, leaf: Array) -> Array:
        return (rows * leaf[None]).sum(axis=range(1, rows.ndim))

    return jnp.stack(changes.map(of_leaf, v).leaves).sum(axis=0)


def _combine(shares: Array, rows: Array) -> Array:
    """Rows without a share may not be finite."""
    terms = [jnp.where(shares[k] == 0, 0, shares[k] * rows[k]) for k in range(_SLOTS)]
    return functools.reduce(jnp.add, terms)


@dataclass(frozen=True, kw_only=True)
class Iterating(Method):
    """Anderson's steps; and if they fail, those of another method from the start."""

    name = "fixed-point"

    fallback: Method | None

    def adapt(self, system: System) -> System:
        system = replace(system, is_iteration=True)
        if self.fallback is None or not system.equations.has_derivative():
            return system
        return self.fallback.adapt(system)

    def bind(self, system: System, args: tuple) -> Self:
        if system.equations.has_derivative():
            return self._with(fallback=self.fallback and self.fallback.bind(system, args))
        return self._with(fallback=None)

    def stages(self, system: System) -> tuple[Stage, ...]:
        later = () if self.fallback is None else self.fallback.stages(system)
        return Stage(Anderson.name, Anderson()), *later
