"""Honour the choice of `linear_solver`, or make it."""

from __future__ import annotations

from dataclasses import replace

import jax

from ..._linear.sizes import MOST_UNKNOWNS, ON_REQUEST
from ..._linear.sparse.structure import Analysis
from ..._transforms import constant, is_staging, is_traced
from .data.table import Part
from .probing import analysis_of
from .problem import Problem

LINEAR_SOLVERS = ("auto", "dense", "krylov", "sparse")


def with_linear_solver(
    problem: Problem, choice: str, dense_limit: int, may_factor: bool
) -> Problem:
    """`may_factor` says whether the method has a use for a sparse Jacobian."""
    problem = replace(problem, dense_limit=0 if choice == "krylov" else dense_limit)
    rows, columns = problem.f.size, problem.x.size
    if problem.is_chunked:  # then it is formed for only some of the rows at a time
        assert problem.table is not None
        rows = max(problem.table.equations_for(part).signature.f.size for part in Part)
    if problem.is_chunked or problem.is_fit:  # these also form a square matrix
        rows = max(rows, columns)
    excess = ""
    if rows * columns > ON_REQUEST:
        excess = (
            f"a Jacobian of {rows} by {columns} would take gigabytes: the limit is "
            f"{ON_REQUEST:,} entries"
        )
    if choice == "auto" and problem.is_small and columns > MOST_UNKNOWNS and excess:
        raise ValueError(f"dense_limit={dense_limit} cannot be used, because {excess}.")
    if choice == "krylov" or (choice == "auto" and problem.is_small):
        return problem
    if problem.is_chunked and choice == "auto":
        return problem
    obstacle = _obstacle_to_entries(problem, is_sure=choice != "auto")
    if choice == "dense":
        _refuse(choice, excess or obstacle)
        return replace(problem, is_dense=True)

    if not (problem.is_square or problem.is_fit):
        obstacle = f"F has {problem.f.size} equations in {problem.x.size} unknowns"
    if problem.is_chunked:
        obstacle = "with data, F is given only some of the rows at a time"
    if problem.is_fit and not problem.has_vjp():
        obstacle = "F has no reverse-mode derivative"
    if not may_factor:
        obstacle = 'this method\'s steps are least-squares solves; use "newton" or "auto"'
    structure, reason, gram = Analysis(None, obstacle) if obstacle else analysis_of(problem)
    if choice == "sparse":
        _refuse(choice, obstacle)
        if structure is None and gram is None:
            _refuse(choice, f"F has no pattern to use: {reason}")
        structure = structure and replace(structure, cost=None)
        return replace(problem, structure=structure, gram=gram, factors_at_once=gram is not None)

    if structure is None and gram is None:
        return problem
    found = replace(problem, structure=structure, gram=gram)
    # A call to the host would keep the user's program from being exported, or cached on disk.
    if reason or (found.calls_the_host and is_staging()):
        return replace(problem, could_be_sparse=True)
    return found


def _refuse(choice: str, obstacle: str) -> None:
    if obstacle:
        raise ValueError(f'linear_solver="{choice}" cannot be used, because {obstacle}.')


def _obstacle_to_entries(problem: Problem, is_sure: bool) -> str:
    """What rules out any Jacobian that is formed. Unless `is_sure`, so does a doubt."""
    if problem.dense_limit == 0:
        return "dense_limit=0 forms no Jacobian"
    if problem.preconditioner is not None:
        return "a preconditioner is for Krylov solves"
    if problem.noise is not None:
        return "with noise_level, steps are regularised by stopping a Krylov solve early"
    arrays = jax.tree.leaves(constant((problem.start, problem.equations)))
    is_spread = problem.is_explicitly_sharded or any(
        not is_sure and jax.device_count() > 1 if is_traced(array) else len(array.devices()) > 1
        for array in arrays
        if isinstance(array, jax.Array)
    )
    is_spread |= bool(problem.primitives & {"sharding_constraint", "shard_map"})
    return "the system is sharded, and would have to be gathered" if is_spread else ""
