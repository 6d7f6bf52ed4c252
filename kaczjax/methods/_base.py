"""The base of all methods."""

from __future__ import annotations

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Self

import jax

from .._problem import Problem
from .._state import State, StepRule
from .._vector import Vector


def static(default: Any) -> Any:
    """An option that changes the compiled program."""
    return dataclasses.field(default=default, metadata={"static": True})


class Method(abc.ABC):
    """The settings of a method. Subclasses are frozen dataclasses, and become pytrees."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        def flatten(method: Any) -> tuple[list, tuple]:
            fields = dataclasses.fields(method)
            fixed = {f.name: getattr(method, f.name) for f in fields if f.metadata.get("static")}
            names = tuple(f.name for f in fields if f.name not in fixed)
            return [getattr(method, name) for name in names], (names, tuple(fixed.items()))

        def unflatten(structure: tuple, leaves: list) -> Method:
            names, fixed = structure
            method = object.__new__(cls)  # JAX's placeholders would not pass the checks
            vars(method).update(zip(names, leaves, strict=True), **dict(fixed))
            return method

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:  # noqa: B027
        """Check the options."""

    @abc.abstractmethod
    def rules(self, problem: Problem) -> tuple[StepRule, ...]:
        """The step rules that the method is made of."""

    def bind(self, problem: Problem, args: tuple) -> Self:
        """Check that the method suits the problem, and turn its options into arrays."""
        return self

    def initial_memory(self, problem: Problem, zero: Vector) -> Any:
        return None

    def passes_per_step(self) -> int:
        """Those of a step without a linear solve, for the default `max_passes`."""
        return 2

    def stage_names(self, problem: Problem) -> tuple[str, ...]:
        return (self.name,)

    def recover(self, problem: Problem, state: State) -> State:
        """Move on to the next stage if this one has failed."""
        return state

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed
