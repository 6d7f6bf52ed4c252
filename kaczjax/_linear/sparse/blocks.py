"""Equal blocks along the diagonal, solved side by side."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ..elimination import eliminate
from .core import Core, Request, compress_in_turn


@jax.tree_util.register_static
@dataclass(frozen=True)
class Blocks(Core):
    size: int

    @property
    def name(self) -> str:
        return "diagonal" if self.size == 1 else f"{self.size} by {self.size} blocks"

    @property
    def passes(self) -> int:
        return self.size

    @property
    def T(self) -> Blocks:
        return self

    def solve(self, request: Request) -> tuple[Array, None]:
        b, entries = request.columns, compress_in_turn(request, self.size)
        if self.size == 1:
            solution = b / entries
        else:
            blocks, parts = (a.reshape(len(a), -1, self.size) for a in (entries, b))
            solution = jax.vmap(lambda A, b: eliminate(A.T, b.T)[0].T, 1, 1)(blocks, parts)
        # A block that has reached a singular root need not spoil the others.
        return jnp.where(jnp.isfinite(solution), solution, 0).reshape(b.shape), None
