"""The user's F, checked and turned into a map between real vectors."""

from __future__ import annotations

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
from .._transforms import CACHE_SIZE, is_traced
from .layout import Layout, PyTree, Skeleton, is_numeric, stack_number_lists, take_arrays
from .tracing import Program, Traced, trace

Rows = tuple[Sequence[Any], Skeleton]  # the arrays of some rows of the data, or their types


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

    def evaluate(self, x: Vector) -> tuple[list[Array], list[Array]]:
        """The arrays of the residual and of aux, as F returned them."""
        outputs = self.function(*self.signature.x.unpack(x))
        count = len(self.signature.f.shapes)
        return outputs[:count], outputs[count:]

    def __call__(self, x: Vector) -> Vector:
        f = self.signature.f.pack(self.evaluate(x)[0])
        return f.map(_shard_like, x) if self.signature.f.size == x.size else f

    def given(self, rows: Iterable[Any]) -> Equations:
        """Equations that were traced with rows of the data, bound to these."""
        function = self.function
        return replace(self, function=Traced(function.program, (*function.parameters, *rows)))

    def has_vjp(self) -> bool:
        program = self.function.program
        if not program.primitives & OBSTACLES:
            return True
        # The skeletons play no part, and what they hold may be unhashable.
        x, f, _, eps = self.signature
        bare = Skeleton(None, ())
        return _has_vjp(
            program, Signature(x._replace(skeleton=bare), f._replace(skeleton=bare), bare, eps)
        )


def _shard_like(array: Array, like: Array) -> Array:
    """On explicit mesh axes, a square system's residual must have the type of x."""
    own, wanted = jax.typeof(array).sharding, jax.typeof(like).sharding
    return array if own.spec == wanted.spec else jax.reshard(array, own.update(spec=wanted.spec))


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
    F: Callable[..., Any], x0: PyTree, args: tuple, has_aux: bool, data: Rows | None = None
) -> tuple[Equations, list]:
    """The equations, and the arrays of x0. With `data`, they must still be `given` its rows."""
    if not callable(F):
        raise TypeError(f"F must be a function, not {type(F).__name__}.")
    start, skeleton = _read_start(x0)
    build = functools.partial(_trace_equations, F, start, skeleton, has_aux, data)
    return with_args(build, args), start


def with_args(build: Callable[[list, Skeleton], Any], args: tuple) -> Any:
    """Call `build(arrays, rest)` on the parts of args.

    Tracing its floats saves a recompile when they change, but a function may need their values.
    """
    try:
        return build(*take_arrays(args, _varies))
    except (TypeError, IndexError):
        if not any(_varies(leaf) and not is_traced(leaf) for leaf in jax.tree.leaves(args)):
            raise
    return build(*take_arrays(args, is_traced))


def _varies(leaf: object) -> bool:
    """Whether to trace a leaf of args. Integers may be shapes, so they stay as they are."""
    return is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _read_start(x0: PyTree) -> tuple[list[Array], Skeleton]:
    leaves, skeleton = take_arrays(x0 if isinstance(x0, jax.Array) else stack_number_lists(x0))
    for leaf in skeleton.kept:
        if leaf is not None and not callable(leaf):
            raise TypeError(f"x0 must hold numbers or arrays, but holds {leaf!r}.")
    arrays = [_as_inexact(leaf) for leaf in leaves]
    if not any(array.size for array in arrays):
        raise ValueError("x0 is empty: there is nothing to solve for.")
    return arrays, skeleton


def _as_inexact(leaf: Any) -> Array:
    """A strongly typed array of single precision or more."""
    dtype = np.dtype(getattr(leaf, "dtype", type(leaf)))
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.dtype(float)
    elif dtype.itemsize < 4:
        dtype = np.dtype(np.float32)
    if not isinstance(leaf, jax.Array):
        return jax.device_put(np.array(leaf, jax.dtypes.canonicalize_dtype(dtype)))
    if leaf.dtype == dtype and not leaf.weak_type:
        return leaf
    return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))


def _trace_equations(
    F: Callable[..., Any],
    start: list[Array],
    x_skeleton: Skeleton,
    has_aux: bool,
    data: Rows | None,
    arrays: list,
    rest: Skeleton,
) -> Equations:
    skeletons: list[Skeleton] = []
    returned: list[np.dtype] = []

    def flat(*values: Array) -> list[Any]:
        given = () if data is None else (data[1].fill(values[len(arrays) :]),)
        output = F(x_skeleton.fill(values[-len(start) :]), *given, *rest.fill(values))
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
        return [*map(_as_inexact, rows), *extras]

    function = trace(flat, "F", [*(data[0] if data else ()), *start], arrays)
    rows = function.program.jaxpr.out_avals[: skeletons[0].kept.count(None)]
    precisions = [jnp.finfo(dtype) for dtype in (*returned, *(array.dtype for array in start))]
    dtype = np.dtype(max(precisions, key=lambda info: info.bits).dtype)
    x, f = Layout.of(x_skeleton, start, dtype), Layout.of(skeletons[0], rows, dtype)
    if f.size == x.size:  # Krylov methods for square systems add residuals to unknowns
        f = f._replace(vector_shapes=x.vector_shapes)
    eps = max(float(info.eps) for info in precisions)
    return Equations(function, Signature(x, f, skeletons[1], eps))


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
