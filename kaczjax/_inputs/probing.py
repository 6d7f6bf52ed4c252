"""Look at F's Jacobian before a solve is compiled, so that only the right solver is.

Under a transformation, traced values are made up. That is safe, since every solve is checked.
"""

from __future__ import annotations

# SciPy, which we import late, needs this. It cannot be imported once the main thread has ended.
import concurrent.futures.thread  # noqa: F401
import functools
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.linearization import Linearization
from .._linear.sparse.structure import Analysis
from .._transforms import constant, is_traced
from .equations import Equations
from .made_up import generic, is_number, may_run_on_any_values, stand_in
from .system import System
from .tracing import Traced

_KEPT_PATTERNS = 16
_MOST_COUNTERS = 8  # a longer array of integers is taken for indices
_MOST_VALUES_A_ROW = 64  # a longer array of floats is taken for a matrix


def analysis_of(system: System) -> Analysis:
    equations, start = constant((system.equations, system.start))
    if obstacle := _obstacle(equations, start):
        return Analysis(None, obstacle)
    is_made_up, layouts = is_traced((equations, start)), map(_digest, _layouts(equations))
    slot = _slot((equations.function.program, is_made_up, *layouts))
    if not slot:
        from .._linear.sparse.analysis import analyse  # SciPy is slow to import

        pattern = pattern_of(equations, start)
        dense = Analysis(None, "its Jacobian is dense")
        slot.append(dense if pattern is None else analyse(pattern, equations.has_vjp()))
    return slot[0]


def _obstacle(equations: Equations, start: Sequence[Array]) -> str:
    program = equations.function.program
    if is_traced(_layouts(equations)):
        return "its pattern depends on a traced matrix or index array"
    if is_traced((equations, start)) and not may_run_on_any_values(program):
        return "it has a loop or a callback, and its arguments are traced"
    return ""


def _layouts(equations: Equations) -> list[Any]:
    size = max(equations.signature.x.size, equations.signature.f.size)
    return [value for value in equations.function.parameters if _shapes_pattern(value, size)]


@functools.lru_cache(maxsize=_KEPT_PATTERNS)
def _slot(key: Hashable) -> list[Analysis]:
    return []


def _shapes_pattern(value: Any, unknowns: int) -> bool:
    """Indices, known masks and the zeros of a matrix do. Other values are varied, and so do not."""
    dtype = jax.typeof(value).dtype
    if dtype == np.bool_:
        return not is_traced(value)
    if jnp.issubdtype(dtype, jnp.integer):
        return np.size(value) > _MOST_COUNTERS
    return is_number(dtype) and np.size(value) > _MOST_VALUES_A_ROW * unknowns


def _digest(value: Any) -> int:
    array = np.ascontiguousarray(value)
    return zlib.crc32((array if array.dtype.kind in "iu" else np.packbits(array != 0)).data)


def pattern_of(equations: Equations, start: Sequence[Array]) -> Any:
    """A SciPy array of booleans for J; None if that is dense."""
    from .._linear.sparse import detection

    rng, signature = np.random.default_rng(0), equations.signature
    shape, program = (signature.f.size, signature.x.size), equations.function.program
    # A pattern is local, so that of two points is taken. They lie on either side of the start.
    pairs = [_two_starts(array, rng) for array in start]
    pairs += [_two_values(value, max(shape), rng) for value in equations.function.parameters]
    with jax.ensure_compile_time_eval():
        points = jax.device_put(list(zip(*pairs, strict=True)))

    def product(point: tuple, flat: Array, transposed: bool) -> Array:
        function = replace(equations, function=Traced(program, point[len(start) :]))
        at = Linearization(function, signature.x.pack(point[: len(start)]), program.primitives)
        image = (at.vjp(at.f.unravel(flat)) if transposed else at.jvp(at.x.unravel(flat))).ravel()
        return jnp.where(jnp.isfinite(image), image, 0)

    @functools.cache
    def compiled(transposed: bool) -> Any:
        """Unlike a jitted function, this runs even while JAX is tracing."""
        flat = jax.ShapeDtypeStruct((shape[not transposed],), signature.x.dtype)
        return jax.jit(product, static_argnums=2).lower(points[0], flat, transposed).compile()

    def apply(transposed: bool, seed: np.ndarray) -> np.ndarray:
        flat = seed.astype(signature.x.dtype)
        first, second = (compiled(transposed)(point, flat) for point in points)
        return np.asarray(first, float) + np.asarray(second, float) / np.pi  # so as not to cancel

    transpose = functools.partial(apply, True) if equations.has_vjp() else None
    products = detection.Products(functools.partial(apply, False), transpose, shape, signature.eps)
    try:
        with np.errstate(all="ignore"):
            return detection.detect(products)
    except NameError:  # an axis is not bound: F reads other members of a batch
        return None


def _two_starts(array: Array, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(array):
        return generic(array, rng), -generic(array, rng)
    x = np.asarray(array)
    move = np.where(x == 0, 1, np.abs(x)) * generic(x, rng) / 10
    return np.asarray(x + move, x.dtype), np.asarray(x - move, x.dtype)


def _two_values(value: Any, unknowns: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Zeros are also tried filled in, and a traced mask is tried both ways."""
    kind = jax.typeof(value)
    if not is_number(kind.dtype):
        return (stand_in(kind, rng),) * 2
    if _shapes_pattern(value, unknowns):
        return value, value
    if kind.dtype == bool:
        return np.ones(kind.shape, bool), np.zeros(kind.shape, bool)
    known = generic(kind, rng) if is_traced(value) else np.asarray(value, kind.dtype)
    return known, np.where(known == 0, generic(kind, rng), known)
