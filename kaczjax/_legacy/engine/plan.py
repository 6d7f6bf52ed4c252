"""The stages of a run as a table. Stages that differ only in numbers share a compiled loop."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inputs.checks import LARGEST_COUNT
from ..._transforms import is_traced
from ..inputs.data import views
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ..methods._contract import Method, Stage, Stepper
from ..methods._linearized import Linearized, polisher_for
from ..methods._with_data import stages_with_data


class Outline(NamedTuple):
    """What Python and the report need to know of a plan."""

    loops: tuple[int, ...]  # by row
    labels: tuple[str, ...]
    label_numbers: tuple[int, ...]  # by stage
    linear_solvers: tuple[str, ...]  # by stage, and within it by rung
    first_solvers: tuple[int, ...]  # by stage, the place of its first rung among those
    spans: tuple[range, ...]  # of the first stage's rungs, each worth a program of its own


@dataclass(frozen=True)
class Plan:
    """A row of the table is a stage. After them comes the polisher, under the default rule."""

    problem: Problem
    stages: tuple[Stage, ...]
    polisher: Linearized | None

    @staticmethod
    def of(problem: Problem, method: Method) -> Plan:
        stages = stages_with_data(method, problem) if problem.is_sampled else method.stages(problem)
        polisher = polisher_for(method) if problem.uses_default_rule else None
        return Plan(problem, stages, polisher)

    @property
    def rows(self) -> list[Stepper]:
        rows = [stage.method for stage in self.stages]
        return rows if self.polisher is None else [*rows, self.polisher]

    @functools.cached_property
    def loops(self) -> tuple[int, ...]:
        """For each row, the number of its loop."""
        structures = list(map(jax.tree.structure, self.rows))
        return tuple(map(list(dict.fromkeys(structures)).index, structures))

    @functools.cached_property
    def reserves(self) -> tuple[int, ...]:
        """For each row, the passes that a turn must be able to spend, with any check after it."""

        def reserve(method: Stepper) -> int:
            least = 1 + method.least_passes(views.view(self.problem, method.reads))
            return 1 + -(-least // per_pass(self.problem, method.reads)) if is_sampled else least

        is_sampled = self.problem.is_sampled
        return tuple(map(reserve, self.rows))

    def method_in(self, loop: int, row: Any) -> Stepper:
        """The method of this loop, with the numbers that it has in a row that may be traced."""
        methods = [m for m, own in zip(self.rows, self.loops, strict=True) if own == loop]
        leaves, structure = jax.tree.flatten(methods[0])
        columns = list(zip(*map(jax.tree.leaves, methods), strict=True))
        varying = [k for k, column in enumerate(columns) if not _is_constant(column)]
        if not varying:
            return methods[0]
        # One array, so that reading a row takes one kernel.
        table = jnp.array([columns[k] for k in varying], self.problem.x.dtype)
        ranks = np.maximum(np.cumsum(np.equal(self.loops, loop), dtype=np.int32) - 1, 0)
        for k, value in zip(varying, jnp.unstack(table[:, ranks][:, row]), strict=True):
            kind = np.result_type(*map(jnp.result_type, columns[k])).kind
            leaves[k] = value if kind == "f" else value.astype(bool if kind == "b" else np.int32)
        return jax.tree.unflatten(structure, leaves)

    def first_search(self, rungs: range) -> Stepper:
        """The first stage, with only the linear solver of these rungs."""
        method = self.stages[0].method
        assert isinstance(method, Linearized)
        return replace(method, rungs=rungs)

    def first_test(self, rung: int) -> Stepper:
        """The polisher, with only the solver that it tries first after a search on this rung."""
        assert self.polisher is not None
        ladder = self.polisher.ladder(self.problem)
        return replace(self.polisher, rungs=ladder.span(int(ladder.for_a_test(np.int32(rung)))))

    def outline(self) -> Outline:
        def names(loop: int) -> tuple[str, ...]:
            method = self.method_in(loop, 0)
            return method.linear_solver_names(views.view(self.problem, method.reads))

        ladders = {loop: names(loop) for loop in set(self.loops)}
        solvers = [ladders[loop] for loop in self.loops[: len(self.stages)]]
        labels = tuple(dict.fromkeys(stage.label for stage in self.stages))
        first, may_split = self.stages[0].method, not self.problem.is_sampled
        return Outline(
            self.loops,
            labels,
            tuple(labels.index(stage.label) for stage in self.stages),
            tuple(name for ladder in solvers for name in ladder),
            tuple(itertools.accumulate(map(len, solvers[:-1]), initial=0)),
            first.usual_spans(self.problem) if isinstance(first, Linearized) and may_split else (),
        )


def _is_constant(column: tuple) -> bool:
    return len(column) == 1 or (not is_traced(column) and all(v == column[0] for v in column))


def per_pass(problem: Problem, part: Part) -> int:
    """The passes over this part of the data that count as one over all rows."""
    assert problem.table is not None
    return 1 if part is Part.ALL else problem.table.count // problem.table.size(part)


def over_part(passes: Any, per: int) -> Array:
    """Passes over all rows, as passes over a part of which `per` make one."""
    return jnp.clip(passes, 0, LARGEST_COUNT // 2 // per) * per
