import contextlib
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kaczjax

ROOT = Path(__file__).parent.parent
PAPER_TOLERANCES = {"atol": 1e-6, "rtol": 1e-8}


def slow_after(count, cases):
    """Parameters, of which the quick suite takes only the first few."""
    marks = [()] * count + [pytest.mark.slow] * len(cases)
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=mark) for row, mark in zip(rows, marks, strict=False)]


DTYPES = pytest.mark.parametrize("dtype", slow_after(1, [np.float64, np.float32]))


def quiet_solve(*args, **options):
    """A solve that may fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
        return kaczjax.solve(*args, **options)


def quiet_fit(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
        return kaczjax.least_squares(*args, **options)


def norm_at(F, x, *args):
    leaves = jax.tree.leaves(F(x, *args))
    return float(
        np.linalg.norm(np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(complex))
    )


def assert_solves(F, x0, **options):
    """Solve to the benchmarks' tolerance, and check the residual independently."""
    evaluate = jax.jit(F)
    start_norm = norm_at(evaluate, x0)
    tolerance = min(1e-6 + 1e-8 * start_norm, 1e-4 * start_norm)
    sol = kaczjax.solve(F, x0, atol=tolerance, max_passes=200_000, **options)
    assert sol.success
    assert norm_at(evaluate, sol.x) <= 1.001 * tolerance
    return sol


def one_of(functions, function):
    """F and its `args`, such that all these functions share one compiled solver."""
    return lambda x, k: jax.lax.switch(k, functions, x), np.array(functions.index(function))


def linear(x, A, b):
    return A @ x - b


def random_linear_system(seed, m, n, rank=None):
    """A consistent system with singular values in [1, 3], a start, and the root nearest it."""
    rng = np.random.default_rng(seed)
    rank = rank or min(m, n)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (m, n))
    A = left * rng.uniform(1, 3, rank) @ right.T
    b, x0 = A @ rng.normal(size=n), rng.normal(size=n)
    return A, b, x0, x0 + np.linalg.pinv(A, rcond=1e-10) @ (b - A @ x0)


def second_difference(x):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[2:] - padded[:-2]


def iterates(run, count):
    """x_1, ..., x_count."""

    def advance(run, _):
        run = run.step()
        return run, run.x

    return np.asarray(jax.lax.scan(advance, run, length=count)[1])


@contextlib.contextmanager
def recorded_compiles():
    compiles = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiles.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
