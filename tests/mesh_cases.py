"""Programs on a mesh, each with the answer that it should give.

Most faults show in tracing, which is quick. As a script, this runs those named, or traces all.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import P
from numpy.testing import assert_allclose

import kaczjax

CASES = {}
CUBES = np.linspace(1, 9, 8)
TIMES = np.linspace(0, 1, 12)
SAMPLES = np.exp(-np.outer(CUBES[:4], TIMES)) + 0.01 * np.sin(40 * TIMES)
DESIGN = np.stack([np.ones(12), TIMES], axis=1)
LINES = np.linalg.lstsq(DESIGN, SAMPLES.T)[0].T


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), "i", (kind,))


def per_shard(expected, given=CUBES):
    """The function gets a part of `given`, and returns that part of `expected`."""

    def register(function):
        def build():
            mesh = mesh_of(jax.sharding.AxisType.Auto)
            mapped = jax.shard_map(function, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
            return mesh, jax.jit(mapped), given, expected

        CASES[f"shard_map-{function.__name__}"] = build

    return register


def explicit(expected, given=CUBES):
    """The function gets all of `given`, with a type that says how it is split."""

    def register(function):
        def build():
            return mesh_of(jax.sharding.AxisType.Explicit), function, given, expected

        CASES[f"explicit-{function.__name__}"] = build

    return register


def cubic(x, p):
    return x**3 - p


def root(p, method="abnkam", **options):
    return kaczjax.solve(cubic, np.ones(p.shape), method, args=p, **options).x


def line(c, y):
    return c[0] + c[1] * TIMES - y


@per_shard(np.cbrt(CUBES))
def default_method(p):
    return root(p, "auto", bounds=(0, None), history=4)


@per_shard(np.cbrt(np.linspace(1, 9, 1200)), np.linspace(1, 9, 1200))
def large_system(p):
    return root(p, "auto", row_scale="auto")


@per_shard(np.cbrt(CUBES))
def random_method(p):
    return root(p, "nrk", atol=1e-10, key=jax.random.key(1), project=jnp.abs)


@per_shard(np.cbrt(CUBES))
def scalars(p):
    return jax.vmap(lambda p: kaczjax.solve(cubic, 1.0, args=p, bounds=(0, 3)).x)(p)


@per_shard(np.cbrt(CUBES))
def stepping(p):
    return kaczjax.start(cubic, jnp.ones_like(p), "abnkam", args=p).step().finish().x


@per_shard(np.cbrt(CUBES) / (3 * CUBES))
def gradient(p):
    return jax.grad(lambda p: root(p, atol=1e-12).sum())(p)


@per_shard(-2 / 9 * np.cbrt(CUBES) / CUBES**2)
def second_derivative(p):
    return jax.jvp(jax.grad(lambda p: root(p, atol=1e-12).sum()), (p,), (jnp.ones_like(p),))[1]


@per_shard(np.cbrt(CUBES) / (3 * CUBES))
def tall_gradient(p):
    def F(x, p):
        return cubic(x, p), 0.0

    return jax.grad(lambda p: kaczjax.solve(F, p, "abnkam", args=p, atol=1e-12).x.sum())(p)


@per_shard(np.cbrt(CUBES + CUBES.sum()))
def collective_of_the_arguments(p):
    return kaczjax.solve(lambda x: cubic(x, p + jax.lax.psum(p.sum(), "i")), p, "newton").x


@per_shard(np.cbrt(2 * CUBES))
def shared_argument(p):
    F = lambda x, p, factor: cubic(x, factor * p)  # noqa: E731
    return kaczjax.solve(F, p, args=(p, jnp.float64(2))).x


@per_shard(LINES, SAMPLES)
def fits(y):
    return jax.vmap(lambda y: kaczjax.least_squares(line, np.ones(2), args=y, covariance=True).x)(y)


@per_shard(np.tile(np.linalg.pinv(DESIGN)[1], (4, 1)), SAMPLES)
def gradient_of_a_fit(y):
    slope = jax.grad(lambda y: kaczjax.least_squares(line, np.ones(2), args=y).x[1])
    return jax.lax.map(slope, y)


@per_shard(LINES, SAMPLES)
def matrix_free_fits(y):
    options = {"linear_solver": "krylov", "bounds": (-9, 9)}
    return jax.lax.map(lambda y: kaczjax.least_squares(line, np.ones(2), args=y, **options).x, y)


@per_shard(np.full(4, 2.0), np.linspace(1, 2, 40_000))
def rows_of_data(t):
    sol = kaczjax.solve(lambda x, t: t * (x**3 - 8), 1.0, "abnkam", data=t, atol=1e-8)
    return jnp.full(4 // jax.device_count(), sol.x)


def root_if_no_noise(t):
    return kaczjax.solve(lambda x, t: t * (x**3 - 8), 1.0, data=t, noise_level="auto", atol=1e-8).x


@per_shard(np.full(4, 2.0), np.linspace(1, 2, 40_000))
def rows_kept_out(t):
    return jnp.full(4 // jax.device_count(), root_if_no_noise(t))


@explicit(2.0, np.linspace(1, 2, 40_000))
def sharded_rows_kept_out(t):
    return root_if_no_noise(t)


@explicit(np.cbrt(CUBES))
def small_system(p):
    return kaczjax.solve(cubic, jnp.ones_like(p), args=p).x


@explicit(np.cbrt(CUBES))
def a_batch(p):
    return jax.vmap(lambda p: kaczjax.solve(cubic, 1.0, args=p).x)(p)


@explicit(np.cbrt(CUBES))
def a_batch_with_histories(p):
    return jax.vmap(lambda p: kaczjax.solve(cubic, 1.0, args=p, history=4))(p).x


@explicit(np.sqrt(CUBES))
def a_batch_of_fixed_points(p):
    return jax.vmap(lambda p: kaczjax.fixed_point(lambda x: (x + p) / (x + 1), 1.0).x)(p)


@explicit(np.cbrt(CUBES) / (3 * CUBES))
def gradients_of_a_batch(p):
    return jax.vmap(jax.grad(lambda p: kaczjax.solve(cubic, 1.0, args=p).x))(p)


@explicit(np.cbrt(np.linspace(1, 9, 1200)), np.linspace(1, 9, 1200))
def arrays_like_x(p):
    whole = {"bounds": (np.zeros(p.shape), 3), "row_scale": np.ones(p.shape), "known_root": 1.0}
    x = kaczjax.solve(cubic, jnp.ones_like(p), args=p, history=3, **whole).x
    assert jax.typeof(x).sharding.spec == P("i")
    return x


@explicit(np.full(400, 2.0), np.full(400, 8.0))
def whole_start(p):
    return root(p, "auto")


@explicit(np.full(400, 2.0), np.full(400, 8.0))
def tall_system(p):
    return kaczjax.solve(lambda x: (cubic(x, p), x - 2), jnp.ones_like(p)).x


@explicit(np.full(400, 1 / 12), np.full(400, 8.0, np.float32))
def float32_gradient(p):
    return jax.jit(jax.grad(lambda p: kaczjax.solve(cubic, p / 8, "abnkam", args=p).x.sum()))(p)


@explicit(np.cbrt(CUBES))
def split_options_for_a_whole_x(p):
    return root(p, "auto", bounds=(0 * p, p + 1), row_scale=p, known_root=p, history=3)


@explicit(np.cbrt(CUBES))
def rules_of_the_user(p):
    rules = {"select": lambda f, *_: f != 0, "row_norms": lambda x, p: 3 * x**2}
    return root(p, "abnk2", weights=1.0, **rules)


@explicit(np.cbrt(CUBES))
def preconditioner(p):
    return root(p, "newton", preconditioner=lambda x, r, p: r / p, linear_solver="krylov")


@explicit(np.cbrt(CUBES))
def projection(p):
    return kaczjax.solve(cubic, jnp.ones_like(p), "abnkam", args=p, project=jnp.abs).x


@explicit(np.cbrt(CUBES) / (3 * CUBES))
def bounded_gradient(p):
    def total(p):
        return kaczjax.solve(cubic, p, "abnkam", args=p, bounds=(0, 9), atol=1e-12).x.sum()

    return jax.grad(total)(p)


@explicit(np.minimum(np.cbrt(CUBES), 1.5))
def bounded_fit(p):
    return kaczjax.least_squares(cubic, jnp.ones_like(p), args=p, bounds=(0, 1.5)).x


@explicit(LINES[0], SAMPLES[0])
def small_fit(y):
    return kaczjax.least_squares(line, np.ones(2), args=y, row_scale=2.0, covariance=True).x


@explicit(np.linalg.pinv(DESIGN)[1], SAMPLES[0])
def gradient_of_a_small_fit(y):
    return jax.grad(lambda y: kaczjax.least_squares(line, np.ones(2), args=y).x[1])(y)


@explicit([1.0, 2.0], np.linspace(0, 1, 40_000))
def fit_to_data(t):
    def F(c, rows):
        return c[0] + c[1] * rows[0] - rows[1]

    return kaczjax.least_squares(F, np.zeros(2), data=(t, 1 + 2 * t), covariance=True).x


@explicit([1.0, 2.0], TIMES)
def small_tall_system(t):
    return kaczjax.solve(lambda c: c[0] + c[1] * t - (1 + 2 * t), np.zeros(2)).x


def traced(name):
    mesh, function, given, _ = CASES[name]()
    with jax.set_mesh(mesh):
        jax.jit(function).trace(jax.device_put(given, P("i")))


def run(name):
    mesh, function, given, expected = CASES[name]()
    with jax.set_mesh(mesh):
        found = function(jax.device_put(given, P("i")))
    assert found.dtype == given.dtype, name
    assert_allclose(found, expected, rtol=1e-5 if found.dtype == np.float32 else 1e-7, err_msg=name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or CASES:
        run(name) if sys.argv[1:] else traced(name)
        print(name)
