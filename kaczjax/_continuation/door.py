"""The front door for branches."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._driver.report import solution_of
from .._driver.run import is_transformed, run_to_end
from .._entry import public
from .._inputs.checks import as_scalar, check_count, check_number
from .._inputs.layout import Layout, PyTree, Skeleton
from .._inputs.system import System
from .._linear.refinement import Accuracy
from .._linear.sizes import MOST_UNKNOWNS, ON_REQUEST
from .._solution import ConvergenceWarning
from .._solve import setup_of
from .._transforms import bounded_jit, constant, is_traced
from ..methods import Auto
from ..methods._contract import first_status
from . import derivatives
from .bordered import read_bordered, x_arrays
from .branch import Branch, Ending, Folds
from .tracking import Course, follow


@public
def continuation(
    F: Callable[..., Any],
    x0: PyTree,
    span: tuple[float | Array, float | Array],
    *,
    args: Any = (),
    max_points: int = 500,
    max_step: float = 0.02,
    linear_solver: str = "auto",
    dense_limit: int = MOST_UNKNOWNS,
) -> Branch:
    """Follow the roots of F(x, parameter, *args) through their folds, as the parameter changes.

    It works alone and under jit, vmap and differentiation.

    Args:
        F: A pure JAX function, with as many equations as unknowns.
        x0: A start for the solve at `first`, any pytree of arrays.
        span: (first, last). The branch sets out from `first`, and ends when it meets either.
        args: Further arguments of F. Anything but a tuple is one argument.
        max_points: The length of the result's arrays.
        max_step: The longest step, as a share of the range. It shortens steps in x alike.
        linear_solver: As in `Auto`.
        dense_limit: As in `Auto`.

    Returns:
        A `Branch`. If that ends early it holds the points so far, and outside JAX's
        transformations it gives a `ConvergenceWarning`.

    >>> branch = kaczjax.continuation(lambda x, p: x**3 - 3 * x - p, -3.0, (-5, 5))
    >>> branch.folds.parameter[:2].round(4).tolist()
    [2.0, -2.0]
    """
    ends = _read_span(span)
    check_count("max_points", max_points, least=2)
    if is_traced(max_points):
        raise TypeError("max_points sets the size of arrays, so it must be a Python integer.")
    check_number("max_step", max_step, "in (0, 1]", lambda v: 0 < v <= 1)
    args = args if type(args) is tuple else (args,)
    method = Auto(linear_solver=linear_solver, dense_limit=dense_limit)
    setup = setup_of(F, x0, method, False, args=(ends[0], *args))
    plain = setup.system
    _check_sizes(plain, max_points)

    frozen = constant(setup.with_system(plain.factoring_at_once()))
    start = solution_of(frozen, run_to_end(frozen))
    first, last, longest = (as_scalar(value, plain.x.dtype) for value in (*ends, max_step))
    layout = plain.x._replace(skeleton=Skeleton(None, ()))  # which may be unhashable
    u = _joined(_Form(layout), plain.x.skeleton.take(start.x), first)
    system = read_bordered(F, args, frozen.system, constant(u), method)
    form = _Form(layout, int(max_points), is_traced((system, ends)))
    found = _branch((form, system), u, last, longest, start.success, setup.request.derivative)
    (x, parameter), (fold_x, fold_parameter), size, ending, success = found
    folds = Folds(plain.equations.x_tree(fold_x), fold_parameter)
    branch = Branch(plain.equations.x_tree(x), parameter, size, folds, success, ending, start)
    if not is_transformed(branch) and not success:
        warnings.warn(branch.message, ConvergenceWarning, stacklevel=3)
    return branch


def _read_span(span: Any) -> list[Any]:
    try:
        first, last = span
    except (TypeError, ValueError):
        raise ValueError("span must be a pair (first, last).") from None
    check_number("first", first, "finite", math.isfinite)
    check_number("last", last, "finite", math.isfinite)
    ends = [value * 1.0 if is_traced(value) else float(value) for value in (first, last)]
    if not is_traced(ends) and ends[0] == ends[1]:
        raise ValueError(f"The range is empty, since first and last are both {ends[0]}.")
    return ends


def _check_sizes(plain: System, max_points: int) -> None:
    if not plain.is_square:
        raise ValueError(
            f"A branch needs as many equations as unknowns, but F has {plain.f.size} equations in "
            f"{plain.x.size} unknowns, besides the parameter."
        )
    if max_points * plain.x.size > ON_REQUEST:
        raise ValueError(
            f"max_points={max_points} would take gigabytes for {plain.x.size:,} unknowns, since "
            f"the arrays are made in full. The limit is {ON_REQUEST:,} entries."
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Form:
    layout: Layout  # of x
    max_points: int = 0
    may_differentiate: bool = False


@bounded_jit
def _joined(form: _Form, x: list[Array], parameter: Array) -> Array:
    return jnp.append(form.layout.pack(x).ravel(), parameter)


@bounded_jit
def _branch(
    task: tuple[_Form, System],
    start: Array,
    last: Array,
    max_step: Array,
    is_root: Array,
    accuracy: Accuracy,
) -> tuple:
    (form, system), first = task, start[-1]
    has_range = jnp.isfinite(last - first) & (last != first)
    ending = first_status((~has_range, int(Ending.NO_RANGE)), (~is_root, int(Ending.NO_ROOT)))
    course = Course(start, last, max_step, ending)
    points, is_fold, ending = follow(constant(system), constant(course), form.max_points)
    size = jnp.isfinite(points[:, -1]).sum(dtype=np.int32)
    (places,) = jnp.nonzero(is_fold, size=len(points), fill_value=len(points))
    folds = points.at[places].get(mode="fill")
    if form.may_differentiate:
        folds = derivatives.at_folds(system, points, places, accuracy)
        points = derivatives.at_parameters(system, points, (first, last), accuracy)
    parts = [(jax.vmap(lambda u: x_arrays(form.layout, u))(u), u[:, -1]) for u in (points, folds)]
    return *parts, size, ending, ending == int(Ending.REACHED)
