"""Finish a tall fit with the gradient of all rows, and the curvature of a sample.

The step is -W W^T g. At first W W^T is the inverse of the sample's J^T J. Each step then mends it
by the change in g (BFGS, in product form), which also brings in the curvature of a large residual.

The first step has a little noise in every direction. Along one of negative curvature that could
never die out, so steps that do show a minimum. Only a regular one is accepted: whatever is in doubt
is left to the stages that use all rows for everything.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._control import not_before, when, while_loop
from ...._linear.maps import product
from ...._linear.vector import Vector, ratio, usable_unit
from ...._transforms import select
from ...inputs.objective import Objective
from ...inputs.problem import Problem
from .._contract import Turn
from .approach import may_move
from .finish import VERDICT_PASSES, Correction, Finish
from .sampling import LEVERAGE_PASSES, Curvature, Size, by_leverage

_LONG = 0.1  # of |f|: a step that changes f by more may have changed J


class _Model(NamedTuple):
    sample: Any
    curvature: Curvature
    free: Array
    root: Array  # W
    is_new: Any  # no step has mended it


class _Memory(NamedTuple):
    model: _Model
    gradient: Array  # W^T g, and the step W^-1 d, where the last step began
    step: Array  # zero if a bound cut it short
    is_long: Array
    has_begun: Array


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Finish):
    needs_gradient = True

    def is_last_resort(self) -> Any:
        return jnp.array(False)

    def least_passes(self, problem: Problem) -> int:
        return 2 + 2 * Size.for_curvature(problem).passes + LEVERAGE_PASSES + VERDICT_PASSES

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        return ("dense",)

    def blank_solver(self, problem: Problem, zero: Vector, rung: Any) -> _Memory:
        flat, no = zero.ravel(), jnp.array(False)
        square, sample = jnp.outer(flat, flat), Size.for_curvature(problem).even_sample()
        model = _Model(sample, Curvature(flat, flat, square), flat == 0, square, no)
        return _Memory(model, flat, flat, no, no)

    def correct(
        self, problem: Problem, turn: Turn, memory: _Memory
    ) -> tuple[Correction, Array, Array, _Memory]:
        x, g, ready = turn.point.x, turn.point.gradient, turn.passes_left > 0
        unit, free = usable_unit(turn.merit), may_move(problem, x, -1.0 * g).ravel()
        model = _mended(memory, product(memory.model.root.T, g.ravel()), unit)

        def is_within(model: _Model, margin: float) -> Array:
            reach = jnp.linalg.norm(product(model.root.T, g.ravel()))
            return reach <= _enough(problem, x, model.curvature, unit, margin)

        # The verdict needs J as it is here, since a parameter may have lost its effect.
        is_near = memory.has_begun & is_within(model, 1)
        is_stale = ~memory.has_begun | memory.is_long | (turn.shortenings > 0)
        is_due = ready & (is_near | is_stale | (free != model.free).any())
        model, passes = _renewed(problem, turn, model, free, is_due, ~memory.has_begun)
        is_regular, is_solved = model.curvature.singular.min() > 0, is_near & is_within(model, 4)

        gradient = product(model.root.T, g.ravel())
        stir = jnp.where(memory.has_begun, 0, problem.eps**0.5 * x.noise(0).ravel())
        move = jnp.where(is_solved, 0, unit * (stir - gradient))
        step, share = x.unravel(product(model.root, move)), jnp.linalg.norm(gradient)
        is_cut = (abs(problem.project(x + step) - (x + step)).max() > 0) & ready
        no = jnp.array(False)
        found = Correction(
            step=step,
            reach=unit * share,
            offset=unit * share,
            columns=x.unravel(model.curvature.columns),
            escape=x.zeros(),
            is_saddle=no,
            is_adrift=no,
            is_solved=is_solved,
            is_blind=no,
            is_regular=is_regular,
            gives_up=~is_regular,
        )
        later = _Memory(model, unit * gradient, jnp.where(is_cut, 0, move), share > _LONG, ready)
        return found, ready, passes + ready.astype(np.int32), select(ready, later, memory)


def _enough(problem: Problem, x: Vector, known: Curvature, unit: Array, margin: float) -> Array:
    """|W^T g| / |f| at a minimum: what rounding in x and g can add, or what `rtol` allows."""
    terms = jnp.linalg.norm(known.columns * x.ravel() / unit)
    rounding = problem.eps**0.8 + problem.eps * (terms + ratio(1, known.singular.min()))
    if problem.least_gain is None:
        return margin * rounding
    return jnp.maximum(margin * rounding, jnp.sqrt(problem.least_gain * min(margin / 2, 1)))


def _mended(memory: _Memory, gradient: Array, unit: Array) -> _Model:
    """W (I + s u^T) meets the secant condition. Here s and y are in W's coordinates."""
    model, s, y = memory.model, memory.step / unit, gradient - memory.gradient / unit
    ss, sy, yy = (jnp.sum(a * b) for a, b in ((s, s), (s, y), (y, y)))
    # The first pair also rescales all of W, since a robust loss flattens every direction.
    scale = jnp.where(model.is_new, jnp.sqrt(ratio(sy, yy)), 1)
    u = s / (scale * jnp.sqrt(ss * sy)) - y / sy
    root = scale * (model.root + jnp.outer(product(model.root, s), u))
    is_convex = (sy > 0) & jnp.isfinite(root).all()
    return select(is_convex, model._replace(root=root, is_new=np.False_), model)


def _renewed(
    problem: Problem, turn: Turn, model: _Model, free: Array, wanted: Array, draws: Array
) -> tuple[_Model, Any]:
    """From the sample at x. That is drawn anew at first, and if it misses a direction."""
    size = Size.for_curvature(problem)

    def measure(carry: tuple[_Model, Any, Any]) -> tuple[_Model, Any, Any]:
        model, count, goes_on = carry
        x, sample = not_before(goes_on, turn.point.x)[1], model.sample
        curvature = Curvature.of(Objective(problem, x, 1.0, sample=sample), free)
        goes_on = (count == 0) & (draws | (curvature.singular.min() == 0)) & (sample is not None)

        def draw(old: Any, needed: Array) -> Any:
            return by_leverage(problem, not_before(needed, x)[1], curvature, old, turn.steps + 1)

        sample = sample and when(goes_on, draw, sample)
        return (
            _Model(sample, curvature, free, curvature.inverse_root(free), np.True_),
            count + 1,
            goes_on,
        )

    model, count, _ = while_loop(lambda carry: carry[2], measure, (model, np.int32(0), wanted))
    return model, count * size.passes + LEVERAGE_PASSES * (count // 2)
