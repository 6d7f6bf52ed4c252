"""The default rule: success means that every unknown is right, in any units."""

import itertools

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import DTYPES, quiet_solve, second_difference, slow_after
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import kaczjax
from kaczjax import Status

pytestmark = pytest.mark.optimized

ACCURACY = {np.float64: 1e-7, np.float32: 1e-3}
SHARE_SOLVED = {np.float64: 0.9, np.float32: 0.6}


def assert_right_or_failed(solutions, roots, dtype, share=None, blur=0):
    for sol, root in zip(solutions, roots, strict=True):
        if sol.success:
            assert_allclose(sol.x, root, rtol=ACCURACY[dtype], atol=blur * np.abs(root).max())
    solved = np.mean([sol.success for sol in solutions])
    assert solved >= (SHARE_SOLVED[dtype] if share is None else share)


def squares(x, targets, shift=0.0):
    return (x - shift) ** 2 - targets


@pytest.mark.parametrize("method", ["auto", "abnkam"])
@pytest.mark.slow
def test_a_tiny_unknown_is_solved_to_its_own_size(method):
    for tiny in (1e-14, 1e-30, 1e-60):
        sol = kaczjax.solve(squares, [1, 1], method, args=(np.array([2, tiny]), 0.0))
        assert_allclose(sol.x, np.sqrt([2, tiny]), rtol=1e-8)


@pytest.mark.slow
def test_a_product_of_tiny_unknowns():
    x = kaczjax.solve(lambda v: [v[0] * v[1] - 1e-18, v[0] - v[1] - 1e-7], [1, 1]).x
    large = (1e-7 + np.sqrt(1e-14 + 4e-18)) / 2
    assert_allclose(x, [large, 1e-18 / large], rtol=1e-8)


@DTYPES
@pytest.mark.parametrize("neutralised", [0, 1])
@pytest.mark.slow
def test_weak_acids(dtype, neutralised):
    solutions, roots = [], []
    for constant, total in itertools.product(np.logspace(-2, -13, 12), np.logspace(0, -5, 6)):
        args = tuple(map(dtype, (constant, total, neutralised * total)))
        for x0 in ([1e-7, 1e-7, total / 2], [total] * 3):
            solutions.append(quiet_solve(families.acid, dtype(x0), args=args, bounds=(0, None)))
            roots.append(families.acid_root(*map(float, args)))
    # At the equivalence point the charges cancel, and F in float32 has roots a rounding apart.
    is_blurred = neutralised and dtype is np.float32
    assert_right_or_failed(solutions, roots, dtype, blur=4 * np.finfo(dtype).eps * is_blurred)


def test_the_weak_acid_that_was_reported():
    args = tuple(map(np.float64, (1e-12, 0.1, 0)))
    sol = kaczjax.solve(families.acid, [1e-7, 1e-7, 0.05], args=args, bounds=(0, None))
    assert sol.x[0] == pytest.approx(3.317e-7, rel=1e-3, abs=0)


@DTYPES
@pytest.mark.slow
def test_equilibria_over_twenty_decades(dtype):
    rng, solutions, roots = np.random.default_rng(0), [], []
    for _ in range(60):
        roots.append(10 ** np.concatenate([rng.uniform(-3, 0, 2), rng.uniform(-20, -3, 3)]))
        constants, totals = map(dtype, families.binding_data(roots[-1]))
        x0 = dtype([*totals, *[totals.min() / 2] * 3])
        solutions.append(
            quiet_solve(families.binding, x0, args=(constants, totals), bounds=(0, None))
        )
    assert_right_or_failed(solutions, roots, dtype)


def rescaled(x, rows, columns, p):
    return rows * families.coupled(x / columns, p)


@DTYPES
@pytest.mark.parametrize(("n", "solver"), [(5, "auto"), (200, "auto"), (2100, "krylov")])
@pytest.mark.slow
def test_the_root_does_not_depend_on_units(dtype, n, solver):
    rng, solutions, roots = np.random.default_rng(n), [], []
    decades = 12 if dtype is np.float64 else 6
    for *patterns, start in itertools.product(*[["none", "half", "each"]] * 2, [0, 1]):
        rows, columns = (dtype(families.units(rng, n, decades, kind)) for kind in patterns)
        u = rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
        args = (rows, columns, dtype(families.coupled(u, 0, np)))
        solutions.append(quiet_solve(rescaled, start * columns, args=args, linear_solver=solver))
        roots.append(u * columns)
    assert_right_or_failed(solutions, roots, dtype)


ROOTLESS = {
    "square": lambda x, small: x**2 + small,
    # A miss by less than the tolerance is a root.
    "shifted square": lambda x, small: (
        (x - 3) ** 2 + jnp.maximum(small, (3 * max(100 * float(jnp.finfo(x.dtype).eps), 1e-8)) ** 2)
    ),
    "tiny units": lambda x, small: small * (jnp.cos(x) + 1.5),
    "only tends to zero": lambda x, small: small * jnp.exp(-x),
    "jump": lambda x, small: small * (x - 2 + jnp.where(x < 2, -0.01, 0.01).astype(x.dtype)),
    "staircase": lambda x, small: small * (10 * x + jnp.floor(x) - 31.5 - 1),
}


def beside_healthy_rows(x, kind, small):
    """The kind after the last rootless one has a root."""
    kinds = [*ROOTLESS.values(), lambda x, small: small * (x**3 - 8)]
    last = jax.lax.switch(kind, kinds, x[-1], small)
    return jnp.append(x[:-1] ** 3 + x[:-1] - 3, last)


@DTYPES
@pytest.mark.parametrize("n", slow_after(1, [2, 150]))
def test_a_small_rootless_equation_is_not_hidden(dtype, n):
    rng = np.random.default_rng(n)
    for kind, small in itertools.product(range(len(ROOTLESS)), (1e-6, 1e-9, 1e-12, 1e-20, 1e-30)):
        x0 = dtype(rng.uniform(0.5, 5, n))
        sol = quiet_solve(beside_healthy_rows, x0, args=(np.array(kind), dtype(small)))
        assert not sol.success, (list(ROOTLESS)[kind], small, sol.x[-1])
        if kind == 0:
            args = np.array(len(ROOTLESS)), dtype(small)
            assert kaczjax.solve(beside_healthy_rows, x0, args=args).x[-1] == pytest.approx(2, 1e-5)


@pytest.mark.slow
def test_a_wave_far_from_the_origin_is_not_taken_for_rounding():
    def F(x, level):
        return jnp.stack([x[0] ** 3 + x[0] - 3, 1e-20 * (jnp.cos(x[1]) + level)])

    @jax.jit
    @jax.vmap
    def solve(start, level):
        return kaczjax.solve(F, jnp.stack([1.0, start]), "newton", args=level).success

    starts = np.geomspace(1e2, 1e9, 3500)
    assert not solve(starts, np.full(3500, 1.5)).any()
    assert solve(starts, np.full(3500, 0.5)).mean() >= 0.9


def test_the_rootless_square_that_was_reported():
    assert not quiet_solve(squares, [1, 1], args=(np.array([2, -1e-12]), 0.0)).success
    assert kaczjax.solve(squares, [1, 1], args=(np.array([2, 1e-12]), 0.0)).success


@pytest.mark.slow
def test_float32_solves_a_fine_mesh_or_says_that_it_cannot():
    def heat(T):
        padded = jnp.pad(T, 1, constant_values=300)
        return (2 * T - padded[2:] - padded[:-2]) * 3001**2 - 40

    sol = quiet_solve(heat, np.full(3000, 300, np.float32))
    assert abs(sol.x.max() - 305) < 0.3 if sol.success else "float64 would help" in sol.message
    assert kaczjax.solve(heat, np.full(3000, 300.0)).x.max() == pytest.approx(305, abs=1e-3)


@pytest.mark.parametrize("n", [6, 10])
@pytest.mark.slow
def test_an_ill_conditioned_linear_system_needs_float64(n):
    A, root = scipy.linalg.hilbert(n), np.arange(1.0, n + 1)
    single, double = (
        quiet_solve(lambda x, A, b: A @ x - b, dtype(0 * root), args=(dtype(A), dtype(A @ root)))
        for dtype in (np.float32, np.float64)
    )
    if single.success:  # to float32 it is singular, and this is one of its roots
        assert (
            np.abs(A @ (np.array(single.x, float) - root)).max()
            <= 16 * np.finfo(np.float32).eps * (A @ root).max()
        )
    else:
        assert "float64 would help" in single.message
    assert double.success or n > 6
    if double.success:
        assert_allclose(double.x, root, rtol=1e-3)


@pytest.mark.slow
def test_running_out_of_steps_does_not_loosen_the_test():
    def solve(level, steps):
        args = np.float32(level)
        return quiet_solve(
            lambda x, c: 1e-12 * (x**2 + c), np.float32(1e6), args=args, max_steps=steps
        )

    assert not any(solve(1, steps).success for steps in range(1, 30))
    assert solve(-1, 60).success


# name: (F, root, error in float64, error in float32)
AWKWARD_ROOTS = {
    "simple, at zero": (lambda x: jnp.sin(x) + x, 0, 1e-30, 1e-30),
    "triple, at zero": (lambda x: x**3, 0, 0, 0),
    "at zero, behind a constant": (lambda x: jnp.exp(x) - 1, 0, 1e-15, 1e-6),
    "at zero, never exactly": (lambda x: jnp.exp(x) - 1 - 1e-20, 0, 1e-15, 1e-6),
    "double, at zero, behind a constant": (lambda x: jnp.cos(x) - 1, 0, 1e-7, 1e-3),
    "double": (lambda x: (x**2 - 0.5) ** 2, 0.5**0.5, 1e-9, 1e-5),
    "fivefold": (lambda x: (x - 0.3) ** 5, 0.3, 1e-9, 1e-5),
    "double, multiplied out": (lambda x: x**2 - 0.6 * x + 0.09, 0.3, 1e-7, 3e-4),
    "on a kink": (jnp.abs, 0, 0, 0),
    "the edge of a plateau": (lambda x: jnp.maximum(x - 0.25, 0) ** 2, 0.25, 1e-9, 1e-5),
}


def awkward(x, kind):
    last = jax.lax.switch(kind, [case[0] for case in AWKWARD_ROOTS.values()], x[0])
    return jnp.stack([last, x[1] ** 3 + x[1] - 3])


@DTYPES
@pytest.mark.parametrize("method", ["auto", "abnkam"])
def test_roots_at_zero_multiple_roots_and_restarts(dtype, method):
    for kind, (name, (_, root, *errors)) in enumerate(AWKWARD_ROOTS.items()):
        for start in (0.5, 0.6, 0.9):
            x = dtype([start, 1])
            for _ in range(2):
                sol = quiet_solve(awkward, x, method, args=np.array(kind))
                x = np.asarray(sol.x)
                assert sol.success, (name, start, x)
                assert abs(x[0] - root) <= errors[dtype is np.float32], (name, start, x)


def screened(x, source):
    return second_difference(x) + x - source


@DTYPES
@pytest.mark.slow
def test_a_profile_that_decays_beyond_all_precision(dtype):
    n = 2100
    source = np.eye(1, n)[0]
    sol = kaczjax.solve(screened, np.zeros(n, dtype), args=dtype(source))
    exact = ((3 - 5**0.5) / 2) ** np.arange(1.0, 61)
    assert_allclose(sol.x[:60], exact, rtol=ACCURACY[dtype])
    assert sol.passes < 2000


@DTYPES
@pytest.mark.slow
def test_unknowns_that_are_zero_by_symmetry(dtype):
    n = 2100
    root = np.round(np.sin(np.arange(n) * np.pi / 10), 6) * (np.arange(n) > 300)
    sol = kaczjax.solve(screened, np.ones(n, dtype), args=dtype(screened(root, 0)))
    assert_allclose(sol.x, root, atol=1e-10 if dtype is np.float64 else 1e-5)


def stencil(x):
    return second_difference(x) + x + 0.3 * jnp.pad(x, 1)[:-2]


def smoothed(x):
    weights = 1 + jnp.arange(x.size // 2 + 1, dtype=x.dtype) / 5
    spectrum = jnp.fft.rfft(x)
    return jnp.fft.irfft(spectrum * weights.astype(spectrum.dtype), x.size) + x**3


HIDE_ZEROS = {
    "a transform spreads rounding": smoothed,
    "a large offset cancels": lambda x: stencil(x + 300) + jnp.tanh(x),
    "tall, with flat rows": lambda x: jnp.append(stencil(x) + x**3, jnp.sin(x) * jnp.roll(x, 1)),
}


@DTYPES
@pytest.mark.parametrize("name", HIDE_ZEROS)
@pytest.mark.slow
def test_roots_with_many_zeros(dtype, name):
    rng, n, terms = np.random.default_rng(0), 160, HIDE_ZEROS[name]
    for share in (0.3, 0.7) * 3:
        root = dtype(rng.uniform(0.3, 1.5, n) * rng.choice([-1, 1], n) * (rng.random(n) < share))
        x0 = dtype(rng.normal(size=n) / 2)
        sol = kaczjax.solve(lambda x, root: terms(x) - terms(root), x0, args=root)
        assert_allclose(sol.x, root, atol=ACCURACY[dtype])


def fischer_burmeister(x, source):
    slack = stencil(x) - source
    return jnp.hypot(x, slack) - x - slack


@DTYPES
@pytest.mark.parametrize("n", [12, 160])
@pytest.mark.slow
def test_complementarity(dtype, n):
    rng = np.random.default_rng(n)
    for _ in range(10):
        is_free = rng.random(n) < 0.5
        root, slack = rng.uniform(0.3, 2, (2, n)) * [is_free, ~is_free]
        sol = kaczjax.solve(
            fischer_burmeister, np.ones(n, dtype), args=dtype(stencil(root) - slack)
        )
        assert_allclose(sol.x, root, atol=ACCURACY[dtype])


def ring(x, source):
    return 2 * x - jnp.roll(x, 1) - jnp.roll(x, -1) - source


@pytest.mark.parametrize("waves", [3, 7, 40])
@pytest.mark.slow
def test_a_large_system_whose_roots_are_not_isolated(waves):
    n = 2100
    source = np.sin(np.arange(n) * 2 * waves * np.pi / n) / 100
    sol = kaczjax.solve(ring, np.zeros(n), args=source)
    assert_allclose(ring(sol.x, source), 0, atol=1e-10)
    assert kaczjax.solve(ring, sol.x, args=source).success


@pytest.mark.slow
def test_a_large_multiple_root_behind_cancelling_terms():
    system = kaczjax.problems.SCALABLE["exponential_1"](2500)
    assert_allclose(kaczjax.solve(system.F, system.x0).x, 1, atol=1e-6)


def test_an_approximate_derivative_is_not_taken_for_rounding():
    def F(x):
        return 2 * x + jax.lax.stop_gradient(jnp.sin(x)) / 2 - jnp.arange(1.0, 4)

    assert_allclose(F(kaczjax.solve(F, np.zeros(3)).x), 0, atol=1e-10)


def test_an_exact_root_where_the_derivative_is_infinite():
    assert kaczjax.solve(jnp.sqrt, 1.0, bounds=(0, None)).x == 0


def test_an_interest_rate_in_float32():
    sol = kaczjax.solve(lambda r: 6000 / (1 + r) ** 9 - 1000, np.float32(9))
    assert sol.x == pytest.approx(6 ** (1 / 9) - 1, rel=1e-5)


@pytest.mark.slow
def test_a_family_of_solar_modules():
    rng = np.random.default_rng(0)
    sheets = [families.SOLAR_DATA * (1 + 0.003 * rng.uniform(-1, 1, 6)) for _ in range(40)]
    first, *others = (
        quiet_solve(families.solar, families.solar_start(data), args=data)
        for data in (families.SOLAR_DATA, *sheets)
    )
    assert_allclose(first.x, [6.0011, 1.431e-10, 0.25385, 662.2, 1.8926], rtol=5e-4)
    assert first.success
    assert np.mean([sol.success for sol in others]) >= 0.9


@pytest.mark.slow
def test_f_that_integrates_an_ode():
    def start(rate):
        def F(y0):
            return odeint(lambda y, t: -rate * y, y0, jnp.array([0.0, 1.0]))[-1] - 1

        return kaczjax.solve(F, 1.0).x

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert jax.value_and_grad(start)(1.0) == pytest.approx((np.e, np.e))


def test_the_noise_level_does_not_excuse_a_claim_of_a_root():
    args = (np.array([2, -1e-12]), 0.0)
    sol = kaczjax.solve(squares, [2**0.5, 1e-6], args=args, noise_level=1e-3)
    assert sol.status == Status.NOISE_LEVEL_REACHED


@pytest.mark.parametrize("n", [2, 150])
@pytest.mark.slow
def test_a_saturating_curve_between_bounds_is_not_taken_for_rounding(n):
    def F(x, place):
        return jnp.append(x[:-1] ** 3 + x[:-1] - 3, 1e-25 * jnp.arctan(x[-1] - place))

    rng = np.random.default_rng(0)
    for _ in range(40):
        lower, upper = 10 ** rng.uniform(1, 3, 2) * [-1, 1]
        place, x0 = rng.uniform(-5, 5), np.append(np.ones(n - 1), rng.uniform(lower, upper))
        sol = quiet_solve(F, x0, args=place, bounds=(lower, upper))
        assert not sol.success or sol.x[-1] == pytest.approx(place)
        x0[-1] = place + 1  # from here Newton's steps converge
        sol = kaczjax.solve(F, x0, args=place, bounds=(lower, upper))
        assert sol.x[-1] == pytest.approx(place)


@DTYPES
@pytest.mark.parametrize("dense_limit", [0, 100])
@pytest.mark.slow
def test_rounding_far_along_a_null_space_is_no_root(dtype, dense_limit):
    def F(x, sign, conflict):
        gap = x[0] - x[1] + 0.5 * jnp.sin(x[0]) - 0.25
        return jnp.stack([gap, conflict + sign * gap])

    # As if a run had drifted from the origin to where x has no digits left for the sine.
    for sign, conflict, distance in itertools.product((1, -1), (0, 1), (4, 5, 11, 70)):
        far = dtype(distance / np.finfo(dtype).eps) * np.ones(2, dtype)
        args = (np.array(sign, dtype), np.array(conflict, dtype))
        run = kaczjax.start(F, 0 * far, "newton", args=args, dense_limit=dense_limit)
        assert not polished_from(run, far, jnp.linalg.norm(F(0 * far, *args))).success
    # Near the origin the same roots pass.
    args = (np.array(1, dtype), np.array(0, dtype))
    run = kaczjax.start(F, 0 * far, "newton", args=args, dense_limit=dense_limit)
    assert polished_from(run, np.array([0, -0.25], dtype), dtype(0.25)).success


def polished_from(run, x, start_norm):
    """The solution, if the last search had ended at x."""
    packed = run._snapshot.state
    state = packed.unpack()
    x = run._setup.system.x.pack([jnp.asarray(x)])
    ended = {"x": x, "best": x, "least": start_norm, "status": np.int32(Status.STALLED)}
    state = packed.holding(state._replace(start_norm=start_norm, **ended))
    return kaczjax.Run(run._setup, run._snapshot._replace(state=state)).finish().solution()


@DTYPES
@pytest.mark.slow
def test_a_double_root_passes_but_no_miss_by_over_the_tolerance(dtype):
    """Starts lie close to the minimum, where luck could help."""

    @jax.jit
    @jax.vmap
    def solve(x0, gap):
        sol = kaczjax.solve(lambda x: (x - 3) ** 2 + gap**2, x0, "newton")
        return sol.success, sol.x

    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    starts = dtype(3 + 3 * eps**0.5 * 10 ** rng.uniform(-2, 1, 4000) * rng.choice([-1, 1], 4000))
    assert not solve(starts, dtype(max(eps, 1e-10) * 10 ** rng.uniform(2.5, 6, 4000)))[0].any()
    success, x = solve(starts, 0 * starts)
    assert success.mean() >= 0.9
    assert_allclose(x[success], 3, rtol=1e-8 if dtype is np.float64 else 1e-4)
