"""The user's F, checked and turned into a map between real vectors."""

from __future__ import annotations

import array as array_module
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.linearization import OBSTACLES, Linearization
from .._linear.vector import Vector
from .._shards import Axes, axes_of, placed_like, varying, varying_like
from .._transforms import CACHE_SIZE, is_traced
from .arrays import as_array, warn_if_spoilt
from .collectives import without_collectives
from .dataflow import has_slope, moved_outputs
from .layout import Layout, PyTree, Skeleton, is_numeric, take_arrays
from .start import Start, as_inexact
from .tracing import Program, Traced, trace

# The arrays of some rows of the data, or their types; and what makes F's argument of them.
Rows = tuple[Sequence[Any], Callable[[Sequence[Any]], PyTree]]


class Signature(NamedTuple):
    x: Layout
    f: Layout
    aux: Skeleton
    eps: float  # of the coarsest dtype in x or the residual


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """F with its arguments bound. The leaves are everything that the root can depend on."""

    function: Traced
    signature: Signature = field(metadata={"static": True})
    held: tuple[Any, ...] = ()  # the arrays of x0 that are no unknowns

    def x_tree(self, arrays: Sequence[Any]) -> PyTree:
        """x as the user sees it."""
        return self.signature.x.skeleton.fill(arrays, self.held)

    def moved_by(self, leaf: int | None = None) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        """For the arrays of the residual and of aux, whether x or this one of its leaves may."""
        leaves, count = range(-len(self.signature.x.shapes), 0), len(self.signature.f.shapes)
        moved = moved_outputs(
            self.function.program, leaves if leaf is None else leaves[leaf : leaf + 1]
        )
        return moved[:count], moved[count:]

    def evaluate(self, x: Vector) -> tuple[list[Array], list[Array]]:
        """The arrays of the residual and of aux, as F returned them."""
        outputs = self.function(*self.signature.x.unpack(x))
        count = len(self.signature.f.shapes)
        return outputs[:count], outputs[count:]

    def __call__(self, x: Vector) -> Vector:
        f = varying_like(self.signature.f.pack(self.evaluate(x)[0]), x)
        # Krylov methods for square systems add residuals to unknowns.
        return f.map(placed_like, x) if self.signature.f.size == x.size else f

    def residual_like(self) -> list[Any]:
        """The types of the residual's arrays."""
        return self.function.program.jaxpr.out_avals[: len(self.signature.f.shapes)]

    def given(self, rows: Iterable[Any]) -> Equations:
        """Equations that were traced with rows of the data, bound to these."""
        function = self.function
        return replace(self, function=Traced(function.program, (*function.parameters, *rows)))

    def has_vjp(self) -> bool:
        program = self.function.program
        return not program.primitives & OBSTACLES or _has_vjp(program, self._bare_signature())

    def has_derivative(self) -> bool:
        return _has_derivative(self.function.program, self._bare_signature())

    def _bare_signature(self) -> Signature:
        """For a cache. The skeletons play no part, and what they hold may be unhashable."""
        x, f, _, eps = self.signature
        bare = Skeleton(None, ())
        return Signature(x._replace(skeleton=bare), f._replace(skeleton=bare), bare, eps)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _has_derivative(program: Program, signature: Signature) -> bool:
    try:
        _has_vjp(program, signature)
    except TypeError:
        return False
    return True


@functools.lru_cache(maxsize=CACHE_SIZE)
def _has_vjp(program: Program, signature: Signature) -> bool:
    answer: list[bool] = []

    def ask(*values: Array) -> None:
        count = len(values) - len(signature.x.shapes)
        equations = Equations(Traced(program, values[:count]), signature)
        x = signature.x.pack(values[count:])
        answer.append(Linearization(equations, x, program.primitives).has_vjp)

    jax.eval_shape(ask, *program.jaxpr.in_avals)
    return answer[0]


def prepare(
    F: Callable[..., Any],
    x0: PyTree,
    args: tuple,
    has_aux: bool,
    data: Rows | None = None,
    axes: Axes = frozenset(),
    extra_order: int = 0,
) -> tuple[Equations, list]:
    """The equations, and the arrays of x0. With `data`, they must still be `given` its rows.

    Inside shard_map, x differs along `axes`, and any others along which the residual does.
    See `trace` for `extra_order`.
    """
    if not callable(F):
        raise TypeError(f"F must be a function, not {type(F).__name__}.")

    def traced(start: Start, arrays: list) -> Equations:
        arrays = varying(arrays, axes)
        rows = data and (varying(list(data[0]), axes), data[1])
        build = functools.partial(_trace_equations, F, start, arrays, has_aux, rows, extra_order)
        return with_args(build, args)

    def is_a_number(place: int) -> bool:
        """Of a uint32 leaf. A key or its counter cannot be a float, or gives F no slope."""
        start = Start.of(x0, [place])
        try:
            equations = traced(start, list(map(as_inexact, start.given)))
        except (TypeError, ValueError, IndexError):
            return False
        leaf = start.skeleton.kept[:place].count(None) - len(start.given)
        return has_slope(equations.function.program, leaf, len(equations.signature.f.shapes))

    start = Start.of(x0)
    if counts := list(filter(is_a_number, start.fixed_counts())):
        start = Start.of(x0, counts)
    arrays = list(map(as_inexact, start.given))
    try:
        equations = traced(start, arrays)
    except (TypeError, ValueError, IndexError) as error:
        if name := _needed_integer(start, arrays, traced):
            raise TypeError(
                f"F uses {name} as integers, such as an index or a size, but the numbers in x0 "
                "are unknowns, and so become floats. Pass it in args."
            ) from error
        raise
    if (needed := axes_of((arrays, equations.residual_like()))) - axes:
        return prepare(F, x0, args, has_aux, data, axes | needed, extra_order)
    settings = [k for k in start.float_attributes() if not any(equations.moved_by(k)[0])]
    if 0 < len(settings) < len(arrays):
        arrays = [array for k, array in enumerate(arrays) if k not in settings]
        equations = traced(start.without(settings), arrays)
    return equations, varying(arrays, axes)


def _needed_integer(start: Start, arrays: list, traced: Callable[[Start, list], Any]) -> str:
    """The name of a leaf without whose integers F fails, if it works with all of them."""

    def works(integers: list[int]) -> bool:
        floats = [array for k, array in enumerate(arrays) if k not in integers]
        try:
            if floats:
                traced(start.without(integers), floats)
        except (TypeError, ValueError, IndexError):
            return False
        return bool(floats)

    integers = start.integers()
    # F may be at fault only with unknowns, so one must be left.
    for spared in [None] if len(integers) < len(arrays) else integers:
        kept = [k for k in integers if k != spared]
        if kept and works(kept):
            needed = next((k for k in kept if not works([j for j in kept if j != k])), kept[0])
            return f"x0{jax.tree_util.keystr(start.paths()[needed])}"
    return ""


def with_args(build: Callable[[list, Skeleton], Any], args: tuple) -> Any:
    """Call `build(arrays, rest)` on the parts of args.

    Tracing its floats saves a recompile when they change, but a function may need their values,
    or a table's columns by name.
    """
    read = jax.tree.map(lambda leaf: as_array(leaf) if _is_array_like(leaf) else leaf, args)
    warn_if_spoilt(read, "args")
    try:
        return build(*take_arrays(read, _varies))
    except (TypeError, IndexError, AttributeError, KeyError):
        if not any(_varies(leaf) and not is_traced(leaf) for leaf in jax.tree.leaves(read)):
            raise
    return build(*take_arrays(args, is_traced))


def _is_array_like(leaf: object) -> bool:
    """args may hold any object, and NumPy would run through one that has a length."""
    return hasattr(leaf, "__array__") or isinstance(leaf, array_module.array | memoryview)


def _varies(leaf: object) -> bool:
    """Whether to trace a leaf of args. Integers may be shapes, so they stay as they are."""
    return is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _trace_equations(
    F: Callable[..., Any],
    x0: Start,
    start: list[Array],
    has_aux: bool,
    data: Rows | None,
    extra_order: int,
    arrays: list,
    rest: Skeleton,
) -> Equations:
    skeletons: list[Skeleton] = []
    returned: list[np.dtype] = []

    def flat(*values: Array) -> list[Any]:
        given = () if data is None else (data[1](values[len(arrays) :]),)
        output = F(x0.skeleton.fill(values[-len(start) :], x0.held), *given, *rest.fill(values))
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True, F must return a pair (residual, aux).")
        residual, aux = output if has_aux else (output, None)
        rows, f_skeleton = take_arrays(residual)
        _check_residual(residual, rows, f_skeleton)
        extras, aux_skeleton = take_arrays(aux)
        skeletons.extend([f_skeleton, aux_skeleton])
        # A constant row, such as a literal 0, has no precision of its own.
        floats = [row for row in rows if is_traced(row) and jnp.issubdtype(row.dtype, jnp.inexact)]
        returned.extend(row.dtype for row in floats)
        fallback = np.finfo(start[0].dtype).dtype
        rows = [r if any(r is f for f in floats) else _constant_row(r, fallback) for r in rows]
        return [*map(as_inexact, rows), *extras]

    inputs = [*(data[0] if data else ()), *start]
    function = trace(flat, "F", inputs, arrays, extra_order)
    function = without_collectives(function, inputs, axes_of(start))
    rows = function.program.jaxpr.out_avals[: skeletons[0].kept.count(None)]
    precisions = [jnp.finfo(dtype) for dtype in (*returned, *(array.dtype for array in start))]
    dtype = np.dtype(max(precisions, key=lambda info: info.bits).dtype)
    x, f = Layout.of(x0.skeleton, start, dtype), Layout.of(skeletons[0], rows, dtype)
    if f.size == x.size:  # Krylov methods for square systems add residuals to unknowns
        f = f._replace(vector_shapes=x.vector_shapes)
    eps = max(float(info.eps) for info in precisions)
    return Equations(function, Signature(x, f, skeletons[1], eps), x0.held)


def _constant_row(row: Any, dtype: np.dtype) -> Array:
    return jnp.asarray(row, np.result_type(dtype, 1j) if jnp.iscomplexobj(row) else dtype)


def _check_residual(residual: PyTree, rows: list, skeleton: Skeleton) -> None:
    if residual is None:
        raise TypeError("F returned None. It must return the residual; is a `return` missing?")
    for leaf in skeleton.kept:
        if leaf is not None:
            raise TypeError(
                f"F must return numbers or arrays, but returned {leaf!r}. "
                "To return more than the residual, pass has_aux=True."
            )
    if not any(np.size(row) for row in rows):
        raise ValueError("F returned an empty residual: there are no equations.")
    if any(jnp.result_type(row) == jnp.bool_ for row in rows):
        raise TypeError("F returned booleans. Write the equation a == b as the residual a - b.")
