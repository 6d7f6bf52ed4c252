"""The contract between the search loop and a method.

The loop evaluates F, counts, keeps the best point and stops. A method says which points it accepts,
and where to go next.
"""

from __future__ import annotations

import abc
import copy
import enum
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._inputs.names import unknown_argument
from .._inputs.system import System
from .._linear.linearization import Linearization
from .._linear.solvers.fallbacks import Fallbacks
from .._linear.vector import Vector
from .._solution import Status
from ._pytree import all_options, register
from ._ranges import check_options, typed_options

# The states of a search, besides a `Status`.
RUNNING = -1
CLOSE = int(max(Status)) + 1  # x may be a root. Only the default rule can tell

_MOST_SHORTENINGS = 40
_LONGEST_RETRY = 1e3  # times the extent


class Iterate(NamedTuple):
    """What the loop tells a method about the point that it has just evaluated.

    A merit is the norm of the residual weighted by `row_scale`.
    """

    point: Linearization
    merit: Array
    norm: Array  # of the unweighted residual
    last_step: Vector  # x_k - x_{k-1}; meaningless if `last_step_norm2` is zero
    last_step_norm2: Array
    steps: Array
    shortenings: Any = 0  # of the last step
    last_merit: Any = None
    has_gained: Any = None  # the point counts as progress; see `Patience`
    target: Any = None  # the norm at which the search will stop
    extent: Any = None  # a bound on max(|x|, 1)
    has_rule: bool = False  # the default rule is in force
    is_first: Any = None  # no step has led here
    is_wanted: Any = np.True_  # False if the point was refused, or the search ends here
    passes_left: Any = None
    linear: Any = None
    is_deep: Any = np.False_  # see `Refinement`


class Linear(NamedTuple):
    """What a run knows of its linear solvers."""

    index: Any  # of the fallback in use
    memo: Any  # see `LinearSolver.solve`
    has_corners: Any  # a product with J was not finite; None if none can be. See `differences`

    @staticmethod
    def begin(system: System, index: Any) -> Linear:
        memo = system.structure and system.accurate_solvers().blank_memo(system.x.dtype)
        return Linear(index, memo, np.False_ if system.may_have_corners else None)


class Record(NamedTuple):
    """What the history keeps of a step."""

    step_size: ArrayLike
    momentum: ArrayLike
    block_size: ArrayLike
    fallback: ArrayLike


class Step(NamedTuple):
    step: Vector
    record: Record
    passes: ArrayLike  # spent beyond the loop's evaluation of F
    memory: Any = None  # kept even if the step is not wanted
    status: ArrayLike = RUNNING  # or why no step is made from here
    is_ready: Any = np.True_  # if not, the method is asked again at the same point
    is_finite: Any = np.True_  # False if F has no finite slope here
    norm2: Array | None = None  # of the step, if it is known
    linear: Linear | None = None  # if that has changed


class Patience(NamedTuple):
    """A search has stalled if its merit does not fall by `gain` within `steps`.

    Under the default rule it stops sooner if it has come to rest: if it has gained nothing for
    some steps, and the last of them was within some share of |x|. `rest` holds those two.
    """

    gain: ArrayLike
    steps: ArrayLike
    rest: tuple[Any, Any] = (0, 0)
    status: ArrayLike = int(Status.STALLED)
    if_held: tuple[Any, Any] | None = None  # another gain and steps; see `System.is_held`


class Origin(enum.IntEnum):
    """Where a stage starts."""

    X0 = 0
    BEST = 1
    NEAR_BEST = 2


class Stage(NamedTuple):
    label: str
    method: Stepper
    origin: Origin = Origin.X0
    wins_ties: bool = False  # against the best point of the stages before it


def first_status(*cases: tuple[Any, Any], otherwise: ArrayLike = RUNNING) -> Array:
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, int(code) if isinstance(code, Status) else code, status)
    return status


class Method(abc.ABC):
    """What users choose. Subclasses are frozen dataclasses of options, and become pytrees."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        register(cls)

    def __new__(cls, *_: Any, **options: Any) -> Self:
        for name in options:
            if name not in getattr(cls, "__dataclass_fields__", options):
                raise unknown_argument(name, cls.__name__, all_options(cls))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_options(self)

    @abc.abstractmethod
    def stages(self, system: System) -> tuple[Stage, ...]:
        """Each takes over when the one before has failed."""

    def adapt(self, system: System) -> System:
        """The system, with any setting of the method that also governs checks and derivatives."""
        return system

    def bind(self, system: System, args: tuple) -> Self:
        """Check that the method suits the system, and turn its options into arrays."""
        return self._with(**typed_options(self, system.x.dtype))

    def passes_per_step(self) -> int:
        """Those of a step without a linear solve, for the default `max_passes`."""
        return 2

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


class Stepper(Method):
    """A method with a loop of its own. It must define `step` and `patience_for`."""

    needs_products: ClassVar[bool] = True  # with the Jacobian
    needs_peak: ClassVar[bool] = False  # the largest |f_i|, which then serves the norm too
    ends_itself: ClassVar[bool] = False  # under the default rule, a small |F| does not end it
    is_guaranteed: ClassVar[bool] = False  # to end soon with its own verdict, from any start

    def stages(self, system: System) -> tuple[Stage, ...]:
        return (Stage(self.name, self),)

    def init(self, system: System, zero: Vector) -> Any:
        """What the method carries from step to step, at the start of a stage."""
        return None

    @abc.abstractmethod
    def step(self, system: System, at: Iterate, memory: Any) -> Step: ...

    @abc.abstractmethod
    def patience_for(self, system: System, memory: Any, last_gain: Array) -> Patience:
        """`last_gain` is the step that last made progress, counted from the stage's start."""

    def suits(self, system: System) -> bool:
        """Whether `auto` can use this method."""
        return system.has_vjp()

    def solvers(self, system: System) -> Fallbacks:
        """The linear solvers among which `Linear.index` chooses."""
        return Fallbacks()

    def first_solver(self, system: System) -> int:
        return 0

    def trial(self, x: Vector, step: Vector, memory: Any) -> Vector:
        return x + step

    def accepts(self, system: System, merit: Array, memory: Any) -> Array:
        return jnp.isfinite(merit)

    def shortening(self, at: Iterate, memory: Any) -> tuple[Array, Array]:
        """The factor for a step that was refused, and whether to give up."""
        # Halve, but first cut an absurd step to a length that halving can deal with.
        longest = _LONGEST_RETRY * at.extent / jnp.sqrt(at.last_step_norm2)
        return jnp.clip(longest, 1e-10, 0.5), at.shortenings >= _MOST_SHORTENINGS
