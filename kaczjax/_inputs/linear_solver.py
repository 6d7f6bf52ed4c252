"""Honour the choice of `linear_solver`, or make it."""

from __future__ import annotations

from dataclasses import replace

import jax

from .._linear.sizes import MOST_UNKNOWNS, ON_REQUEST
from .._linear.sparse.structure import Analysis
from .._transforms import constant, is_staging, is_traced
from .probing import analysis_of
from .system import System

LINEAR_SOLVERS = ("auto", "dense", "krylov", "sparse")


def with_linear_solver(system: System, choice: str, dense_limit: int, may_factor: bool) -> System:
    """`may_factor` says whether the method has a use for a sparse Jacobian."""
    system = replace(system, dense_limit=0 if choice == "krylov" else dense_limit)
    rows, columns, excess = system.f.size, system.x.size, ""
    if rows * columns > ON_REQUEST:
        excess = (
            f"a Jacobian of {rows} by {columns} would take gigabytes: the limit is "
            f"{ON_REQUEST:,} entries"
        )
    if choice == "auto" and system.is_small and columns > MOST_UNKNOWNS and excess:
        raise ValueError(f"dense_limit={dense_limit} cannot be used, because {excess}.")
    if choice == "krylov" or (choice == "auto" and system.is_small):
        return system
    obstacle = _obstacle_to_entries(system, is_sure=choice != "auto")
    if choice == "dense":
        _refuse(choice, excess or obstacle)
        return replace(system, is_dense=True)

    if not system.is_square:
        obstacle = f"F has {rows} equations in {columns} unknowns"
    if not may_factor:
        obstacle = 'this method\'s steps are least-squares solves; use "newton" or "auto"'
    structure, reason, _ = Analysis(None, obstacle) if obstacle else analysis_of(system)
    found = replace(system, structure=structure)
    if choice == "sparse":
        _refuse(choice, obstacle or ("" if structure else f"F has no pattern to use: {reason}"))
        return found.factoring_at_once()
    # A call to the host would keep the user's program from being exported, or cached on disk.
    if structure is not None and (reason or (found.calls_the_host and is_staging())):
        return replace(system, could_be_sparse=True)
    return found


def _refuse(choice: str, obstacle: str) -> None:
    if obstacle:
        raise ValueError(f'linear_solver="{choice}" cannot be used, because {obstacle}.')


def _obstacle_to_entries(system: System, is_sure: bool) -> str:
    """What rules out any Jacobian that is formed. Unless `is_sure`, so does a doubt."""
    if system.dense_limit == 0:
        return "dense_limit=0 forms no Jacobian"
    if system.preconditioner is not None:
        return "a preconditioner is for Krylov solves"
    if system.noise is not None:
        return "with noise_level, steps are regularised by stopping a Krylov solve early"
    arrays = jax.tree.leaves(constant((system.start, system.equations)))
    is_spread = system.is_explicitly_sharded or any(
        not is_sure and jax.device_count() > 1 if is_traced(array) else len(array.devices()) > 1
        for array in arrays
        if isinstance(array, jax.Array)
    )
    is_spread |= bool(system.primitives & {"sharding_constraint", "shard_map"})
    return "the system is sharded, and would have to be gathered" if is_spread else ""
