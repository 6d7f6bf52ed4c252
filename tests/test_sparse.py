"""Solves that find and use the Jacobian's structure, as users meet them."""

import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import quiet_solve, recorded_compiles, second_difference
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import problems
from kaczjax._linear.sparse import superlu
from kaczjax._solve import setup_of


def found_in(F, x0, method="auto", **options):
    structure = setup_of(F, x0, method, False, **options).system.structure
    return structure and structure.name


def plate(u, p):
    """Too wide for a band, not symmetric, and slow for a Krylov solver."""
    across = jax.vmap(second_difference)
    return across(u) + 30 * across(u.T).T + 0.1 * (u - jnp.roll(u, 1, 1)) + 0.01 * u**3 - p


PLATE_ROOT = np.random.default_rng(0).uniform(1, 2, (40, 24))


def test_patterns_are_found_however_f_is_written():
    n = 300
    x0, neighbour = np.zeros(n), np.roll(np.arange(n), 1)
    matrix = np.eye(n) + np.eye(n, k=1)
    fields = {"u": x0, "v": x0}
    assert found_in(lambda x: x**3 - 1, x0) == "diagonal"
    assert found_in(lambda z: z**2 - 1j, x0 + 0j) == "2 by 2 blocks"
    assert found_in(lambda w: (w["u"] * w["v"], w["u"] - w["v"]), fields) == "2 by 2 blocks"
    assert found_in(lambda x: matrix @ x, x0) == "tridiagonal"
    assert found_in(lambda x: x + x[neighbour] ** 2, x0) == "band of 5"
    assert found_in(lambda x: x + jnp.where(x > 0, second_difference(x), 0), x0) == "tridiagonal"
    assert found_in(lambda x, c: x + c * second_difference(x), x0, args=0.0) == "tridiagonal"
    assert found_in(lambda x: x + x.mean(), x0) is None
    assert found_in(lambda x: x**3 - 1, x0, dense_limit=0) is None
    assert found_in(lambda x: x**3 - 1, x0, method="abnkam") is None


def test_the_pattern_is_that_of_the_dense_jacobian():
    pattern = kaczjax.jacobian_pattern(plate, 0 * PLATE_ROOT, args=1.0)
    jacobian = jax.jacfwd(plate)(PLATE_ROOT, 1.0).reshape(pattern.shape)
    assert np.array_equal(pattern.toarray(), jacobian != 0)
    assert kaczjax.jacobian_pattern(jnp.cumsum, np.ones(1000)) is None
    with pytest.raises(ValueError, match="square"):
        kaczjax.jacobian_pattern(jnp.diff, np.ones(5))


def test_new_indices_are_looked_at_anew():
    def F(x, partner):
        return x + x[partner] ** 2

    places = np.arange(300)
    assert found_in(F, np.ones(300), args=places) == "diagonal"
    assert found_in(F, np.ones(300), args=places ^ 1) == "2 by 2 blocks"


@pytest.mark.slow
def test_a_mesh_with_a_dense_row_and_column_has_the_closed_form_root_and_gradient():
    n = 20_000

    def F(w, mean):
        u, load = w["u"], w["load"]
        return u.mean() - mean, second_difference(u) * (n + 1) ** 2 - load**3

    def load(mean):
        sol = kaczjax.solve(F, {"u": jnp.zeros(n), "load": 1.0}, "newton", args=mean)
        return sol.x["load"], sol

    (value, sol), slope = jax.value_and_grad(load, has_aux=True)(0.7)
    exact = (12 * 0.7 * (n + 1) / (n + 2)) ** (1 / 3)
    assert_allclose([value, slope], [exact, exact / (3 * 0.7)], rtol=1e-6)
    assert "linear_solver=tridiagonal with a border" in repr(sol)


@pytest.mark.slow
def test_max_passes_bounds_a_structured_solve():
    system = problems.SCALABLE["troesch"](400)
    for limit in (1, 2, 7, 12, 30):
        sol = quiet_solve(system.F, system.x0, atol=1e-13, max_passes=limit)
        assert sol.status == kaczjax.Status.MAX_PASSES
        assert sol.passes <= limit + 9  # a step factors the band at most twice


def test_a_band_works_under_jit_and_vmap_in_float32():
    def F(x, p):
        return second_difference(second_difference(x)) + 0.01 * x**3 - p

    roots = np.random.default_rng(0).uniform(1, 2, (3, 500)).astype(np.float32)
    options = {"method": "newton", "linear_solver": "sparse", "atol": 1e-4}
    solve = jax.jit(jax.vmap(lambda p: kaczjax.solve(F, jnp.ones(500, "f"), args=p, **options)))
    sol = solve(jax.vmap(F)(roots, 0 * roots))
    assert_allclose(sol.x, roots, atol=1e-3)
    assert "band of 5" in repr(sol)


def test_a_network_is_solved_from_a_flat_start_and_from_several_threads():
    system = problems.power_flow(400)

    def solve(scale):
        return kaczjax.solve(lambda x, s: s * system.F(x), system.x0, args=scale, atol=1e-8 * scale)

    assert "linear_solver=sparse LU" in repr(solve(1.0))
    with recorded_compiles() as compiles, ThreadPoolExecutor(4) as pool:
        for sol in pool.map(solve, np.geomspace(1e-3, 1e3, 8).tolist()):
            assert_allclose(sol.x, system.root, atol=1e-7)
    assert not compiles


def test_an_interrupt_during_a_factorisation_is_an_interrupt_and_the_next_solve_works(monkeypatch):
    system, splu = problems.power_flow(400), superlu.splu

    def solve():
        return kaczjax.solve(lambda x, s: s * system.F(x), system.x0, args=1.0, atol=1e-8)

    def interrupted(*args, **options):
        signal.raise_signal(signal.SIGINT)
        return splu(*args, **options)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(superlu, "splu", interrupted)
            solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert_allclose(solve().x, system.root, atol=1e-7)


@pytest.mark.slow
def test_sparse_derivatives_match_a_dense_solve_in_both_modes():
    p = plate(PLATE_ROOT, 0)
    options = {"method": "newton", "linear_solver": "sparse", "atol": 1e-10}
    options["derivative_max_passes"] = 60  # too few for a Krylov solver

    def corner(weights):
        return kaczjax.solve(plate, 1 + 0 * p, args=p + weights @ ramps, **options).x[:2, 0]

    ramps = np.random.default_rng(1).normal(size=(40, 3, 24))
    jacobian = jax.jacfwd(plate)(PLATE_ROOT, 0).reshape(p.size, -1)
    moves = scipy.linalg.solve(jacobian, np.moveaxis(ramps, 1, 2).reshape(-1, 3))
    both = jax.jit(lambda w: (jax.jacfwd(corner)(w), jax.jacrev(corner)(w)))(np.zeros(3))
    assert_allclose(both, [moves[[0, 24]]] * 2, rtol=1e-7)


def test_under_jit_the_default_never_calls_the_host_and_a_failure_says_how_to():
    def solve(p):
        return kaczjax.solve(plate, 0 * p, "newton", args=p, atol=1e-10, max_passes=40)

    p = plate(PLATE_ROOT, 0)
    lowered = jax.jit(solve).lower(p)
    assert "callback" not in lowered.as_text()
    assert 'linear_solver="sparse"' in lowered.compile()(p).message


@pytest.mark.slow
def test_a_pattern_that_changes_on_the_way_costs_only_time():
    def F(x, p):
        return x + 0.8 * jnp.maximum(x[::-1] - 5, 0) - p

    root = np.linspace(10, 20, 300)
    assert found_in(F, np.zeros(300), args=root) == "diagonal"
    x, push = jax.jvp(
        lambda p: kaczjax.solve(F, np.zeros(300), "newton", args=p).x, (F(root, 0),), (root,)
    )
    assert_allclose(x, root, rtol=1e-8)
    assert_allclose(push + 0.8 * push[::-1], root, rtol=1e-8)


@pytest.mark.parametrize("shape", [(300,), (20, 20)])
@pytest.mark.slow
def test_a_singular_factor_gives_way(shape):
    def F(u, p):
        axes = range(u.ndim)
        return sum(2 * u - jnp.roll(u, 1, axis) - jnp.roll(u, -1, axis) for axis in axes) - p

    options = {"method": "newton", "linear_solver": "sparse", "atol": 1e-8}
    root = np.random.default_rng(0).normal(size=shape)
    sol = kaczjax.solve(F, 0 * root, args=F(root, 0), **options)
    assert_allclose(sol.x, root - root.mean(), atol=1e-4)  # no constant has crept in
    assert not quiet_solve(F, 0 * root, args=F(root, 0) + 1, **options).success


@pytest.mark.parametrize(("choice", "n"), [("dense", 150), ("krylov", 3), ("sparse", 3)])
@pytest.mark.slow
def test_the_display_names_the_solver(choice, n):
    sol = kaczjax.solve(lambda x: x**2 - 4, np.ones(n), linear_solver=choice, atol=1e-9)
    name = {"dense": "dense", "krylov": "Krylov", "sparse": "diagonal"}[choice]
    assert f"linear_solver={name}," in repr(sol)
    assert name in sol._repr_html_()


@pytest.mark.parametrize(
    ("F", "options", "cause"),
    [
        (jnp.sin, {"linear_solver": "spares"}, "sparse"),
        (jnp.sin, {"linear_solver": "dense"}, "gigabytes"),
        (jnp.cumsum, {}, "dense"),
        (jnp.diff, {}, "19999 equations"),
        (lambda x: x[::-1].at[0].set(0), {}, "singular"),
        (jnp.sin, {"dense_limit": 0}, "dense_limit=0"),
        (jnp.sin, {"noise_level": 1.0}, "noise_level"),
        (jnp.sin, {"preconditioner": lambda x, r: r}, "preconditioner"),
        (jnp.sin, {"method": "levenberg-marquardt"}, "least-squares"),
    ],
)
def test_a_choice_that_cannot_be_honoured_is_an_error(F, options, cause):
    with pytest.raises(ValueError, match=f"linear_solver.*{cause}"):
        kaczjax.solve(F, np.ones(20_000), **{"linear_solver": "sparse"} | options)


def test_traced_indices_are_named_as_the_obstacle():
    def solve(order):
        return kaczjax.solve(lambda x: x[order], jnp.ones(200), linear_solver="sparse")

    with pytest.raises(ValueError, match="traced matrix or index array"):
        jax.jit(solve)(np.arange(200))
