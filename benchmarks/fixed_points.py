"""`fixed_point` beside plain iteration, SciPy's anderson and optimistix.

All stop at |G(x) - x| = 1e-8.
"""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import best_times, compiled, machine, parser, table

import kaczjax

TOLERANCE, LIMIT, DEPTH = 1e-8, 20_000, 5

# Days by their number of death notices (Hasselblad, 1969).
COUNTS = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0])


def em(p, xp=jnp):
    """For a mixture of two Poisson distributions: the weight of the first, and both means."""
    k = np.arange(len(COUNTS), dtype=float)
    first, second = p[0] * xp.exp(-p[1]) * p[1] ** k, (1 - p[0]) * xp.exp(-p[2]) * p[2] ** k
    own = COUNTS * first / (first + second)
    rest = COUNTS - own
    return xp.stack([own.sum() / COUNTS.sum(), own @ k / own.sum(), rest @ k / rest.sum()])


def em_starts(count):
    return np.random.default_rng(0).uniform([0.05, 0.2, 0.2], [0.95, 5, 5], (count, 3))


def bellman(states):
    """Optimal growth with a random productivity, and a discount of 0.99."""
    capital, shocks = np.linspace(0.5, 60, states), np.array([0.9, 1.0, 1.1])
    left = (shocks[:, None] * capital**0.36 + 0.975 * capital)[..., None] - capital
    utility = np.where(left > 0, np.log(np.abs(left)), -1e3)
    chances = np.array([[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]])
    return lambda v, xp=jnp: (utility + 0.99 * (chances @ v)[:, None]).max(2), np.zeros((3, states))


def iterate(G, x):
    """The last x, and the evaluations."""
    for count in range(1, LIMIT):  # noqa: B007
        if np.linalg.norm((image := G(x)) - x) <= TOLERANCE:
            break
        x = image
    return x, count


def scipy_anderson(G, x):
    calls = []
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, scipy.optimize.NoConvergence):
        found = scipy.optimize.anderson(
            lambda x: calls.append(1) or G(x) - x,
            x,
            M=DEPTH,
            maxiter=1000,
            f_tol=TOLERANCE,
            tol_norm=np.linalg.norm,
        )
        return found, len(calls)
    return np.nan * x, len(calls)


def by_optimistix(G, x, args=None):
    import optimistix

    solver = optimistix.FixedPointIteration(0, TOLERANCE, optimistix.two_norm)
    return optimistix.fixed_point(G, solver, x, args, max_steps=LIMIT, throw=False)


def evaluations(G, starts):
    """For each solver: its median evaluations, and the runs that end where iteration does."""
    in_numpy, peer = (
        functools.partial(G, xp=np),
        jax.jit(lambda x: by_optimistix(lambda x, _: G(x), x)),
    )
    solvers = [
        lambda x: ((sol := kaczjax.fixed_point(G, x, atol=TOLERANCE)).x, sol.passes),
        lambda x: iterate(in_numpy, x),
        lambda x: scipy_anderson(in_numpy, x),
        lambda x: ((sol := peer(x)).value, sol.stats["num_steps"]),
    ]
    runs, cells = [[solver(x) for x in starts] for solver in solvers], []
    for own in runs:
        right = sum(np.allclose(a[0], b[0], atol=1e-3) for a, b in zip(own, runs[1], strict=True))
        cells.append(f"{np.median([count for _, count in own]):.0f} ({right} of {len(starts)})")
    return cells


def anderson_loop(G, x):
    """As it is usually written for an equilibrium layer: no guards, and a small ridge."""

    def step(state):
        k, images, residuals = state
        gram = jnp.where(
            (used := jnp.arange(DEPTH) < k)[:, None] & used, residuals @ residuals.T, 0
        )
        ridge = jnp.where(used, 1e-10 * jnp.diag(gram), 1)
        weights = jnp.linalg.solve(gram + jnp.diag(ridge), 1.0 * used)
        return evaluated(k, weights @ images / weights.sum(), images, residuals)

    def evaluated(k, flat, images, residuals):
        image = G(flat.reshape(x.shape)).ravel()
        return k + 1, images.at[k % DEPTH].set(image), residuals.at[k % DEPTH].set(image - flat)

    def goes_on(state):
        return (jnp.linalg.norm(state[2][(state[0] - 1) % DEPTH]) > TOLERANCE) & (state[0] < LIMIT)

    first = evaluated(0, x.ravel(), *[jnp.zeros((DEPTH, x.size))] * 2)
    k, images, _ = jax.lax.while_loop(goes_on, step, first)
    return images[(k - 1) % DEPTH].reshape(x.shape)


def equilibrium_layer(batch, width, repeats):
    """Rows of a table: the loss and its gradient by the weights, under jit."""
    rng = np.random.default_rng(0)
    W, inputs = 1.2 * rng.normal(size=(width, width)) / width**0.5, rng.normal(size=(batch, width))
    z0 = jnp.zeros((batch, width))

    def G(z, W):
        return jnp.tanh(z @ W + inputs)

    def by_hand(W):
        z = anderson_loop(lambda z: G(z, W), z0)
        pull = jax.vjp(G, z, W)[1]
        return jnp.sum(z**2), pull(anderson_loop(lambda u: pull(u)[0] + 2 * z, z0))[1]

    def ours(method):
        return lambda W: kaczjax.fixed_point(G, z0, method, args=W, atol=TOLERANCE).x

    layers = {"fixed_point": ours("auto"), "with method=None": ours(None)}
    layers["optimistix"] = lambda W: by_optimistix(G, z0, W).value
    programs = {"by hand": by_hand} | {
        name: jax.value_and_grad(lambda W, layer=layer: jnp.sum(layer(W) ** 2))
        for name, layer in layers.items()
    }
    built = [compiled(program, W) for program in programs.values()]
    times = best_times([functools.partial(run, W) for run, _ in built], repeats)
    exact = built[0][0](W)[1]
    return [
        [name, f"{seconds:.1f}", f"{1e3 * warm:.1f}", f"{abs(run(W)[1] - exact).max():.0e}"]
        for name, (run, seconds), warm in zip(programs, built, times, strict=True)
    ]


def main():
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    G, v0 = bellman(10 if quick else 200)
    rows = [["EM", *evaluations(em, em_starts(2 if quick else 100))]]
    rows += [["Bellman", *evaluations(G, [v0])]]
    header = ["Evaluations (right ends)", "fixed_point", "Iteration", "SciPy", "optimistix"]
    print(machine(), table(header, rows), sep="\n\n", end="\n\n")
    header = ["Equilibrium layer", "Compile (s)", "Warm (ms)", "Gradient's difference"]
    print(table(header, equilibrium_layer(*((2, 4, 1) if quick else (32, 64, 5)))))


if __name__ == "__main__":
    main()
