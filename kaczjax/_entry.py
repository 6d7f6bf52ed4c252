"""What every public function does first."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from ._inputs.names import our_name, unknown_argument
from ._solution import Solution
from ._transforms import is_staging, is_traced

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Name our argument in place of a foreign one, and keep JAX's debugging out of the solver."""
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    required = [name for name, p in parameters.items() if p.default is p.empty]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in parameters and (not takes_any or our_name(name) in required):
                raise unknown_argument(name, function.__name__, parameters)
        with _undebugged(), mesh_of((args, kwargs)):
            result = function(*args, **kwargs)
        if jax.debug_nans.value and isinstance(result, Solution):
            _refuse_nan(result)
        return result

    return checked


def mesh_of(inputs: Any) -> contextlib.AbstractContextManager:
    """JAX needs to be told of explicit axes, for the arrays that we make beside the user's."""
    if jax.device_count() > 1 and jax.sharding.get_abstract_mesh().empty and not is_staging():
        for leaf in jax.tree.leaves(inputs):
            if isinstance(leaf, jax.Array) and not is_traced(leaf):
                mesh = getattr(leaf.sharding, "mesh", None)
                if mesh is not None and mesh.explicit_axes:
                    return jax.set_mesh(mesh)
    return contextlib.nullcontext()


def _refuse_nan(solution: Solution) -> None:
    if not is_traced(solution) and math.isnan(solution.residual_norm):
        raise FloatingPointError(f"{solution.message} Call F(x0) to see which operation gives NaN.")


@contextlib.contextmanager
def _undebugged() -> Iterator[None]:
    """A healthy run meets NaN and infinity, as in a step that it takes back.

    F is traced in any case, so running without jit would only be slow. And the options and the
    state's scalars cross between host and device on purpose.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.transfer_guard("allow"))
        if jax.config.jax_disable_jit:
            stack.enter_context(jax.disable_jit(False))
        for check in (jax.debug_nans, jax.debug_infs):
            if check.value and not is_staging():
                stack.enter_context(check(False))
        yield
