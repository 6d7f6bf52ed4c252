"""What the benchmarks share. Importing this turns on JAX's 64-bit mode."""

import argparse
import math
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

RESULTS = Path(__file__).parent / "results"


class Entry(NamedTuple):
    """A runner in the race, ready to start."""

    run: Callable | None  # returns x; None if the runner has already failed
    compile_seconds: float = 0.0


def parser(doc):
    arguments = argparse.ArgumentParser(description=doc)
    arguments.add_argument("--quick", action="store_true", help="small sizes, as a smoke test")
    return arguments


def machine():
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        models = [line for line in info.read_text().splitlines() if "model name" in line]
        name = models[0].partition(":")[2].strip() if models else name
    return (
        f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}"
    )


def timed(call):
    """The seconds that one call takes, and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - started, result


def best_times(calls, repeats=5):
    """The least time of each warm call. They take turns, so that noise hits them alike.

    A turn is a short burst of calls after a pause, since the last runner's threads spin for a
    while and its data fill the caches.
    """

    def turn(call):
        time.sleep(0.15)
        times = [timed(call)[0]]
        while len(times) < 4 and sum(times) < 0.2:
            times.append(timed(call)[0])
        return min(times)

    for call in calls:
        timed(call)
    return np.min([[turn(call) for call in calls] for _ in range(repeats)], axis=0)


def compiled(function, *arguments):
    """The compiled function, and the seconds that tracing and compiling took."""
    started = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return executable, time.perf_counter() - started


def tolerance(start_norm):
    return min(1e-6 + 1e-8 * start_norm, 1e-4 * start_norm)


def residual_norm(F, x):
    return float(np.linalg.norm(np.asarray(F(x))))


def geometric_mean(values):
    values = list(values)
    return math.exp(sum(map(math.log, values)) / len(values)) if values else math.nan


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
