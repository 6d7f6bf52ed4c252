"""The front door for fixed points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ._entry import public
from ._inputs.layout import PyTree
from ._run import finish_and_warn
from ._solution import Solution
from ._solve import read_options
from .methods import Method
from .methods._anderson import Iterating


@public
def fixed_point(
    G: Callable[..., Any], x0: PyTree, method: str | Method | None = "auto", **options: Any
) -> Solution:
    """Find the x = G(x, *args) that iterating G from x0 would reach, in fewer evaluations.

    It works alone and under jit, vmap, scan and differentiation.

    Args:
        G: A pure JAX function that returns a pytree like x0. With `atol` it needs no derivative.
        x0: The start, any pytree of arrays.
        method: What takes over if iteration diverges; it may find a fixed point that repels.
            With None nothing does, and there is less to compile.
        **options: Those of `solve`, such as `args` and `atol`, but not `data`.

    Returns:
        The `Solution` of G(x) - x = 0. Its `stage_name` is "anderson", unless `method` took over.

    >>> sol = kaczjax.fixed_point(jnp.cos, 1.0)
    >>> f"{sol.x:.5f}", sol.stage_name
    ('0.73909', 'anderson')
    """
    if not callable(G):
        raise TypeError(f"G must be a function, not {type(G).__name__}.")
    if options.get("data") is not None:
        raise TypeError("fixed_point takes no data, since G needs every row. Pass them in args.")
    F = functools.partial(_residual, G, options.get("has_aux", False))
    return finish_and_warn(*read_options(F, x0, method, Iterating, options))


def _residual(G: Callable[..., Any], has_aux: bool, x: PyTree, *args: Any) -> Any:
    output = G(x, *args)
    if not has_aux:
        return _difference(output, x)
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, G must return a pair (next x, aux).")
    return _difference(output[0], x), output[1]


def _difference(image: PyTree, x: PyTree) -> PyTree:
    """None for the leaves of x that are no unknowns."""

    def of_leaf(path: Any, leaf: Any, new: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)):
            return None
        new, place = jnp.asarray(new), jax.tree_util.keystr(path)
        if new.shape != leaf.shape:
            raise ValueError(
                f"G must return the shapes of x0, but x0{place} has {leaf.shape}, and G gives "
                f"{new.shape}."
            )
        if jnp.iscomplexobj(new) and not jnp.iscomplexobj(leaf):
            raise TypeError(f"G returns complex numbers, so x0{place} must be complex too.")
        return new - leaf

    if image is None:
        raise TypeError("G returned None. It must return the next x; is a `return` missing?")
    try:
        jax.tree.map(lambda *_: None, x, image)
    except ValueError as error:
        raise ValueError(f"G must return a pytree like x0: {error}") from None
    return jax.tree.map_with_path(of_leaf, x, image)
