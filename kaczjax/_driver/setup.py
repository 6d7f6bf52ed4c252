"""The part of a run that does not change, and its stages as a table."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.checks import LARGEST_COUNT
from .._inputs.system import System
from .._linear.refinement import Accuracy
from .._linear.vector import Vector
from .._stopping.targets import Tolerances
from .._transforms import CACHE_SIZE, is_traced, lookup
from ..methods._contract import Method, Stage, Stepper
from ..methods._linearized import CORRECTOR, Linearized

NEVER = np.int32(LARGEST_COUNT)


class Limits(NamedTuple):
    steps: Any
    passes: Any


NO_PAUSE = Limits(NEVER, NEVER)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """What it takes to judge and report a run. Methods share the code compiled for it."""

    system: System
    tolerances: Tolerances | None  # None asks for the default rule
    limits: Limits
    derivative: Accuracy


class Outline(NamedTuple):
    """What Python needs to know of the stages, each by its number."""

    loops: tuple[int, ...]
    labels: tuple[str, ...]
    solvers: tuple[tuple[str, ...], ...]  # the names of its fallbacks
    groups: tuple[int, ...]  # for each fallback of Newton's steps, the first with its solver
    corrector_loop: int | None
    begins_with_newton: bool  # or with another method that shares its loop

    @property
    def offsets(self) -> list[int]:
        """Of each stage's solvers, in the list of all."""
        return list(itertools.accumulate(map(len, self.solvers[:-1]), initial=0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    request: Request
    method: Method
    known_root: Vector | None
    history: int = field(metadata={"static": True})

    @property
    def system(self) -> System:
        return self.request.system

    @property
    def limits(self) -> Limits:
        return self.request.limits

    def with_system(self, system: System) -> Setup:
        return replace(self, request=replace(self.request, system=system))

    def with_limits(self, limits: Limits) -> Setup:
        return replace(self, request=replace(self.request, limits=limits))

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        return self.method.stages(self.system)

    @functools.cached_property
    def methods(self) -> tuple[Stepper, ...]:
        """Those of the stages; and last the corrector, if it can share a loop with one."""
        methods = tuple(stage.method for stage in self.stages)
        shares = jax.tree.structure(CORRECTOR) in map(jax.tree.structure, methods)
        return (*methods, CORRECTOR) if shares and self.request.tolerances is None else methods

    @functools.cached_property
    def loops(self) -> tuple[int, ...]:
        """For each method, the number of its loop. Those that differ only in numbers share one."""
        structures = list(map(jax.tree.structure, self.methods))
        return tuple(map(list(dict.fromkeys(structures)).index, structures))

    @property
    def corrector_loop(self) -> int | None:
        return self.loops[-1] if len(self.methods) > len(self.stages) else None

    def method_in(self, loop: int, stage: Any, last: int | None = None) -> Stepper:
        """The method of this loop, with the numbers that it has in a stage that may be traced.

        Stages after `last` are left out, but not the corrector.
        """
        numbers = [k for k, own in enumerate(self.loops) if own == loop]
        numbers = [k for k in numbers if last is None or not last < k < len(self.stages)]
        methods = [self.methods[k] for k in numbers]
        leaves, structure = jax.tree.flatten(methods[0])
        columns = list(zip(*map(jax.tree.leaves, methods), strict=True))
        varying = [k for k, column in enumerate(columns) if not _is_constant(column)]
        if not varying:
            return methods[0]
        # One array, so that reading a stage's numbers takes one kernel.
        table = jnp.array([columns[k] for k in varying], self.system.x.dtype).T
        ranks = np.maximum(np.cumsum(np.isin(range(len(self.loops)), numbers)) - 1, 0)
        row = lookup([table[rank] for rank in ranks], stage)
        for k, value in zip(varying, jnp.unstack(row), strict=True):
            kind = np.result_type(*map(jnp.result_type, columns[k])).kind
            leaves[k] = value if kind == "f" else value.astype(bool if kind == "b" else np.int32)
        return jax.tree.unflatten(structure, leaves)

    @property
    def outline(self) -> Outline:
        """It depends on no value, and a repeated call should not wait for it."""
        slot = _outline_slot(jax.tree.structure(self))
        if not slot:
            jax.eval_shape(lambda setup: slot.append(_outline_of(setup)), self)
        return slot[0]


def _is_constant(column: tuple) -> bool:
    return len(column) == 1 or (not is_traced(column) and all(v == column[0] for v in column))


def _outline_of(setup: Setup) -> Outline:
    lists = [[own.solver for own in stage.method.solvers(setup.system)] for stage in setup.stages]
    shared = [own.solver for own in CORRECTOR.solvers(setup.system)]
    return Outline(
        setup.loops,
        tuple(stage.label for stage in setup.stages),
        tuple(tuple(solver.name for solver in solvers) or ("",) for solvers in lists),
        tuple(map(shared.index, shared)),
        setup.corrector_loop,
        isinstance(setup.methods[0], Linearized),
    )


@functools.lru_cache(maxsize=CACHE_SIZE)
def _outline_slot(structure: Any) -> list[Outline]:
    return []
