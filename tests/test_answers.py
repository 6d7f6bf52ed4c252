"""Small systems on which other root finders have failed their users."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES, one_of, quiet_solve, slow_after
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, u: (3 * x**2 * u,))


def looped_sqrt(x):
    def is_far(s):
        return jnp.any(jnp.abs(s * s - x) > 1e-14 * x) & jnp.all(x > 0)

    return jax.lax.while_loop(is_far, lambda s: (s + x / s) / 2, x + 1)


def cobb_douglas(v):
    return [78 * v[0] ** 0.3 * v[1] ** 0.8 - 376, 77 * v[0] ** 0.5 * v[1] - 770]


# name: (F, x0, root, absolute error allowed)
ROOTS = {
    "far start": (lambda x: x**3 + x - 5, 100000, 1.5159802, 1e-7),
    "far start, float32": (lambda x: x**3 + x - 5, np.float32(1e5), 1.5159802, 1e-6),
    "far start, tiny units": (lambda x: 1e-12 * (x**3 + x - 5), 1e5, 1.5159802, 1e-6),
    "float32": (lambda x: x**2 - 2, np.float32(1), 1.4142135, 2e-7),
    "overflowing step": (
        lambda v: jnp.exp(-jnp.array([v.sum(), v[1]])) - 1,
        (10, 10),
        [0, 0],
        1e-8,
    ),
    "step to NaN": (cobb_douglas, [1, 1], [14.759362, 2.602952], 1e-6),
    "double roots": (lambda v: (v - jnp.array([1.0, 2.0])) ** 2, (2, 2), [1, 2], 2e-3),
    "wide": (lambda v: v[0] + v[1] / 2 - 1, (0, 0), [0.8, 0.4], 1e-9),
    "tall": (lambda x: (x - 8, x**2 - 64), 1, 8, 1e-9),
    "complex": (lambda z: z**2 + 1, 1 + 1j, 1j, 1e-9),
    "not holomorphic": (lambda z: z + 2 * z.conj() - (3 + 1j), 0j, 1 - 1j, 1e-9),
    "custom_vjp": (lambda x: cube(x) - 8, 1, 2, 1e-9),
}


TOO_HARD_FOR_ABNKAM = ("overflowing step",)  # it runs off along an asymptote


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.parametrize("method", slow_after(1, ["auto", "abnkam"]))
def test_finds_the_root_or_admits_failure(name, method, request):
    F, x0, root, error = ROOTS[name]
    sol = quiet_solve(F, x0, method)
    assert np.isfinite(sol.x).all()
    if sol.success:
        assert_allclose(sol.x, root, atol=error, rtol=0)
    if isinstance(x0, np.float32):
        assert sol.x.dtype == sol.residual.dtype == np.float32
    if method == "abnkam" and name in TOO_HARD_FOR_ABNKAM:
        request.applymarker(pytest.mark.xfail(strict=True))
    assert sol.success


@pytest.mark.parametrize("method", ["auto", kaczjax.Auto(dense_limit=0), "abnkam", "mrbnk"])
@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 200), (np.float32, 30)])
@pytest.mark.slow
def test_the_units_of_f_do_not_matter(method, dtype, decades):
    def F(x, scale):
        return scale * (x**2 - jnp.array([1, 2, 3], dtype))

    for scale in 10.0 ** np.array([-decades, -12, 0, 12, decades]):
        sol = kaczjax.solve(F, np.full(3, 3, dtype), method, args=dtype(scale))
        assert_allclose(sol.x, np.sqrt([1, 2, 3]), rtol=1e-9 if dtype is np.float64 else 3e-6)
        # A restart from the root has no drop left to show.
        assert kaczjax.solve(F, sol.x, method, args=dtype(scale)).success


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaled_line(scale):
    assert kaczjax.solve(lambda x, s: s * (x - 1), 0, args=scale).x == pytest.approx(1)


@pytest.mark.parametrize(
    "system",
    [
        kaczjax.problems.STANDARD["brown_almost_linear"],
        kaczjax.problems.PAPER["cragg_levy"](1000),
        kaczjax.problems.SCALABLE["extended_powell_singular"](1000),
    ],
)
@pytest.mark.slow
def test_a_restart_from_the_answer_succeeds(system):
    x = kaczjax.solve(system.F, system.x0).x
    assert_allclose(kaczjax.solve(system.F, x).x, x, atol=1e-8)


def test_each_equation_may_have_its_own_units():
    sol = kaczjax.solve(lambda v: [v[0] - 1, 1e-14 * (v[1] ** 3 - 8)], [0, 1])
    assert_allclose(sol.x, [1, 2], rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "abnkam"])
@pytest.mark.optimized
@pytest.mark.slow
def test_a_million_unknowns_in_float32(method):
    sol = kaczjax.solve(lambda y: y + jnp.sin(y) - 1, jnp.zeros(10**6, jnp.float32), method)
    assert sol.steps < 20
    assert_allclose(sol.x, 0.510973, atol=1e-6)


@pytest.mark.slow
def test_float32_with_cancellation_inside_f():
    shifts = np.random.default_rng(0).uniform(1e-4, 1e-3, 500).astype(np.float32)
    sol = kaczjax.solve(lambda x: jnp.exp(x) - 1 - shifts, np.zeros(500, np.float32))
    assert_allclose(sol.x, np.log1p(shifts), atol=3e-7)


@pytest.mark.slow
def test_float32_pde_stops_at_rounding_level():
    system = kaczjax.problems.SCALABLE["bratu_2d"](1600)
    single = kaczjax.solve(system.F, system.x0.astype(np.float32))
    assert single.stage_name == "newton"
    assert_allclose(single.x, kaczjax.solve(system.F, system.x0).x, atol=2e-4)


@pytest.mark.slow
def test_zero_jacobian_at_the_start():
    assert float(kaczjax.solve(lambda x: x**2 - 2 * x, 1).x.round(8)) in (0, 2)
    stuck = quiet_solve(lambda x: x**2 - 2 * x, 1, "abnkam")
    assert (stuck.status, stuck.x) == (Status.STATIONARY, 1)
    on_circle = kaczjax.solve(lambda v: v @ v - 1, [0, 0]).x
    assert np.linalg.norm(on_circle) == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "abnkam"])
def test_a_root_as_start_takes_no_steps(method):
    sol = kaczjax.solve(lambda x: x**3, 0, method)
    assert (sol.success, sol.steps, sol.x) == (True, 0, 0)


ROOTLESS = {
    "quartic": (lambda x: x**4 - x**2 + 1, [0.001, 1e5]),
    "tiny units": (lambda x: 1e-20 * (x**2 + 1), [1, 1e5]),
    "oscillating": (lambda x: jnp.sin(x) + 2, [0, np.pi / 2, 1e7, 1e17]),
    "a jump": (lambda x: x - 1 + jnp.where(x < 1, -0.5, 0.5).astype(x.dtype), [0, 1e5]),
    "a pole": (lambda x: 1 / (x - 1) + 100 * (x - 1), [0, 3]),
    "hidden by a huge row": (lambda x: (1e20 * (x**2 - 2), x**2 + 1), [1]),
}


@pytest.mark.parametrize("name", ROOTLESS)
@DTYPES
def test_no_root_is_an_early_failure(name, dtype):
    F, starts = ROOTLESS[name]
    args = ()
    if F in (scalar := [F for F, _ in ROOTLESS.values()][:-1]):
        F, args = one_of(scalar, F)
    for x0 in starts:
        sol = quiet_solve(F, dtype(x0), args=args)
        assert sol.status in (Status.STALLED, Status.STATIONARY)
        assert np.isfinite(sol.x)
        assert sol.passes < 2000


def test_inconsistent_equations_end_at_the_least_squares_point():
    with pytest.warns(kaczjax.ConvergenceWarning, match="stationary"):
        sol = kaczjax.solve(lambda x: (x - 1, x - 3), 0)
    assert (sol.success, sol.status) == (False, Status.STATIONARY)
    assert sol.x == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "abnkam"])
def test_nonfinite_start(method):
    with pytest.warns(kaczjax.ConvergenceWarning, match=r"F\(x0\) is not finite"):
        sol = kaczjax.solve(jnp.log, -1, method)
    assert (sol.status, sol.x, sol.steps) == (Status.NONFINITE, -1, 0)
    assert quiet_solve(jnp.log, 0, method).status == Status.NONFINITE


def test_an_infinite_x_is_no_root():
    assert quiet_solve(lambda x: jnp.exp(-x), np.inf).status == Status.NONFINITE


@pytest.mark.parametrize("method", ["auto", "abnkam"])
@pytest.mark.slow
def test_one_failure_does_not_touch_the_rest_of_a_batch(method):
    def solve(p):
        return quiet_solve(lambda x, p: x**2 - p, 1, method, args=p)

    batch = jax.vmap(solve)(jnp.array([4.0, -1.0, 9.0]))
    assert batch.success.tolist() == [True, False, True]
    assert "2 of 3" in batch.message
    for member, p, root in ((0, 4.0, 2), (2, 9.0, 3)):
        single = solve(p)
        assert batch.x[member] == pytest.approx(root) == single.x
        assert (batch.steps[member], batch.passes[member]) == (single.steps, single.passes)


@pytest.mark.parametrize("n", [1, 200])
@pytest.mark.slow
def test_f_without_a_vjp(n):
    assert_allclose(kaczjax.solve(lambda x: looped_sqrt(x) - 2, jnp.ones(n)).x, 4)
    with pytest.raises(TypeError, match=r'needs the vjp.*method="auto"'):
        kaczjax.solve(lambda x: looped_sqrt(x) - 2, jnp.ones(n), "abnkam")


@pytest.mark.parametrize("n", [3, 200])
@pytest.mark.slow
def test_f_whose_vjp_cannot_be_transposed(n):
    def host(function, *arrays):
        shape = jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)
        return jax.pure_callback(function, shape, *arrays, vmap_method="sequential")

    opaque = jax.custom_vjp(lambda x: x**3)
    opaque.defvjp(
        lambda x: (x**3, x),
        lambda x, u: (host(lambda x, u: 3 * np.asarray(x) ** 2 * np.asarray(u), x, u),),
    )
    assert_allclose(kaczjax.solve(lambda x: opaque(x) - 8, jnp.linspace(1, 3, n)).x, 2)
    assert_allclose(kaczjax.solve(lambda x: cube(x) - 8, jnp.linspace(1, 3, n)).x, 2)


@pytest.mark.parametrize("start", [0.0, 1e-200])
@pytest.mark.slow
def test_a_start_that_is_a_constant_of_the_compiled_program(start):
    sol = jax.jit(lambda: kaczjax.solve(lambda x: x - 2, jnp.full(4, start), atol=1e-9))()
    assert_allclose(sol.x, 2)


@pytest.mark.parametrize("n", [100, 10_000])
@pytest.mark.slow
@pytest.mark.optimized
def test_abnkam_confirms_many_multiple_roots_at_once(n):
    system = kaczjax.problems.PAPER["cragg_levy"](n)
    sol = kaczjax.solve(system.F, system.x0, "abnkam")
    assert sol.success
    assert_allclose(sol.x, system.root, atol=3e-9)  # the tolerance, times the multiplicity


@pytest.mark.slow
def test_abnkam_polishes_a_chain_whose_jacobian_vanishes_at_the_root():
    system = kaczjax.problems.SCALABLE["singular"](300)
    for factor in (1, 10, 100):  # on the way, one unknown falls to 1e-301
        sol = kaczjax.solve(system.F, factor * system.x0, "abnkam")
        assert sol.success and not np.any(sol.x)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")  # in PYPOWER's source
def test_terms_that_cancel_are_found_in_every_row_of_a_large_grid(lenient_promotion):
    import networks

    F, x0, _ = networks.equations(networks.generated(10_000, loops=0.02))
    sol = kaczjax.solve(F, x0, max_passes=1000)
    assert sol.success and sol.stage_name == "newton"
    assert np.abs(F(sol.x)).max() < 1e-10
