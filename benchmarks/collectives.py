"""Count the collectives in each loop of a solve sharded over four devices."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
from common import machine, parser, table

import kaczjax


def count(program):
    """The loop depth, all-reduces and all-gathers of each computation that has any."""
    counts = collections.defaultdict(collections.Counter)
    for number, computation in enumerate(program.split("\n\n")):
        for kind, rest in re.findall(r" (all-reduce|all-gather)(?:-start)?\((.*)", computation):
            counts[number, rest.count("while/body")][kind] += 1
    return [(depth, c["all-reduce"], c["all-gather"]) for (_, depth), c in counts.items()]


def main():
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("i",))
    x0 = jax.device_put(jnp.ones(4096), jax.NamedSharding(mesh, jax.P("i")))
    rows = []
    for method in ("abnkam",) if quick else ("abnkam", "auto"):

        def solve(x0, method=method):
            return kaczjax.solve(lambda x: 3 * x - jnp.roll(x, 1) + x**3, x0, method, atol=1e-8).x

        rows += [[method, *row] for row in count(jax.jit(solve).lower(x0).compile().as_text())]
    print(
        machine(), table(["method", "loop depth", "all-reduces", "all-gathers"], rows), sep="\n\n"
    )


if __name__ == "__main__":
    main()
