"""Budgets on the size of compiled programs. They are counts, so they do not vary between runs.

A feature may not raise them: it must cost nothing to those who do not use it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compile_time import PROGRAMS, kernels, misfit, ours, stencil, vectors
from helpers import recorded_compiles

import kaczjax

IS_OLD = jax.__version__.startswith("0.10.")  # which stores more of the stencil's vjp

# name: kernels, work vectors where they are long, and copies of F
BUDGETS = {
    "auto, 3": (130, None, 3),
    "auto, 50": (170, None, 3),
    "auto, 100,000": (210, 37.6, 3),
    "abnkam, 100,000": (120, 10, 4),
    "abnkam with atol, 100,000": (38, 9.1 if IS_OLD else 6.1, 1),
    "gradient through a scan, 3": (253, None, 6),
    "least_squares, 3": (215, None, 8),
}


@pytest.mark.optimized
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_is_within_its_budget(name):
    solver, _, F, n = PROGRAMS[name]
    x0 = jnp.ones(n)
    lowered = jax.jit(lambda x0: solver(F, x0)).lower(x0)
    executable = lowered.compile()
    most_kernels, most_vectors, most_copies = BUDGETS[name]
    assert 0 < kernels(executable) <= most_kernels
    assert most_vectors is None or vectors(executable, x0) <= most_vectors
    assert 0 < lowered.as_text().count("stablehlo.tanh") <= most_copies


def test_a_simple_root_compiles_one_loop():
    jax.clear_caches()
    with recorded_compiles() as compiles:
        ours()(stencil, np.ones(3))
    names = [details["fun_name"] for details in compiles]
    assert names.count("jit(_run_part)") == 1
    assert names.count("jit(_refine)") == 1
    assert "jit(_hand_over)" not in names


@pytest.mark.slow
def test_our_products_ask_for_full_precision():
    """By default a GPU may round the factors. These F have no products of their own."""

    def results(p):
        fit = kaczjax.least_squares(lambda x: misfit(x) + p, jnp.ones(3), covariance=True)
        root = kaczjax.solve(lambda x: stencil(x) + p, jnp.ones(150), bounds=(0, 9), max_steps=9)
        return fit.covariance.sum() + root.x.sum()

    lines = jax.jit(jax.grad(results)).lower(0.0).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
