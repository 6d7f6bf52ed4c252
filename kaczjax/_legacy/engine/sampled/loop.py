"""Run the ordinary loop on some of the rows.

Inside it, norms and passes are those of these rows. Outside, they are those of all rows, and the
best point is the best that has been checked on all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._transforms import select
from ...goals.targets import root_tolerance
from ...inputs.data import views
from ...inputs.data.table import Part
from ...inputs.problem import Noise, Problem, Tolerances
from ...linear.refinement import ULPS
from ...methods._contract import Stepper
from ...methods._noisy_rows import Averaging, Settling
from .. import loop
from ..plan import over_part, per_pass
from ..setup import Limits
from ..state import BEGIN, POLISH, TRY, Point, State
from . import kept_out

_MARGIN = 0.03  # of the tolerance; more steps cost less than a check that fails
_EARLY = 10
_STEADY = 256  # equations, whose norm is a fair estimate
_STEADY_WITH_NOISE = 4096  # where a few per cent matter


def pinning(problem: Problem, state: State) -> Problem:
    assert problem.table is not None and state.sampling is not None
    return replace(problem, table=replace(problem.table, pinned=state.sampling.pinned))


def iterate(
    problem: Problem,
    method_at: Callable[[State], Stepper],
    state: State,
    memory: Any,
    limits: Limits,
    pause: Limits,
    wanted: Any = True,
) -> tuple[State, Any]:
    """As `loop.iterate`, for any problem."""
    if not problem.is_sampled:
        return loop.iterate(problem, method_at, state, memory, limits, pause, lambda _: wanted)
    method = method_at(state)
    part, sampling, whole = method.reads, state.sampling, pinning(problem, state)
    assert sampling is not None
    some, per = views.view(problem, part), per_pass(problem, part)
    scale = some.share**0.5

    split = None
    if isinstance(method, Averaging):
        split, looks = kept_out.split_of(problem), kept_out.on_entry(state, wanted)
        given, memory = memory, looks.mean
        pause = pause._replace(steps=jnp.minimum(pause.steps, looks.next_step))

    def on_rows(number: Any) -> Problem:
        rows = whole if part is Part.ALL else views.drawn(whole, part, number, split)
        return _aimed(rows, problem, state, method)

    def own(passes: Any) -> Array:
        return over_part(passes - state.passes, per) + sampling.credit

    here = _scaled(state.here, scale)
    unknown = _with_norms(here, lambda norm: jnp.full_like(norm, jnp.inf))
    inner = state._replace(
        here=here,
        best=select(state.phase == BEGIN, unknown, sampling.candidate),
        start_norm=scale * state.start_norm,
        reserve=jnp.int32(1 + method.least_passes(some)),
        passes=jnp.int32(0),
        sampling=None,
    )
    resampling = None
    if part is Part.BATCH:
        steady = _STEADY if problem.noise is None else _STEADY_WITH_NOISE
        resampling = loop.Resampling(
            lambda now: on_rows(now.steps + (now.phase == TRY).astype(np.int32)),
            min(1.0, some.f.size / steady),
        )
    inner, memory = loop.iterate(
        on_rows(sampling.checks),
        method_at,
        inner,
        memory,
        limits._replace(passes=own(limits.passes - 1)),
        pause._replace(passes=own(pause.passes)),
        lambda _: wanted & state.is_active(limits, pause),
        resampling,
    )
    passes = -((sampling.credit - inner.passes) // per)
    credit = sampling.credit + passes * per - inner.passes
    # Estimates from different batches are too rough to say which point is the best.
    candidate = inner.here if part is Part.BATCH else inner.best
    later = inner._replace(
        here=select(inner.passes > 0, _scaled(inner.here, 1 / scale), state.here),
        best=state.best,
        start_norm=state.start_norm,
        reserve=state.reserve,
        passes=state.passes + passes,
        sampling=sampling._replace(
            candidate=select(wanted & (state.duty != POLISH), candidate, sampling.candidate),
            credit=credit,
        ),
    )
    if not isinstance(method, Averaging):
        return later, memory
    looks = looks._replace(mean=memory)
    return kept_out.on_exit(problem, method, state, later, looks, limits, wanted), given


def _scaled(point: Point, scale: float) -> Point:
    return _with_norms(point, lambda norm: scale * norm)


def _with_norms(point: Point, change: Callable[[Array], Array]) -> Point:
    return Point(point.x, *jax.tree.map(change, point[1:]))


def _aimed(some: Problem, whole: Problem, state: State, method: Stepper) -> Problem:
    """The problem on some rows, with targets that should satisfy those on all."""
    scale, noise = some.share**0.5, whole.noise
    is_exact = some.share == 1 and whole.tolerances is not None
    atol = (1 if is_exact else _MARGIN) * scale * root_tolerance(whole, state.start_norm)
    if whole.uses_default_rule:  # a search can leave the last digits to polishing, and may have to
        early = jnp.maximum(atol * _EARLY / _MARGIN, ULPS * whole.eps * scale * state.best.norm)
        atol = jnp.where(state.duty == POLISH, atol, early)
    if isinstance(method, Averaging):  # wild rows leave no root, though a batch may have one
        atol = jnp.where(method.trims, -1, atol)
    if isinstance(method, Settling):
        noise = None
    if noise is not None and some.share < 1:
        noise = Noise(scale * noise.level, (1 + noise.factor) / 2)
    return replace(some, tolerances=Tolerances(atol, 0 * atol), noise=noise)
