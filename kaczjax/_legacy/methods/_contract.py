"""The contract between the loop and a method.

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

from ..._inputs.names import unknown_argument
from ..._linear.linearization import Linearization
from ..._linear.vector import Vector
from ..._solution import Status
from ..inputs.data.table import Part
from ..inputs.problem import Problem
from ._pytree import all_options, register
from ._ranges import check_options, typed_options

# Why a loop has stopped, besides a `Status`.
RUNNING = -1  # it has not, or only to pause
SMALL = -2  # |F| is small, which under the default rule is only a reason to look closer
RESTING = -3  # steps are tiny and gain nothing, which hints at rounding
MINIMUM = -4  # of a fit
FLAT_MINIMUM = -5  # one that is not isolated, and so has no derivative
NO_STEP = max(Status) + 1  # the next stage has a better step from here
FAR = NO_STEP + 1  # from any root, so there is nothing to polish
UNCERTAIN = FAR + 1  # rounding explains the residual, but leaves x fewer than three digits
ADRIFT = UNCERTAIN + 1  # a fit's cost has settled, while some unknowns run off to infinity

_MOST_SHORTENINGS = 40
_LONGEST_RETRY = 1e3  # times the extent


class Turn(NamedTuple):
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
    last_length: Any = 1  # the share of the last proposal that was taken
    last_merit: Any = None
    gained: Any = None  # the point counts as progress; see `Patience`
    target: Any = None  # the norm at which the run will stop
    extent: Any = None  # a bound on max(|x|, 1)
    start_merit: Any = None  # about that of x0
    lowest: Any = None  # merit, in any stage
    start_norm: Any = None
    is_first: Any = None  # the stage starts here
    is_new: Any = None  # False if the method paused here, or if no step from here is wanted
    is_refused: Any = None
    is_probe: Any = np.False_  # the step is to test x, and so must be accurate
    passes_left: Any = None  # for a linear solve, which should pause when they run out


class StepRecord(NamedTuple):
    """What the history keeps of a proposed step."""

    step_size: ArrayLike
    momentum: ArrayLike
    block_size: ArrayLike
    fallback: ArrayLike


class Proposal(NamedTuple):
    step: Vector
    record: StepRecord
    passes: ArrayLike  # spent beyond the loop's evaluation of F
    memory: Any = None
    ready: ArrayLike = True  # False if the linear solve paused
    status: ArrayLike = RUNNING  # or why no step is made from here
    length: ArrayLike = 1  # a factor of the step
    norm2: Array | None = None  # of the step without that factor, if it is known
    rung: ArrayLike = 0  # of the linear solver that found it, or is to go on
    keeps_last: bool = False  # in a turn that wants no step, `step` is the last one


class Patience(NamedTuple):
    """A method has stalled if its merit does not fall by `gain` within `steps`."""

    gain: ArrayLike
    steps: ArrayLike
    status: ArrayLike = int(Status.STALLED)
    if_held: tuple[Any, Any] | None = None  # another gain and steps; see `Problem.is_held`


class Origin(enum.IntEnum):
    """Where a stage starts."""

    HERE = 0  # where the stage before reported NO_STEP; after any other end it is skipped
    X0 = 1
    BEST = 2
    NEAR_BEST = 3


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
    reads: ClassVar[Part] = Part.SAMPLE  # of the data, if there are any
    is_fit: ClassVar[bool] = False  # so it seeks a minimum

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
    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        """Each takes over when the one before has failed."""

    def adapt(self, problem: Problem) -> Problem:
        """The problem, with any setting of the method that also governs checks and derivatives."""
        return problem

    def bind(self, problem: Problem, args: tuple) -> Self:
        """Check that the method suits the problem, and turn its options into arrays."""
        return self._with(**typed_options(self, problem.x.dtype))

    def default_batch(self, unknowns: int) -> int:
        """The equations in a batch of the data."""
        return max(256, unknowns)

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
    needs_gradient: ClassVar[bool] = False  # J^T f / |f| of chunked data, from the same read as f
    needs_peak: ClassVar[bool] = False  # the largest |f_i|, which then serves the norm too
    is_guaranteed: ClassVar[bool] = False  # to end soon with its own verdict, from any start
    polishes: ClassVar[Any] = np.False_  # so its steps count only as passes, and end no search

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (Stage(self.name, self),)

    def init(self, problem: Problem, zero: Vector, rung: Any, may_pause: bool) -> Any:
        """What the method carries from step to step, at the start of a stage."""
        return None

    @abc.abstractmethod
    def step(self, problem: Problem, turn: Turn, memory: Any) -> Proposal:
        """The next step. Its memory is kept even if the step is not wanted."""

    @abc.abstractmethod
    def patience_for(self, problem: Problem, memory: Any, last_gain: Array) -> Patience:
        """`last_gain` is the step that last made progress, counted from the stage's start."""

    def suits(self, problem: Problem) -> bool:
        """Whether `auto` can use this method."""
        return problem.has_vjp()

    def least_passes(self, problem: Problem) -> int:
        """Those that `step` must be able to spend if the run is to go on."""
        return 0

    def linear_solver_names(self, problem: Problem) -> tuple[str, ...]:
        """By rung, for the solution's display."""
        return ("",)

    def solves_exactly(self, problem: Problem, memory: Any) -> Any:
        """Whether the next step is to be Newton's, from a factored Jacobian."""
        return np.False_

    def trial(self, x: Vector, step: Vector, memory: Any) -> Vector:
        return x + step

    def accepts(self, problem: Problem, merit: Array, memory: Any) -> Array:
        return jnp.isfinite(merit)

    def shortening(self, turn: Turn, memory: Any) -> tuple[Array, Array]:
        """The factor for a step that was refused, and whether to give up."""
        # Halve, but first cut an absurd step to a length that halving can deal with.
        longest = _LONGEST_RETRY * turn.extent / jnp.sqrt(turn.last_step_norm2)
        return jnp.clip(longest, 1e-10, 0.5), turn.shortenings >= _MOST_SHORTENINGS
