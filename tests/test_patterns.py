"""Detection, analysis and the structured solvers, each against NumPy or SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from kaczjax._linear.maps import LinearMap
from kaczjax._linear.sparse import analysis, superlu
from kaczjax._linear.sparse.analysis import analyse
from kaczjax._linear.sparse.core import Request
from kaczjax._linear.sparse.detection import Products, detect
from kaczjax._linear.sparse.matching import matched_rows
from kaczjax._linear.vector import Vector


def band(n, *offsets):
    return sum(sp.eye_array(n, k=k) for k in offsets)


def grid(*sides):
    total = band(sides[0], -1, 0, 1)
    for side in sides[1:]:
        total = sp.kronsum(total, band(side, -1, 0, 1))
    return total


def blocks(n, size):
    return sp.kron(sp.eye_array(n // size), np.ones((size, size)))


def shuffled(matrix, alike):
    rng = np.random.default_rng(0)
    rows = rng.permutation(matrix.shape[0])
    return sp.csr_array(matrix)[rows][:, rows if alike else rng.permutation(rows)]


def bordered(matrix, rows, columns):
    matrix = sp.lil_array(matrix)
    matrix[rows, :], matrix[:, columns] = 1, 1
    return matrix


def network(n, chords, reach):
    """A random tree with more links. Those of the tree span at most `reach` places."""
    rng, near = np.random.default_rng(0), np.arange(1, n)
    far = rng.integers(np.maximum(near - reach, 0), near)
    ends = np.hstack([[near, far], rng.integers(n, size=(2, chords))])
    links = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (n, n))
    return links + links.T + sp.eye_array(n)


def filled(pattern):
    matrix = sp.csr_array(pattern != 0).astype(float)
    matrix.data = np.random.default_rng(1).normal(size=matrix.nnz)
    return matrix


def products(matrix, dtype=np.float64, calls=None):
    def of(matrix):
        def product(v):
            if calls is not None:
                calls.append(v)
            return (matrix.astype(dtype) @ v.astype(dtype)).astype(float)

        return product

    return Products(of(matrix), of(matrix.T), matrix.shape, float(np.finfo(dtype).eps))


PATTERNS = [
    ("diagonal", band(240, 0)),
    ("diagonal", shuffled(band(240, 0), alike=False)),
    ("3 by 3 blocks", blocks(240, 3)),
    ("2 by 2 blocks", band(240, -120, 0, 120)),
    ("tridiagonal", band(240, -1, 0, 1)),
    ("tridiagonal", shuffled(band(240, -1, 0, 1), alike=True)),
    ("band of 5", band(240, -239, -1, 0, 1, 239)),
    ("band of 6", band(240, -3, -1, 0, 1, 2)),
    ("diagonal with a border of 1", bordered(band(240, 0), [7], [7])),
    ("tridiagonal with a border of 3", bordered(band(240, -1, 0, 1), [], [238, 239])),
    ("sparse LU", grid(18, 18)),
    ("sparse LU", shuffled(network(240, 60, 240), alike=False)),
    ("sparse LU with a border of 2", bordered(grid(18, 18), [323], [323])),
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_detection_finds_every_entry_and_no_other(dtype):
    large = [band(60_000, -1, 0, 1), grid(20, 20, 20), network(5000, 2000, 5000)]
    for pattern in [*(pattern for _, pattern in PATTERNS), *large]:
        matrix = filled(pattern)
        matrix.data += np.sign(matrix.data) / 10
        units = 10.0 ** np.random.default_rng(2).uniform(-9, 9, matrix.shape[0])
        found = detect(products(sp.csr_array(sp.diags_array(units) @ matrix), dtype))
        assert (found != (matrix != 0)).nnz == 0


@pytest.mark.parametrize("matrix", [np.ones((500, 500)), np.tri(2000)])
def test_a_dense_map_is_rejected_in_three_products(matrix):
    calls = []
    assert detect(products(matrix, calls=calls)) is None
    assert len(calls) == 3


@pytest.mark.parametrize(("name", "pattern"), PATTERNS, ids=[name for name, _ in PATTERNS])
def test_a_structure_solves_with_its_matrix_and_the_transpose(name, pattern):
    matrix = filled(pattern).toarray()  # not dominant, so it needs pivoting
    structure, obstacle, _ = analyse(sp.csr_array(matrix != 0), may_border=True)
    assert (structure.name, obstacle) == (name, "")

    @jax.jit
    def solve(matrix, b):
        A = LinearMap(lambda v: v.map(matrix.dot), lambda u: u.map(matrix.T.dot), b, b)
        return [s.solve(M, b, True, 0.0, None)[0] for s, M in ((structure, A), (structure.T, A.T))]

    b = np.cos(np.arange(len(matrix)))
    for side, found in zip((matrix, matrix.T), solve(matrix, Vector((b,))), strict=True):
        x = np.asarray(found.leaves[0])
        assert np.abs(side @ x - b).max() <= 1e-9 * np.abs(x).max()


@pytest.mark.parametrize(
    ("pattern", "fills_in"),
    [
        (grid(150, 150), False),
        (network(20_000, 0, 20_000), False),
        (network(10_000, 300, 8), False),
        (grid(28, 28, 28), True),
        (network(10_000, 20_000, 10_000), True),
    ],
)
def test_the_guard_tells_surfaces_and_trees_from_solids_and_random_graphs(pattern, fills_in):
    assert bool(analyse(sp.csr_array(pattern != 0), may_border=True).obstacle) == fills_in


def test_old_factors_serve_a_nearby_matrix_and_give_way_to_a_far_one(monkeypatch):
    factored, splu = [], superlu.splu
    monkeypatch.setattr(superlu, "splu", lambda *a, **k: factored.append(a) or splu(*a, **k))
    pattern = grid(18, 18)
    core, b = analyse(sp.csr_array(pattern != 0), True).structure.core, np.ones((1, 324))
    solve = jax.jit(lambda A, *old: core.solve(Request(A.dot, None, b, True, *old)))
    entries = core.blank_entries(float)
    first = 7 * np.eye(324) - pattern.toarray()
    near, far = first + np.diag(np.linspace(0, 0.1, 324)), filled(pattern).toarray()
    for matrix, tolerance, count in [(first, 0.0, 1), (near, 1e-8, 1), (far, 1e-8, 2)]:
        solution, entries = solve(jnp.asarray(matrix), tolerance, entries)
        assert_allclose(matrix @ solution[0], b[0], atol=1e-6)
        assert len(factored) == count


@pytest.mark.parametrize("alike", [True, False])
def test_a_shuffled_mesh_gets_its_own_diagonal_back(alike):
    mesh = sp.csr_array(grid(200, 200))  # with twos on its diagonal, and ones beside it
    mixed = mesh[np.random.default_rng(0).permutation(40_000)] if alike else shuffled(mesh, False)
    assert (mixed[matched_rows(mixed != 0)].diagonal() == 2).all()


def test_matching_agrees_with_the_structural_rank():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(100):
        pattern = sp.csr_array(rng.random((12, 12)) < 0.25)
        rows = matched_rows(pattern)
        outcomes.add(rows is None)
        assert (rows is None) == (sp.csgraph.structural_rank(pattern) < 12)
        assert rows is None or (pattern[rows].diagonal().all() and len(set(rows)) == 12)
    assert outcomes == {True, False}


def test_the_guard_counts_colours(monkeypatch):
    """Rows of three join each pair among 60 columns, so that no two of those share a colour."""
    pairs = np.array(list(itertools.combinations(range(60), 2)))
    n, rows = 60 + len(pairs), np.repeat(60 + np.arange(len(pairs)), 2)
    pattern = sp.csr_array((sp.coo_array((rows, (rows, pairs.ravel())), (n, n)) + band(n, 0)) != 0)
    assert analyse(pattern, may_border=False).structure.core.count >= 60
    monkeypatch.setattr(analysis, "MOST_ENTRIES", 50 * n)
    assert "reading its Jacobian" in analyse(pattern, may_border=False).obstacle


@pytest.mark.parametrize("offsets", [(-1, 0, 1), (-2, -1, 0, 1)])
def test_the_units_of_rows_do_not_choose_a_bands_pivots(offsets):
    rng, matrix = np.random.default_rng(0), filled(band(240, *offsets)).toarray()
    matrix[::2, ::2] *= 1e-12  # pivots that only their rows' units would recommend
    matrix[np.arange(240), np.arange(240) ^ 1] += 9
    matrix[::2] *= 1e20
    structure, x = analyse(sp.csr_array(matrix != 0), True).structure, rng.normal(size=240)
    b, matrix = Vector((matrix @ x,)), jnp.asarray(matrix)
    found, _ = structure.solve(LinearMap(lambda v: v.map(matrix.dot), None, b, b), b, True, 0, None)
    assert_allclose(found.leaves[0], x, atol=1e-12)
