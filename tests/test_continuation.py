"""Branches. The oracles are closed forms, and Bratu's published folds."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import DTYPES, recorded_compiles, second_difference
from numpy.testing import assert_allclose

import kaczjax


def follow(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kaczjax.ConvergenceWarning)
        return kaczjax.continuation(*args, **options)


def used(branch):
    """x and the parameter, of the points and then of the folds."""
    count = np.isfinite(branch.folds.parameter).sum()
    parts = ((branch.x, branch.parameter), branch.size), (branch.folds, count)
    return [v for part, k in parts for v in jax.tree.map(lambda v, k=k: np.asarray(v)[:k], part)]


def curve(x, p, c):
    """Any cubic in x, plus a quadratic in p. So these cases share a compiled program."""
    return c[0] * x**3 + c[1] * x**2 + c[2] * x + c[3] + c[4] * p + c[5] * p**2


def on_curve(c, x0, span, dtype=np.float64, **options):
    return follow(curve, dtype(x0), span, args=np.array(c, dtype), **options)


S_CURVE = [1, 0, -3, 0, -1, 0]
CIRCLE = [0, 1, 0, -1, 0, 1]


@DTYPES
def test_an_s_curve_either_way(dtype):
    eps = np.finfo(dtype).eps
    for sign in (1, -1):
        branch = on_curve(S_CURVE, -3 * sign, (-5 * sign, 5 * sign), dtype)
        x, p, fold_x, fold_p = used(branch)
        assert branch.success and x.dtype == dtype and (p[0], p[-1]) == (-5 * sign, 5 * sign)
        assert np.all(sign * np.diff(x) > 0) and np.abs(np.diff(p)).max() < 0.25
        assert_allclose(x**3 - 3 * x, p, atol=100 * eps)
        assert_allclose(fold_p, [2 * sign, -2 * sign], rtol=8 * eps)
        assert_allclose(fold_x, [-sign, sign], rtol=eps**0.75)
        assert np.isnan(branch.x[branch.size :]).all() and branch.x.shape == (500,)
    assert "2 folds" in repr(pickle.loads(pickle.dumps(branch)))
    assert len(branch.plot().axes[0].lines) == 2


def test_folds_of_random_cubics_are_all_found_however_close():
    rng = np.random.default_rng(0)
    for _ in range(40):
        width, last = 10 ** rng.uniform(-3, 0), rng.uniform(2.1, 30)
        branch = on_curve([1, 0, -3 * width**2, 0, -1, 0], -3, (-rng.uniform(2.1, 30), last))
        assert branch.success and used(branch)[1][-1] == last
        assert_allclose(used(branch)[2], [-width, width], rtol=1e-9)


def test_a_branch_that_turns_back_ends_on_first():
    branch = on_curve(CIRCLE, 1, (0, 2))
    x, p, _, fold_p = used(branch)
    assert branch.success and p[-1] == 0 and x[-1] == pytest.approx(-1, rel=1e-15)
    assert_allclose(fold_p, [1])


def test_a_fold_just_inside_the_range_counts_and_one_just_outside_does_not():
    for gap in (1e-3, 1e-6, 1e-10):
        x, p, _, folds = used(on_curve(CIRCLE, 1, (0, 1 + gap)))
        assert len(folds) == 1 and p[-1] == 0
        x, p, _, folds = used(on_curve(CIRCLE, 1, (0, 1 - gap)))
        assert len(folds) == 0 and p[-1] == 1 - gap and x[-1] > 0


@pytest.mark.parametrize("x0", [0, 1e-9])
def test_a_closed_loop_is_gone_round_once(x0):
    branch = on_curve(CIRCLE, x0, (-1, 2))
    x, p, _, fold_p = used(branch)
    assert not branch.success and "closed loop" in branch.message
    assert_allclose(x**2 + p**2, 1)
    assert fold_p[0] == pytest.approx(1) and x[-1] == pytest.approx(0, abs=1e-4)


def test_steps_keep_to_their_branch_where_another_comes_near():
    for gap in (1e-1, 1e-3, 1e-5):
        branch = on_curve([0, 1, 0, -(gap**2), 0, -1], 1, (-1, 1.3))
        x, p, *_ = used(branch)
        assert branch.success
        assert_allclose(x, np.hypot(p, gap), rtol=1e-9)
    branch = on_curve([0, 1, 0, 0, 0, -1], 1, (-1, 1.3))  # and go straight through a crossing
    assert branch.success
    assert_allclose(used(branch)[0], -used(branch)[1], atol=1e-9)


def test_early_ends_keep_their_points_and_say_why():
    with pytest.warns(kaczjax.ConvergenceWarning, match="max_points"):
        short = kaczjax.continuation(
            curve, -3.0, (-5, 5), args=np.array(S_CURVE, float), max_points=9
        )
    assert short.size == 9 and not short.success
    assert_allclose(short.x, on_curve(S_CURVE, -3, (-5, 5)).x[:9])

    none = on_curve(CIRCLE, 1, (2, 3))
    assert none.size == 0 and not none.success and "solve at first failed" in none.message


@pytest.mark.slow
def test_a_branch_that_ends_or_jumps_is_stuck_there():
    def F(x, p, jump):
        return jnp.where(jump, x - p - jnp.where(p > 1, 1.0, 0.0), jnp.sqrt(jnp.abs(x)) + p - 1)

    for jump in (True, False):
        branch = follow(F, 0.9, (0, 2), args=np.array(jump))
        assert not branch.success and "No step" in branch.message
        assert used(branch)[1][-1] == pytest.approx(1, abs=1e-3)


def test_bad_input_names_its_cause():
    for span, cause in (((1, 1), "empty"), (3, "pair"), ((0, 1, 2), "pair"), ((0, np.inf), "last")):
        with pytest.raises(ValueError, match=cause):
            on_curve(S_CURVE, 0, span)
    with pytest.raises(ValueError, match="max_step"):
        on_curve(S_CURVE, 0, (0, 1), max_step=0)
    with pytest.raises(ValueError, match="gigabytes"):
        on_curve(S_CURVE, 0, (0, 1), max_points=2**29)
    with pytest.raises(ValueError, match="as many equations"):
        follow(lambda x, p: x.sum() - p, np.ones(2), (0, 1))


def reactor(x, damkoehler, heat, units):
    """A stirred tank. Its conversion c obeys damkoehler = c exp(-heat c) / (1 - c)."""
    c, T = x["conversion"] / units[0], x["temperature"] / units[1]
    rate = damkoehler / units[2] * (1 - c) * jnp.exp(T)
    return units[3] * (rate - c), heat * rate - T


def in_units(units):
    x0 = {"conversion": 0.0, "temperature": 0.0}
    return follow(reactor, x0, (0, 0.1 * units[2]), args=(8.0, np.array(units, float)))


@pytest.mark.slow
def test_a_reactor_takes_the_same_steps_in_any_units():
    x, p, fold_x, fold_p = used(in_units([1, 1, 1, 1]))
    c = 0.5 + np.array([-1, 1]) * np.sqrt(0.25 - 1 / 8)
    assert_allclose(fold_x["conversion"], c, rtol=1e-12)
    assert_allclose(fold_p, c * np.exp(-8 * c) / (1 - c), rtol=1e-14)
    for units in 10.0 ** np.random.default_rng(0).uniform(-12, 12, (8, 4)):
        other_x, other_p, *_ = used(in_units(units))
        assert_allclose(other_p / units[2], p, rtol=1e-6)
        assert_allclose(other_x["temperature"] / units[1], x["temperature"], rtol=1e-6)


def bratu(u, p):
    v, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    if u.ndim == 1:
        return second_difference(u) / h**2 - p * jnp.exp(u)
    around = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
    return (4 * u - around) / h**2 - p * jnp.exp(u)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grids, fold, tolerance",
    [([(199,), (399,)], 3.513830719, 2e-9), ([(23, 23), (47, 47)], 6.808124423, 1e-5)],
)
def test_bratu_s_fold_by_refining_the_grid(grids, fold, tolerance):
    found = []
    for shape in grids:
        branch = follow(bratu, np.zeros(shape), (2, 7))
        x, p, _, folds = used(branch)
        assert branch.success and p[-1] == 2
        assert np.abs(jax.vmap(bratu)(x, p)).max() < 1e-8
        found.append(folds[0])
    assert (4 * found[1] - found[0]) / 3 == pytest.approx(fold, abs=tolerance)


@pytest.mark.slow
def test_the_linear_solvers_agree_and_a_second_branch_compiles_nothing():
    def F(u, p, source):
        return bratu(u, p) - source

    def run(solver, source=0.5, span=(2, 4)):
        return follow(F, np.zeros(60), span, args=source, linear_solver=solver)

    exact = run("dense")
    for solver in ("sparse", "krylov"):
        branch = run(solver)
        assert branch.success
        assert_allclose(branch.folds.x[0], exact.folds.x[0], rtol=1e-9)
    with recorded_compiles() as compiles:
        assert run("sparse", 0.7, (1, 5)).success
    assert not compiles


@pytest.mark.slow
def test_a_feeder_with_complex_voltages():
    """With one load at the end of the line, the most power is 1 / (2 |Z| (1 + cos(angle)))."""
    buses, impedance, load = 120, 0.002 + 0.004j, 0.9 + 0.3j

    def F(V, p):
        currents = -jnp.diff(V, prepend=1 + 0j) / impedance
        drawn = currents - jnp.append(currents[1:], 0j)
        return V * jnp.conj(drawn) - jnp.zeros_like(V).at[-1].set(p.astype(V.dtype) * load)

    branch = follow(F, np.ones(buses, complex), (0.1, 1))
    Z = buses * impedance
    nose = 1 / (2 * abs(Z * load) * (1 + np.cos(np.angle(Z / load))))
    assert branch.success
    assert_allclose(used(branch)[3], [nose], rtol=1e-12)


@pytest.mark.slow
def test_unknowns_that_start_flat_or_stay_zero_or_are_rounding():
    def F(x, p):
        s, twin, flat, zero, steep, difference = x
        rows = [s**3 - 3 * s**2 + 2 * s - p, 3 * twin - 0.3 * s / 0.1, flat - p**2, zero * (2 + p)]
        return jnp.stack([*rows, steep - s**8, difference - s + twin])

    for first in (0, -1):
        branch = follow(F, np.full(6, first / 2), (first, 1))
        assert branch.success and branch.size < 300
        assert used(branch)[2][0, 0] == pytest.approx(1 - 3**-0.5, rel=1e-12)


def cubic(x, p, a):
    """Its first fold is at x = -sqrt(a), p = 2 a^1.5."""
    return x**3 - 3 * a * x - p


@pytest.mark.slow
@pytest.mark.optimized
def test_derivatives_of_folds_and_ends_under_vmap():
    def results(a, last):
        branch = follow(cubic, -3.0, (-9, last), args=a, max_points=200)
        return jnp.stack([branch.folds.x[0], branch.folds.parameter[0], branch.x[branch.size - 1]])

    a = np.array([0.5, 2.0])
    by_a, by_last = jax.jit(jax.vmap(jax.jacrev(results, (0, 1)), (0, None)))(a, 9.0)
    x = np.array([scipy.optimize.brentq(cubic, 1.5, 9, (9, own)) for own in a])
    assert_allclose(by_a.T, [-0.5 / a**0.5, 3 * a**0.5, x / (x**2 - a)], rtol=1e-9)
    assert_allclose(by_last.T, [0 * a, 0 * a, 1 / (3 * (x**2 - a))], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.optimized
def test_second_derivatives_of_a_fold():
    def fold(a):
        return jax.tree.map(lambda v: v[0], follow(cubic, -3.0, (-9, 9), args=a).folds)

    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(fold)))(2.0), [0.25 / 2**1.5, 1.5 / 2**0.5])


@pytest.mark.slow
@pytest.mark.optimized
def test_the_gradient_of_a_sparse_fold_matches_differences():
    def fold(source):
        folds = follow(lambda u, p, s: bratu(u, p) - s, np.zeros(150), (2, 4), args=source).folds
        return folds.parameter[0] + folds.x[0, 40]

    source, way = np.full(150, 0.5), np.random.default_rng(0).uniform(size=150)
    slope = (fold(source + 1e-4 * way) - fold(source - 1e-4 * way)) / 2e-4
    assert jax.grad(fold)(source) @ way == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
def test_a_batch_with_failures():
    def run(first):
        return follow(curve, 1.0, (first, 0.5), args=np.array(CIRCLE, float), max_points=99)

    batch = jax.vmap(run)(np.array([0.0, 0.5, 3.0]))
    assert batch.success.tolist() == [True, False, False] and batch.size[1:].tolist() == [0, 0]
    assert "1 of 3" in batch.message and "empty" in batch.message


@pytest.mark.slow
@pytest.mark.usefixtures("lenient_promotion")
def test_the_nose_of_a_power_grid():
    """Just short of it PYPOWER's own Newton converges, and just past it does not."""
    import networks
    from pypower.api import newtonpf, ppoption

    grid = networks.pypower_case("case118")
    loaded, flat, voltages = networks.equations(grid)
    idle = networks.equations(grid._replace(injected=0 * grid.injected))[0]
    branch = follow(lambda x, p: p * loaded(x) + (1 - p) * idle(x), flat, (2.5, 5))
    x, p, _, folds = used(branch)
    assert branch.success and p[-1] == 2.5

    def converges(load):
        start, options = np.array(voltages(x[0])), ppoption(VERBOSE=0, PF_MAX_IT=40)
        return newtonpf(grid.admittance, load * grid.injected, start, *grid[3:], options)[1]

    assert converges(folds[0] - 1e-6) and not converges(folds[0] + 1e-6)
