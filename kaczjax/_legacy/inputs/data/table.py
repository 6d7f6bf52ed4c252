"""The data, and F traced for each number of rows that a solve gives it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...._inputs.equations import Equations
from ...._inputs.tracing import Program
from ...._linear.vector import Vector
from .host import HostArray
from .rows import Chunk, Chunks, Column, blank_like


class Part(enum.Enum):
    """The rows that a method's step reads."""

    BATCH = enum.auto()  # new ones for each step
    SAMPLE = enum.auto()  # a few times as many equations as unknowns, kept for many steps
    ALL = enum.auto()  # chunk by chunk


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Its equations still lack their rows. It has no batch if every step is to read all at once."""

    columns: tuple[Column, ...]
    chunk: Equations
    chunks: Chunks = field(metadata={"static": True})
    batch: Equations | None = None
    sample: Equations | None = None
    pinned: Array | None = None  # rows that every batch and sample must have

    @property
    def count(self) -> int:
        return self.chunks.rows

    @property
    def is_on_host(self) -> bool:
        return any(isinstance(column, HostArray) for column in self.columns)

    def equations_for(self, part: Part) -> Equations:
        equations = {Part.BATCH: self.batch, Part.SAMPLE: self.sample, Part.ALL: self.chunk}[part]
        assert equations is not None
        return equations

    def size(self, part: Part) -> int:
        """The rows that F is given at once."""
        return self.equations_for(part).signature.f.shapes[0][0]

    def equations_on(self, part: Part, read: Callable[[Any], Array]) -> Equations:
        return self.equations_for(part).given(map(read, self.columns))

    def unseen(self, chunk: Chunk, f: Vector) -> Vector:
        """f without the rows that an earlier chunk had."""
        if self.chunks.length % self.chunks.width == 0:
            return f
        return self.by_row(chunk.is_unseen, f, lambda mask, a: jnp.where(mask, a, 0))

    def by_row(
        self, values: Array, f: Vector, combine: Callable = lambda v, a: v.astype(a.dtype) * a
    ) -> Vector:
        """The f of a chunk, with each row scaled by one of the values, or else combined with it."""
        layout = self.chunk.signature.f
        arrays = layout.unpack(f)
        return layout.pack([combine(values.reshape(-1, *[1] * (a.ndim - 1)), a) for a in arrays])

    def residual(self, x: Vector) -> tuple[list[Array], Array]:
        """Its arrays, and its norm."""

        @jax.checkpoint  # or a derivative would keep every chunk
        def evaluate(number: Array, x: Vector) -> list[Array]:
            return self.equations_on(Part.ALL, Chunk(self.chunks, number).read).evaluate(x)[0]

        def add(found: tuple[list[Array], Array], chunk: Chunk) -> tuple[list[Array], Array]:
            pieces = evaluate(chunk.number, x)
            f = self.unseen(chunk, self.chunk.signature.f.pack(jax.lax.stop_gradient(pieces)))
            return list(map(chunk.write, found[0], pieces)), joint_norm(found[1], f.norm())

        blanks = [blank_like(kind, self.count) for kind in self.chunk.residual_like()]
        return self.chunks.fold(add, (blanks, jnp.zeros((), x.dtype)))


def joint_norm(first: Array, second: Array) -> Array:
    return jnp.where(jnp.isnan(first + second), first + second, jnp.hypot(first, second))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InChunks:
    """Stands in for F on all rows, if those cannot be had at once."""

    table: Table

    @property
    def program(self) -> Program:
        return self.table.chunk.function.program

    def __call__(self, *x: Array) -> Sequence[Array]:
        return self.table.residual(self.table.chunk.signature.x.pack(x))[0]
