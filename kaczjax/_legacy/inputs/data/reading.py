"""Check `data` and `batch_size`, and choose how many rows to read at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...._inputs.arrays import native
from ...._inputs.checks import LARGEST_COUNT, check_count
from ...._inputs.equations import Equations, prepare
from ...._inputs.layout import PyTree, Skeleton, is_numeric, owned, stack_number_lists, take_arrays
from ...._shards import Axes, axes_of
from ...._transforms import is_staging, is_traced
from . import sparse
from .host import HostArray
from .independence import check_independence, check_shapes, trace_on_some
from .rows import Chunk, Chunks, Column, bytes_per_row, take
from .split import FEWEST_ROWS, kept_count
from .table import InChunks, Table

_CHUNK_BYTES, _CHUNK_ROWS = 2**20, 2**12  # a chunk stays in the cache between its products
_HOST_CHUNK = 8  # times as large, since each call to the host has a fixed cost
_SAMPLE_BYTES = 2**28
_MOST_COPIED = 2**32  # bytes
_MOST_BATCH_BYTES = 2**32
OVERSAMPLING = 4  # equations for each unknown; a sample's condition is then near that of all rows
_FEWEST_SAMPLED = 32  # equations beyond those
_ROWS_OVER_X = 4  # the bytes of a default batch, over those of x
_STEPS_TO_READ = 32  # all rows, at least, where their noise is to average out


class Sampling(NamedTuple):
    """What a solve asks of its data."""

    data: PyTree
    batch_size: Any
    default_batch: Callable[[int], int]  # equations, from the number of unknowns
    needs_sample: bool  # so there is nothing to gain unless that is less than all rows
    outlives_call: bool
    keeps_rows_out: bool
    reads_all_often: bool


def prepare_with_data(
    F: Callable[..., Any],
    x0: PyTree,
    args: tuple,
    has_aux: bool,
    asked: Sampling,
    axes: Axes,
    extra_order: int,
) -> tuple[Equations, list, Table]:
    """The equations on all rows, the arrays of x0, and the table."""
    arrays, skeleton = _read_leaves(sparse.taken_apart(asked.data))
    count = len(arrays[0])

    def fill(rows: Any) -> PyTree:
        return sparse.put_together(skeleton.fill(rows))

    def traced(rows: Any) -> tuple[Equations, list]:
        return prepare(F, x0, args, has_aux, (rows, fill), axes, extra_order)

    def on_any(size: int) -> Equations:
        return traced([_kind(array, size) for array in arrays])[0]

    whole, start = traced([a if isinstance(a, jax.Array) else _kind(a, count) for a in arrays])
    axes |= axes_of(start)
    check_shapes(whole, count)
    check_independence(whole, on_any, start)
    row_bytes = bytes_per_row(arrays)
    batch, sample = _sizes(asked, whole, count, row_bytes)
    is_on_disk = any(isinstance(array, np.memmap) for array in arrays)
    if is_on_disk and (size := min(batch, count) * row_bytes) > _MOST_BATCH_BYTES:
        raise ValueError(
            f"batch_size={batch} would read {size:,} bytes of the memmap into memory at once. "
            f"The limit is {_MOST_BATCH_BYTES:,}."
        )
    is_futile = asked.needs_sample and asked.batch_size is None and sample >= count
    if asked.keeps_rows_out:
        _check_split(count, batch)
        sample = min(sample, count - kept_count(count))
    elif batch >= count or is_futile:
        rows = tuple(map(owned, arrays))
        return whole.given(rows), start, Table(rows, whole, Chunks(count, 1, count))

    may_wait = asked.outlives_call or is_staging() or is_traced((whole, start, arrays))
    columns = tuple(_column(array, may_wait, has_aux, asked.reads_all_often) for array in arrays)
    is_on_host = any(isinstance(column, HostArray) for column in columns)
    stripes = 1 if is_on_host else math.gcd(count, jax.device_count())
    most = min(_CHUNK_BYTES // row_bytes, _CHUNK_ROWS) * (_HOST_CHUNK if is_on_host else 1)
    chunks = Chunks(count, stripes, max(1, min(most, count // stripes)))

    def on(size: int, is_chunk: bool = False) -> Equations:
        kinds = _kinds(columns, chunks, size, is_chunk)
        return trace_on_some(lambda _: traced(kinds)[0], size)

    table = Table(columns, on(chunks.size, True), chunks, on(batch), on(min(sample, count)))
    if is_on_host:
        return replace(whole, function=InChunks(table)), start, table  # type: ignore[arg-type]
    return whole.given(columns), start, table


def _read_leaves(data: PyTree) -> tuple[list[Any], Skeleton]:
    arrays, skeleton = take_arrays(stack_number_lists(data), is_numeric)
    for leaf in skeleton.kept:
        if leaf is not None:
            raise TypeError(
                f"data must hold NumPy or JAX arrays, or what NumPy reads as numbers, but holds a "
                f"{type(leaf).__name__}, which it reads as {np.asarray(leaf).dtype}."
            )
    shapes = [np.shape(array) for array in arrays]
    if () in shapes:
        raise ValueError("data holds a scalar, which has no rows. Pass that in args.")
    if len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"The arrays in data must have equally many rows, but have the shapes {shapes}."
        )
    if not shapes or not shapes[0][0]:
        raise ValueError("data has no rows.")
    if shapes[0][0] > LARGEST_COUNT:
        raise ValueError(f"data may have {LARGEST_COUNT} rows, but has {shapes[0][0]}.")
    return arrays, skeleton


def _kind(array: Any, rows: int) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(native(array.dtype), allow_extended_dtype=True)
    on_mesh: dict[str, Any] = {}
    if axes_of(array):
        kind = jax.typeof(array)
        on_mesh = {"sharding": kind.sharding, "manual_axis_type": kind.manual_axis_type}
    return jax.ShapeDtypeStruct((rows, *array.shape[1:]), dtype, **on_mesh)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _some_rows(
    columns: tuple[Column, ...], chunks: Chunks, size: int, is_chunk: bool
) -> list[Array]:
    rows = jax.numpy.zeros(size, np.int32)
    return [Chunk(chunks, np.int32(0)).read(c) if is_chunk else take(c, rows) for c in columns]


_kinds = _some_rows.eval_shape  # with the sharding that explicit mesh axes give them


def _sizes(asked: Sampling, whole: Equations, count: int, row_bytes: int) -> tuple[int, int]:
    """The rows of a batch, and of a sample."""
    unknowns, per_row = whole.signature.x.size, whole.signature.f.size // count
    batch = asked.batch_size
    if batch is None:
        least, most = (-(-asked.default_batch(n) // per_row) for n in (1, unknowns))
        # Enough that the work on x is the lesser part of a step. More rows would gain less each.
        worth = _ROWS_OVER_X * unknowns * whole.signature.x.dtype.itemsize // row_bytes
        batch = min(max(worth, least), most)
        if asked.keeps_rows_out:  # on noise, a projection onto b > n equations overshoots by b / n
            gentle = min(count // _STEPS_TO_READ, OVERSAMPLING * unknowns // per_row)
            batch = min(batch, max(gentle, _FEWEST_SAMPLED))
    check_count("batch_size", batch, least=1)
    if is_traced(batch):
        raise TypeError("batch_size sets the size of arrays, so it must be a Python integer.")
    sample = -(-(OVERSAMPLING * unknowns + _FEWEST_SAMPLED) // per_row)
    return int(batch), max(int(batch), min(sample, _SAMPLE_BYTES // row_bytes))


def _check_split(count: int, batch: int) -> None:
    if count < FEWEST_ROWS:
        raise ValueError(
            f'noise_level="auto" keeps rows out of the steps, and needs {FEWEST_ROWS} or more, '
            f"but data has {count}. Give the level as a number, or use kaczjax.least_squares."
        )
    if batch > (used := count - kept_count(count)):
        raise ValueError(
            f'noise_level="auto" leaves {used} of the {count} rows to the steps, but '
            f"batch_size={batch}."
        )


def _column(array: Any, may_wait: bool, has_aux: bool, is_read_often: bool) -> Column:
    """If the solve `may_wait`, a NumPy array could be edited or freed before it runs."""
    if isinstance(array, np.memmap):
        if has_aux:
            raise ValueError("has_aux needs all rows at once, so it cannot be used with a memmap.")
        return HostArray.of(array, keep=may_wait)
    is_large = isinstance(array, np.ndarray) and array.nbytes > _HOST_CHUNK * _CHUNK_BYTES
    if is_large and not (may_wait or has_aux):
        if is_read_often and array.nbytes <= _MOST_COPIED:  # each read from the host copies too
            return owned(array)
        return HostArray.of(array, keep=False)
    return owned(array)
