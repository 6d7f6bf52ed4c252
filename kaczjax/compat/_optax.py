"""ABNKAm's step as an optax transformation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._entry import public
from .._inputs.layout import PyTree
from .._solve import setup_of
from .._transforms import bounded_jit, is_traced, select
from ..methods import ABNKAm
from ..methods._contract import Iterate


class ABNKAmState(NamedTuple):
    previous: PyTree  # the parameters at the last update
    steps: Array


def abnkam(**options: Any) -> optax.GradientTransformationExtraArgs:
    """ABNKAm as an optax transformation. It takes the options of `kaczjax.ABNKAm`.

    Call `update(updates, state, params, residual_fn=F, residual_args=args)`. It returns the step
    for F(params, *args) = 0, whose equations may be a new minibatch every time. The incoming
    updates are ignored, so put it first in a chain. The momentum is the change in the parameters
    since the last call, so it includes what later transformations did. If F or the step is not
    finite, the update goes halfway back to the previous parameters.

    Under `optax.inject_hyperparams`, put any `select` or `row_norms` in `static_args`.

    >>> import optax
    >>> optimizer = kaczjax.compat.abnkam(theta=0.1)
    >>> x = jnp.array([1.0, 3.0])
    >>> state = optimizer.init(x)
    >>> for _ in range(20):
    ...     updates, state = optimizer.update(None, state, x, residual_fn=lambda x: x**2 - 4)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(4).tolist()
    [2.0, 2.0]
    """
    method = ABNKAm(**options | {"row_norms": _as_probes(options.get("row_norms"))})

    def init(params: PyTree) -> ABNKAmState:
        return ABNKAmState(jax.tree.map(jnp.array, params), jnp.zeros((), jnp.int32))

    @public
    def update(
        updates: PyTree,
        state: ABNKAmState,
        params: PyTree = None,
        *,
        residual_fn: Callable[..., Any] | None = None,
        residual_args: Any = (),
        **_: Any,
    ) -> tuple[PyTree, ABNKAmState]:
        if params is None or residual_fn is None:
            raise TypeError("ABNKAm's update needs params and the extra argument residual_fn.")
        params = jax.tree.map(jnp.asarray, params)
        setup = setup_of(residual_fn, params, method, False, args=residual_args, atol=0.0)
        skeleton = setup.system.x.skeleton
        step, finite = _step(setup, skeleton.take(state.previous), state.steps)
        previous = select(finite, params, state.previous)
        held = optax.tree.zeros_like(setup.system.equations.held)
        step = skeleton.fill(optax.tree.cast_like(step, skeleton.take(params)), held)
        return step, ABNKAmState(previous, optax.safe_increment(state.steps))

    return optax.GradientTransformationExtraArgs(init, update)


# optax.inject_hyperparams finds the options by their names.
_OPTIONS = list(inspect.signature(ABNKAm.__init__).parameters.values())[1:]
vars(abnkam)["__signature__"] = inspect.signature(abnkam).replace(parameters=_OPTIONS)


def _as_probes(row_norms: Any) -> Any:
    """inject_hyperparams turns a number of probes into an array, which would mean the norms."""
    if getattr(row_norms, "shape", None) != () or not jnp.issubdtype(row_norms.dtype, jnp.integer):
        return row_norms
    if is_traced(row_norms):
        raise TypeError('A number of probes cannot be traced. Pass static_args="row_norms".')
    return int(row_norms)


@bounded_jit
def _step(setup: Any, previous: list[Array], count: Array) -> tuple[list[Array], Array]:
    system = setup.system
    point = system.linearize(system.x0())
    norm, p = point.f.norm(), point.x - system.x.pack(previous)
    # Its state has no room for a threshold that adapts, so every step is a first one in that.
    theta = setup.method.init(system, p)
    step = setup.method.step(system, Iterate(point, norm, norm, p, p @ p, count), theta).step
    finite = jnp.isfinite(norm) & jnp.isfinite(step @ step)
    return system.x.unpack(select(finite, step, -0.5 * p)), finite
