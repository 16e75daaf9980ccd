import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import assert_close, field, run_python

import fdfd
from fdfd.grid.ordering import dissection
from fdfd.solver.matrices import canonical


def random_matrix(rng, n=30, symmetric=False):
    dense = field(rng, n, n) * (rng.random((n, n)) < 0.15) + 3 * np.eye(n)
    return sp.csr_array(dense + dense.T if symmetric else dense)


def five_point(side, diagonal):
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, 0.7 * line) + diagonal * sp.eye_array(side**2))


def test_the_default_is_pardiso(backend):
    """CI allows no skips, so a missing MKL fails here."""
    with fdfd.Solver(sp.eye_array(3), backend=None if backend == "pardiso" else backend) as solver:
        assert_close(solver.solve([1, 2, 3]), [1.0, 2.0, 3.0])
        assert solver.backend == backend


def test_without_mkl_superlu_serves_with_one_warning():
    run_python("""
        import sys, warnings, numpy as np
        import fdfd
        assert not {"pypardiso", "matplotlib", "fastmesh", "numba"} & set(sys.modules)
        sys.modules["pypardiso"] = None
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            for _ in range(3):
                sim = fdfd.Simulation(np.ones((40, 40)))
                sim.solve(np.ones((40, 40)))
        assert sim.backend == "superlu"
        assert len(seen) == 1 and "SuperLU" in str(seen[0].message), seen
    """)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 40), st.integers(0, 5), st.booleans(), st.booleans())
def test_against_a_dense_solve(backend, n, columns, symmetric, transpose):
    rng = np.random.default_rng([n, columns])
    matrix, b = random_matrix(rng, n, symmetric), field(rng, n, columns)
    solver = fdfd.Solver(matrix, backend=backend)
    dense = matrix.toarray()
    assert solver.symmetric == np.array_equal(dense, dense.T)
    expected = np.linalg.solve(dense.T if transpose else dense, b)
    assert_close(solver.solve(b, transpose=transpose), expected, 1e-9)
    assert solver.backend == backend


@pytest.mark.parametrize("form", ["csc", "coo", "lil", "dia", "dok", "bsr"])
def test_any_format_and_any_b(form, backend, rng):
    matrix = sp.csr_matrix(five_point(4, 5.0).astype(int)).asformat(form)
    solver, b = fdfd.Solver(matrix, backend=backend), rng.integers(0, 9, (16, 3))
    expected = np.linalg.solve(matrix.toarray(), b)
    locked = np.asfortranarray(b, complex)
    locked.setflags(write=False)
    for same in (b, b.tolist(), locked, np.repeat(b, 2, axis=0)[::2]):
        assert_close(solver.solve(same), expected)
    assert solver.solve(b).dtype == float
    assert_close(solver.solve(1j * b[:, 0]), 1j * expected[:, 0])


def test_unsorted_duplicate_and_missing_entries(backend):
    data, indices = np.array([1j, 2, 1, 1, 5, 1j]), np.array([2, 1, 0, 0, 2, 0])
    matrix = sp.csr_array((data.copy(), indices.copy(), [0, 2, 4, 6]), (3, 3))
    solver = fdfd.Solver(matrix, backend=backend)
    assert solver.symmetric
    assert_close(solver.solve([1, 2, 3]), np.linalg.solve(matrix.toarray(), [1, 2, 3]))
    assert np.array_equal(matrix.indices, indices)
    assert np.array_equal(matrix.data, data)


@pytest.mark.parametrize("diagonal", [0, 1e-14, 1e-7, 1e-3])
@pytest.mark.parametrize("skew", [0, 0.03])
def test_an_indefinite_matrix_with_a_tiny_diagonal(diagonal, skew, backend, rng):
    matrix = five_point(40, diagonal)
    matrix = matrix + skew * sp.triu(matrix, 1)
    b = field(rng, 1600)
    assert_close(matrix @ fdfd.Solver(matrix, backend=backend).solve(b), b, 1e-9)


def test_badly_scaled_rows(backend, rng):
    scale = sp.diags_array(10.0 ** rng.integers(-4, 4, 30))
    matrix, x = scale @ random_matrix(rng), field(rng, 30)
    assert_close(fdfd.Solver(matrix, backend=backend).solve(matrix @ x), x, 1e-9)
    tiny = fdfd.Solver(sp.diags_array([1, 1e-30]), backend=backend)
    assert_close(tiny.solve([1, 1e-30]), [1.0, 1.0])


@pytest.mark.parametrize(
    "dense",
    [np.zeros((3, 3)), np.ones((3, 3)), np.arange(9).reshape(3, 3) / 7, np.diag([1, 0, 1j])],
)
def test_a_singular_matrix_raises_even_if_b_is_in_its_range(dense, backend):
    solver = fdfd.Solver(sp.csr_array(dense), backend=backend)
    with pytest.raises(fdfd.SolverError, match="singular"):
        solver.solve(dense @ np.ones(3))
    solver.update(sp.eye_array(3))
    assert_close(solver.solve([1, 2, 3]), [1.0, 2.0, 3.0])
    assert solver.backend == backend


def test_a_hopeless_matrix_raises(backend, rng):
    hilbert = 1 / (np.arange(30)[:, None] + np.arange(30) + 1)
    with pytest.raises(fdfd.SolverError, match="residual"):
        fdfd.Solver(sp.csr_array(hilbert), backend=backend).solve(rng.normal(size=30))


def test_steps_and_their_counters(backend, rng):
    matrix, b = random_matrix(rng, symmetric=True), field(rng, 30, 4)
    solver = fdfd.Solver(matrix, backend=backend)

    def counts():
        return solver.stats.analyses, solver.stats.factorizations, solver.stats.solves

    solver.close()
    solver.analyze()
    assert counts() == (1, 0, 0)
    solver.factorize()
    solver.solve(b)
    solver.solve(b[:, 0])
    assert counts() == (1, 1, 5)
    solver.update(2j * matrix)
    assert_close(2j * matrix @ solver.solve(b), b)
    assert counts() == (1, 2, 9)
    solver.update(other := random_matrix(rng))
    assert_close(other @ solver.solve(b), b)
    assert counts() == (2, 3, 13)
    solver.close()
    solver.close()
    assert_close(other @ pickle.loads(pickle.dumps(solver)).solve(b), b)
    assert_close(other @ solver.solve(b), b)
    assert solver.stats.factorization_seconds > 0
    assert 0 < solver.stats.residual < 1e-10


@pytest.mark.parametrize("close", [True, False])
@pytest.mark.slow
def test_memory_is_released(close, backend):
    matrix, kept, sizes = five_point(150, 5.0 + 1j), [], []
    for _ in range(14):  # the factors take over 10 MB, and the matrix 2 MB
        solver = fdfd.Solver(matrix, backend=backend)
        solver.factorize()
        if close:
            solver.close()
            kept.append(solver)
        del solver
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[3] < 60e6


def test_threads(backend, rng):
    matrix = five_point(60, 1.0 + 1j)
    shared, sources = fdfd.Solver(matrix, backend=backend), field(rng, 24, 3600)

    def work(k):
        if k % 5 == 0:
            shared.close()
        return (shared if k % 2 else fdfd.Solver(matrix, backend=backend)).solve(sources[k])

    with ThreadPoolExecutor(6) as pool:
        assert_close(matrix @ np.array(list(pool.map(work, range(24)))).T, sources.T, 1e-9)


@given(st.integers(1, 70), st.integers(1, 70), st.booleans(), st.booleans())
def test_the_grid_ordering_is_a_permutation(nx, ny, wrap_x, wrap_y):
    assert sorted(dissection((nx, ny), (wrap_x, wrap_y))) == list(range(nx * ny))


EYE = sp.eye_array(2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fdfd.Solver(np.eye(2)), TypeError, "matrix must be a SciPy sparse"),
        (lambda: fdfd.Solver(sp.eye_array(2, 3)), ValueError, "matrix must be square"),
        (lambda: fdfd.Solver(EYE * np.nan), ValueError, r"matrix\[0, 0\] is \(nan"),
        (lambda: fdfd.Solver(sp.csr_array(([1], [7], [0, 1, 1]), (2, 2))), ValueError, "malformed"),
        (lambda: fdfd.Solver(EYE, backend="lu"), ValueError, "backend must be one of"),
        (lambda: fdfd.Solver(EYE, ordering=[0, 0]), ValueError, "ordering must be a permutation"),
        (lambda: fdfd.Solver(EYE).solve([1, 2, 3]), ValueError, "b must have shape"),
        (lambda: fdfd.Solver(EYE).solve([1, np.inf]), ValueError, r"b\[1\] is inf"),
        (lambda: fdfd.Solver(EYE).update(sp.eye_array(3)), ValueError, "matrix must keep"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_rows_that_falsely_claim_to_be_sorted():
    line = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(30, 30))
    matrix = sp.csr_array(sp.kronsum(line, 2 * line))
    matrix.eliminate_zeros()  # no diagonal is stored
    matrix = matrix[:, ::-1][:, ::-1] + 0j
    matrix.indices[:2], matrix.data[:2] = matrix.indices[1::-1].copy(), matrix.data[1::-1].copy()
    matrix.has_canonical_format = True
    stored = canonical(matrix)
    assert all((np.diff(row) > 0).all() for row in np.split(stored.indices, stored.indptr[1:-1]))
    b = matrix @ np.arange(900.0)
    np.testing.assert_allclose(matrix @ fdfd.Solver(matrix).solve(b), b, atol=1e-7)


def test_updates_in_one_pattern_are_still_checked(rng):
    from scipy.sparse import csr_array

    dense = np.array([[4.0, 1, 0], [1, 5, 2], [0, 2, 6]])
    solver, b = fdfd.Solver(csr_array(dense)), rng.random(3)
    for entry, symmetric in ((1.0, True), (1 + 2e-16, True), (3.0, False), (1.0, True)):
        dense[0, 1] = entry
        solver.update(given := csr_array(dense))
        given.data[:] = 0  # the caller's own
        assert solver.symmetric == symmetric
        np.testing.assert_allclose(dense @ solver.solve(b), b)
    dense[1, 2] = np.nan
    with pytest.raises(ValueError, match=r"matrix\[1, 2\] is"):
        solver.update(csr_array(dense))
