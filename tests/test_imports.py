"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib

from helpers import ROOT

# Each place may import only from itself and from those after it.
PLACES = [
    "__main__",
    "__init__",
    "compat",
    "problems",
    "_continuation",
    "_fixed_point",
    "_least_squares",
    "_compare",
    "_solve",
    "_pattern",
    "_legacy",
    "_run",
    "_options",
    "_entry",
    "_driver",
    "_derivatives",
    "methods",
    "_stopping",
    "_inputs",
    "_linear",
    "_solution",
    "_display",
    "_callbacks",
    "_control",
    "_packing",
    "_shards",
    "_transforms",
    "_extras",
]


def imports():
    """For each file of the package, those that it imports, even inside a function."""
    package, graph = ROOT / "kaczjax", {}
    for path in package.rglob("*.py"):
        found = graph[path.relative_to(package)] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in node.names:
                    files = (f"{name.name}.py", f"{name.name}/__init__.py", "__init__.py")
                    options = (*(base / file for file in files), base.with_suffix(".py"))
                    found.add(next(f for f in options if f.exists()).relative_to(package))
    return graph


def test_each_place_imports_only_from_those_below_it():
    def depth(path):
        return PLACES.index(path.parts[0].removesuffix(".py"))

    graph = imports()
    assert [(a, b) for a in graph for b in graph[a] if depth(b) < depth(a)] == []


def test_no_import_is_circular():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
