"""The base of all methods."""

from __future__ import annotations

import abc
import copy
import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax

from .._inputs.problem import Problem
from .._linear.vector import Vector
from ._contract import State, StepRule


def static(default: Any) -> Any:
    """An option that changes the compiled program."""
    return dataclasses.field(default=default, metadata={"static": True})


@functools.lru_cache
def _options(kind: Any) -> tuple[list[str], list[str]]:
    """The names of the traced options, and of the static ones."""
    fields = dataclasses.fields(kind)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    return [field.name for field in fields if field.name not in fixed], fixed


class Method(abc.ABC):
    """The settings of a method. Subclasses are frozen dataclasses, and become pytrees."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        kind: Any = cls

        def flatten(method: Any) -> tuple[list, tuple]:
            names, fixed = _options(kind)
            values = vars(method)
            return [values[name] for name in names], tuple(values[name] for name in fixed)

        def unflatten(structure: tuple, leaves: list) -> Method:
            names, fixed = _options(kind)
            method = object.__new__(cls)  # JAX's placeholders would not pass the checks
            vars(method).update(zip((*names, *fixed), (*leaves, *structure), strict=True))
            return method

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:  # noqa: B027
        """Check the options."""

    @abc.abstractmethod
    def rule(self, problem: Problem) -> StepRule:
        """The method as a row selection and a step rule."""

    def adapt(self, problem: Problem) -> Problem:
        """The problem, with any setting of the method that also governs checks and derivatives."""
        return problem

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
