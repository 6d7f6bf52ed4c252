"""KINSOL as a runner in the race, with GMRES and with a band solver that is told the bandwidth."""

import functools
import gc
import itertools
import time

import jax
import numpy as np
from common import Entry, residual_norm, timed
from sundials4py import core, kinsol

WIDEST_BAND = 400
STRATEGIES = (kinsol.KIN_NONE, kinsol.KIN_LINESEARCH)


def bandwidths(F, x0):
    """From some rows at both ends and in the middle, near the start."""
    n, rng = x0.size, np.random.default_rng(0)
    pull = jax.vjp(F, x0 + 1e-3 * rng.uniform(size=n))[1]
    rows = np.add.outer([0, n // 2, n - 12], np.arange(12)).ravel()
    offsets = np.concatenate([np.flatnonzero(pull(1.0 * (np.arange(n) == i))[0]) - i for i in rows])
    return max(-int(offsets.min()), 0), max(int(offsets.max()), 0)


def _solve(F, x0, tolerance, seconds, strategy, attach):
    deadline, found = time.perf_counter() + seconds, [x0]

    def residual(unknowns, rows, _):
        x = core.N_VGetArrayPointer(unknowns)
        f = core.N_VGetArrayPointer(rows)
        f[:] = F(x)
        with np.errstate(all="ignore"):
            square = f @ f
        if square <= tolerance**2 or time.perf_counter() > deadline:
            found[0] = x.copy()
            return -1
        return 0 if np.isfinite(square) else 1  # which asks for a shorter step

    context = core.SUNContext_Create(core.SUN_COMM_NULL)[1]
    core.SUNContext_ClearErrHandlers(context)
    x, ones = (core.N_VNew_Serial(x0.size, context) for _ in range(2))
    core.N_VGetArrayPointer(x)[:], core.N_VGetArrayPointer(ones)[:] = x0, 1
    solver = kinsol.KINCreate(context)
    memory = solver.get()
    kinsol.KINInit(memory, residual, x)
    linear = attach(memory, x, context)
    kinsol.KINSetLinearSolver(memory, *linear)
    # None of its own tests may end the run early.
    kinsol.KINSetFuncNormTol(memory, 1e-300)
    kinsol.KINSetScaledStepTol(memory, 1e-15)
    kinsol.KINSetNumMaxIters(memory, 10**6)
    kinsol.KINSetMaxNewtonStep(memory, 1e30)
    kinsol.KINSetNoMinEps(memory, True)
    kinsol.KINSol(memory, x, strategy, ones, ones)
    # JAX lets go of F's last argument at a collection. Should that view outlive KINSOL's vector,
    # the binding takes a new vector at the same address for the freed one, and crashes.
    gc.collect(0)
    return found[0]


def _best(F, x0, tolerance, seconds, linear_solvers):
    """The fastest pair of a strategy and a linear solver."""
    start, best = np.array(x0), None
    for strategy, attach in itertools.product(STRATEGIES, linear_solvers):
        run = functools.partial(_solve, F, start, tolerance, seconds, strategy, attach)
        took, x = timed(run)
        if residual_norm(F, x) <= tolerance and (best is None or took < best[0]):
            best = (took, run)
    return Entry(best and best[1])


def with_gmres(F, x0, tolerance, seconds):
    def attach(memory, x, context):
        solver = core.SUNLinSol_SPGMR(x, core.SUN_PREC_NONE, 20, context)
        core.SUNLinSol_SPGMRSetMaxRestarts(solver, 20)
        return solver, None

    return _best(F, x0, tolerance, seconds, [attach])


def with_band(F, x0, tolerance, seconds):
    lower, upper = bandwidths(F, x0)
    if lower + upper > WIDEST_BAND:
        return Entry(None)

    def refactoring(every):
        def attach(memory, x, context):
            kinsol.KINSetMaxSetupCalls(memory, every)
            matrix = core.SUNBandMatrix(x0.size, upper, lower, context)
            return core.SUNLinSol_Band(x, matrix, context), matrix

        return attach

    return _best(F, x0, tolerance, seconds, [refactoring(1), refactoring(10)])
