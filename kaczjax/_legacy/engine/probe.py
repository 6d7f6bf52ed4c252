"""The default rule's short test, for a simple root whose Jacobian is factored.

It takes two more turns of the search's own loop, so it compiles next to nothing, and x stays where
it is. The first asks that Newton's correction moves no unknown. The second is at x + h, a hair
away, and asks that the correction there is -h. That fails if rounding hides x, if F has levelled
off, or if its slope misleads. A point that fails either goes on to polishing, and the full test.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._solution import Status
from ..._transforms import select
from ..goals import root, targets
from ..inputs.problem import Problem
from ..methods._contract import RESTING, RUNNING, SMALL, Proposal, first_status
from .state import PROBE, SEARCH, State

_MISS = 0.1  # of the longest h. No multiple root, and no minimum of |F|, passes both turns
_QUICK = 1e-2  # of the last step
SPENT = 64  # roundings of a step, or of the residual before it


def begin_if_due(state: State, solves_exactly: Any) -> State:
    """Keep a search going that would stop for the default rule."""
    assert state.review is not None
    begins = solves_exactly & ((state.status == SMALL) | (state.status == RESTING))
    duty = jnp.where(begins, PROBE, state.duty)
    status = jnp.where(duty == PROBE, RUNNING, state.status)
    return state._replace(status=status, review=state.review._replace(duty=duty))


def answer(
    problem: Problem, state: State, proposal: Proposal, is_away: Any, has_steps: Any
) -> tuple[State, Proposal]:
    """During the test, replace Newton's step by h or by a verdict. `is_away` is the second turn."""
    assert state.review is not None
    x, accuracy, probes = state.here.x, root.accuracy(problem), state.duty == PROBE
    miss = proposal.step + state.step * is_away.astype(x.dtype)  # the last step was h
    is_solved = jnp.logical_and(proposal.ready, proposal.status == RUNNING)
    holds = is_solved & ~miss.exceeds(_MISS * accuracy * abs(x)).any()
    # While Newton's steps shrink this fast, one more costs less than polishing.
    is_quick = is_solved & (proposal.norm2 < _QUICK**2 * state.step_norm2)
    is_quick &= proposal.norm2 > (SPENT * problem.eps) ** 2 * state.step_norm2
    goes_on = is_quick & has_steps & ~(holds | is_away)
    probes &= ~goes_on
    is_small = state.here.norm <= targets.root_tolerance(problem, state.start_norm)
    status = first_status(
        (~probes, proposal.status),
        (~holds, jnp.where(is_small, np.int32(SMALL), RESTING)),
        (is_away, Status.CONVERGED),
    )
    has_ended = (state.duty == PROBE) & (goes_on | (status != RUNNING))
    duty = jnp.where(has_ended, SEARCH, state.duty)
    return state._replace(review=state.review._replace(duty=duty)), proposal._replace(
        step=select(probes, accuracy * x * x.noise(0), proposal.step),
        length=jnp.where(probes, 1, proposal.length),
        ready=probes | proposal.ready,
        status=status,
    )
