"""The rows that are not kept out, as the linear system A d = b of a Gauss-Newton step from x."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._control import repeat, when
from ...._linear.linearization import Linearization
from ...._linear.maps import LinearMap, Scaling
from ...._linear.vector import Vector, usable_unit
from ...inputs.data import views
from ...inputs.data.reading import OVERSAMPLING
from ...inputs.data.split import Split, kept_count
from ...inputs.data.table import Part, Table
from ...inputs.problem import Problem
from ...methods._noisy_rows import without_wild_rows

PROBES = 16  # the fewest batches that an estimate is made from


def table_of(problem: Problem) -> Table:
    assert problem.table is not None
    return problem.table


def sample_size(problem: Problem) -> int:
    """The usual sample's rows, unless memory has cut that to under half of its length."""
    table = table_of(problem)
    held = table.size(Part.SAMPLE)
    wanted = -(-OVERSAMPLING * problem.x.size * table.count // problem.f.size)
    return held if 2 * held >= wanted else min(wanted, table.count - kept_count(table.count))


def is_streamed(problem: Problem) -> bool:
    """Such a sample is too large to hold, so each product evaluates F on it anew."""
    return sample_size(problem) > table_of(problem).size(Part.SAMPLE)


def batches_in_sample(problem: Problem) -> int:
    return -(-sample_size(problem) // table_of(problem).size(Part.BATCH))


@dataclass(frozen=True)
class Tangent:
    """It counts d in units of `columns`, in which each column of all rows has a norm near 1."""

    problem: Problem
    split: Split
    key: Array
    trims: Any
    columns: Vector

    @staticmethod
    def of(
        problem: Problem, split: Split, key: Array, trims: Any, x: Vector, wanted: Array
    ) -> tuple[Tangent, Array]:
        """With the passes over a batch. A random sum of each batch's rows shows the norms."""

        def add(number: Array, norms: Vector) -> Vector:
            point = _on_batch(problem, split.batch(number), x)
            return norms.map(jnp.hypot, point.vjp(_is_used(point.f, trims) * point.f.noise(number)))

        table, batches = table_of(problem), max(batches_in_sample(problem), PROBES)
        count = jnp.where(wanted, jnp.int32(batches), 0)
        norms = (table.count / table.size(Part.BATCH) / batches) ** 0.5 * repeat(
            count, add, x.zeros()
        )
        largest = norms.max()
        columns = norms.map(lambda norm: 1 / usable_unit(jnp.where(norm > 0, norm, largest)))
        return Tangent(problem, split, key, trims, columns), 2 * count

    def length(self, x: Vector) -> Array:
        return (x / self.columns).norm()

    def on_batch(self, number: Array, x: Vector, unit: Array) -> tuple[LinearMap, Vector]:
        point = _on_batch(self.problem, self.split.batch(number), x)
        return self._scaled(point.as_map(), point.f, unit)

    def on_sample(self, number: Array, x: Vector, unit: Array) -> tuple[LinearMap, Vector]:
        problem = self.problem
        rows = self.split.sample(jax.random.fold_in(self.key, number), sample_size(problem))
        if not is_streamed(problem):
            point = views.on_rows(problem, Part.SAMPLE, rows).linearize(x)
            return self._scaled(point.as_map(), point.f, unit)
        batches = jnp.resize(rows, (batches_in_sample(problem), table_of(problem).size(Part.BATCH)))

        def apply(v: Vector) -> Vector:
            return lax.map(lambda rows: _on_batch(problem, rows, x).jvp(v), batches)

        def transpose(u: Vector) -> Vector:
            def add(k: Array, total: Vector) -> Vector:
                return total + _on_batch(problem, batches[k], x).vjp(u.map(lambda all: all[k]))

            return repeat(len(batches), add, x.zeros())

        f = lax.map(lambda rows: views.on_rows(problem, Part.BATCH, rows).weighted(x), batches)
        return self._scaled(LinearMap(apply, transpose, x, f), f, unit)

    def _scaled(self, J: LinearMap, f: Vector, unit: Array) -> tuple[LinearMap, Vector]:
        """b and d shrink by `unit`, which must keep their squares in range."""
        is_used = _is_used(f, self.trims)
        return J.scaled(Scaling(is_used, self.columns)), is_used * f / -unit


def _is_used(f: Vector, trims: Any) -> Vector:
    usual = when(trims, lambda f, _: without_wild_rows(f), f)
    return usual.map(lambda kept, own: (kept == own).astype(own.dtype), f)


def _on_batch(problem: Problem, rows: Array, x: Vector) -> Linearization:
    return views.on_rows(problem, Part.BATCH, rows).linearize(x)
