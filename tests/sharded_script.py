"""One script for any number of devices and processes. Prints its results as JSON.

Arguments, for several processes: the coordinator's address, their number, and this one's.
"""

import json
import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
if __name__ == "__main__" and len(sys.argv) > 1:  # pytest imports this too, to look for doctests
    address, count, rank = sys.argv[1:]
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, int(count), int(rank), coordinator_bind_address=address)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import kaczjax  # noqa: E402

SHAPE = (12, 32)
SOURCE = np.random.default_rng(0).normal(size=SHAPE)


def linear_part(u, xp=jnp):
    return 5 * u - xp.roll(u, 1, 0) - xp.roll(u, 1, 1) - 0.5 * xp.roll(u, -1, 1)


def F(u, source):
    return linear_part(u) + u**3 - source


def root(source, x0, method):
    return kaczjax.solve(F, x0, method, args=source).x


def gradient(source, x0, method):
    return jax.grad(lambda source: jnp.sum(root(source, x0, method) ** 2))(source)


def main():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("columns",))
    sharding = jax.NamedSharding(mesh, jax.P(None, "columns"))
    source, x0 = (
        jax.make_array_from_callback(SHAPE, sharding, array.__getitem__)
        for array in (SOURCE, np.zeros(SHAPE))
    )
    gather = jax.jit(lambda x: x, out_shardings=jax.NamedSharding(mesh, jax.P()))
    results = {}
    for name, function, method, jitted in [
        ("abnkam", root, "abnkam", True),
        ("auto", root, "auto", True),
        ("gradient", gradient, "abnkam", True),
        ("outside jit", root, "auto", False),
    ]:
        program = ""
        if jitted:
            compiled = jax.jit(function, static_argnums=2).lower(source, x0, method).compile()
            x, program = compiled(source, x0), compiled.as_text()
        else:
            x = function(source, x0, method)
        results[name] = {
            "values": np.asarray(gather(x)).tolist(),
            "sharded": x.sharding.is_equivalent_to(sharding, 2),
            "gathers": len(re.findall(r" all-gather(?:-start)?\(", program)),
        }
    print("\n" + json.dumps(results))


if __name__ == "__main__":
    main()
