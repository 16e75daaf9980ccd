"""Every layout with every cell."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import architecture, assert_close, check, field, random_columns, scrambled

import fastmesh as fm

CELLS = pytest.mark.parametrize("cell", oracle.CELLS)
LAYOUTS = pytest.mark.parametrize("layout", ["clements", "reck", "butterfly", "fft", "random"])


def check_monitors(mesh, x, tolerance=1e-11):
    chip = fm.SimulatedChip(mesh)
    for send, model in ((chip.send_forward, oracle.forward), (chip.send_backward, oracle.backward)):
        send(x)
        assert_close(chip.read_powers(), np.sum(abs(model(mesh, x)[1]) ** 2, axis=0), tolerance)


@CELLS
@LAYOUTS
@pytest.mark.parametrize(
    ("n", "batch", "loss_db", "dtype"),
    [
        (1, 9, 1, np.complex128),
        (4, 30, 0, np.complex128),
        (32, 3, 9, np.complex128),
        pytest.param(32, 60, 3, np.complex128, marks=pytest.mark.slow),
        (16, 70, 0, np.complex64),
        pytest.param(64, 20, 0.5, np.complex64, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("method")
def test_against_the_dense_model(layout, cell, n, batch, loss_db, dtype, rng):
    mesh = scrambled(architecture(layout, n, cell, rng, dtype=dtype), rng, 0.1, loss_db)
    x, delta = field(rng, 2, batch, n)
    tolerance = 1e-11 if dtype is np.complex128 else 2e-5
    check(mesh, x, delta, tolerance)
    check_monitors(mesh, x, tolerance)


@given(
    st.integers(1, 45),
    st.integers(0, 70),
    st.sampled_from([1, 5, 40, 150]),
    st.sampled_from([*oracle.CELLS]),
    st.sampled_from([0, 1, 15]),
)
@pytest.mark.usefixtures("method")
@pytest.mark.slow
def test_random_layouts(n, depth, batch, cell, loss_db):
    rng = np.random.default_rng([n, depth, batch])
    columns = random_columns(rng, n, depth)
    mesh = fm.from_columns(n, columns, cell=cell)
    assert [pairs.tolist() for pairs in mesh.columns] == columns
    mesh = scrambled(mesh, rng, 0.1, loss_db)
    check(mesh, field(rng, batch, n), field(rng, batch, n))
    check_monitors(mesh, field(rng, batch, n))


@given(st.integers(20, 70), st.integers(0, 99))
@pytest.mark.usefixtures("method")
@pytest.mark.slow
def test_runs_of_neighbours_that_start_anywhere(n, seed):
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(0, n, (40, 2)))
    mesh = fm.from_columns(n, [[(p, p + 1) for p in range(a, b, 2)] for a, b in ends], seed=rng)
    check(mesh, field(rng, 30, n), field(rng, 30, n))


def test_the_cells_have_their_documented_matrices():
    theta, phi, errors = 0.7, 1.1, [0.1, -0.2, 0.3]
    first, second, third = map(oracle.coupler, errors)
    inner, outer = np.diag([np.exp(1j * theta), 1]), np.diag([np.exp(1j * phi), 1])
    for cell, block in {
        "mzi-input": second @ inner @ first @ outer,
        "3-mzi": third @ outer @ second @ inner @ first,
        "symmetric": second @ np.diag(np.exp([1j * theta, 1j * phi])) @ first,
    }.items():
        mesh = fm.from_columns(2, [[(0, 1)]], cell=cell)
        mesh = mesh.with_phases([0, 0, theta, phi, 0, 0][: mesh.phases.size])
        assert_close(mesh.with_hardware(errors[: 2 + (cell == "3-mzi")]).matrix(), block, 1e-15)


@CELLS
@LAYOUTS
@pytest.mark.parametrize("method", ["trim", "lock-in"])
def test_gradients_can_be_measured(layout, cell, method, rng):
    mesh = scrambled(architecture(layout, 8, cell, rng), rng, 0.1)
    mesh = mesh.with_hardware(mesh.splitter_error, rng.random((mesh.depth, 1)))
    x, delta = field(rng, 2, 5, 8)
    layer = fm.OnChip(fm.SimulatedChip(mesh), mesh.phases, method=method)
    assert_close(layer.gradient(x, delta), oracle.gradient(mesh, x, delta), 1e-9)


@CELLS
def test_a_network_learns_a_matrix(cell, rng):
    layout = "clements" if cell == "symmetric" else "butterfly"
    target, optimizer = fm.clements(4, seed=rng).matrix(), fm.Adam(lambda s: 0.1 * (1 - s / 800))
    start = architecture(layout, 4, cell, rng)
    result = fm.fit(start, np.eye(4), target.T, optimizer=optimizer, epochs=800, gradient="trim")
    assert result.history["loss"][-1] < result.history["loss"][0] / 100


def test_crosstalk_reaches_the_neighbours_across_the_chip():
    mesh = fm.from_columns(6, [[(4, 5), (0, 3), (1, 2)]]).with_phases(np.eye(12)[7])
    chip, felt = fm.SimulatedChip(mesh, crosstalk=0.1), np.eye(12)[7]
    felt[[8, 10]] = 0.1  # θ of the MZI on port 1, and its own φ
    chip.send_forward(np.eye(6))
    assert_close(chip.read_ports().T, mesh.with_phases(felt).matrix())


@CELLS
@LAYOUTS
@pytest.mark.parametrize("n", [1, 2, 8])
def test_saving_pickling_and_the_table(layout, cell, n, rng, tmp_path):
    mesh = scrambled(architecture(layout, n, cell, rng), rng, 0.1, 1)
    fm.save(tmp_path / "mesh", mesh)
    for duplicate in (fm.load(tmp_path / "mesh"), pickle.loads(pickle.dumps(mesh))):
        assert repr(duplicate) == repr(mesh)
        assert np.array_equal(duplicate.matrix(), mesh.matrix())

    table = mesh.settings()
    assert np.array_equal(table["theta"][: mesh.n_mzi], mesh.phases[n : n + mesh.n_mzi])
    assert np.array_equal(fm.from_settings(table).phases, mesh.phases)
    pd.DataFrame(rng.permutation(table)).to_csv(tmp_path / "table.csv")
    assert_close(
        fm.from_settings(pd.read_csv(tmp_path / "table.csv")).matrix(),
        mesh.with_hardware().matrix(),
    )


def test_the_table_names_each_mzi():
    row = fm.butterfly(4).with_phases(np.arange(12)).settings()[3]
    assert row.tolist() == ("mzi", 1, 1, 3, 7.0, 11.0)


def changed(field, row, value):
    table = fm.clements(3, seed=0).settings()
    table[field][row] = value
    return lambda: fm.from_settings(table)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fm.from_columns(4, [[], [(0, 4)]]), ValueError, "column 1: port 4 does not exist"),
        (lambda: fm.from_columns(4, [[(0, -1)]]), ValueError, "column 0: port -1 does not exist"),
        (
            lambda: fm.from_columns(4, [[(0, 2), (2, 3)]]),
            ValueError,
            "column 0: port 2 is used twice",
        ),
        (lambda: fm.from_columns(4, [[(1, 1)]]), ValueError, "column 0: port 1 is used twice"),
        (lambda: fm.from_columns(4, [[(0, 1.5)]]), TypeError, r"column 0: the port 1\.5"),
        (lambda: fm.from_columns(4, [(0, 1)]), ValueError, "column 0: 0 is not a pair"),
        (lambda: fm.from_columns(4, [[(0, 1, 2)]]), ValueError, "column 0: .* is not a pair"),
        (lambda: fm.from_columns(4, [3]), TypeError, "column 0 must be a list"),
        (lambda: fm.from_columns(4, None), TypeError, "columns must be a list"),
        (lambda: fm.from_columns(10**12, []), MemoryError, "would need"),
        (lambda: fm.butterfly(12), ValueError, "power of two.*12"),
        (lambda: fm.butterfly(2**40, universal=True), MemoryError, "would need"),
        (lambda: fm.reck(3, cell="4-mzi"), ValueError, "cell must be one of"),
        (lambda: fm.reck(3, cell="3-mzi").with_hardware([0, 0]), ValueError, r"\(n_mzi, 3\)"),
        (lambda: fm.reck(2).jvp([1, 0], [1]), ValueError, "phase_tangent must have shape"),
        (lambda: fm.reck(2).jvp([1, 0], [1] * 4, [[1, 0]]), ValueError, "x_tangent must have"),
        (lambda: fm.from_settings({"theta": [1]}), ValueError, "no column 'element'"),
        (lambda: fm.from_settings(fm.reck(3).settings()[:3]), ValueError, "no 'shifter' rows"),
        (changed("element", 0, "3-mzi"), ValueError, "one cell for all"),
        (changed("theta", 1, np.nan), ValueError, r"theta\[1\] is nan"),
        (changed("upper", 3, 1), ValueError, "row 4: .*column -1, port 1"),
        (changed("column", 1, 0), ValueError, "column 0: port 1 is used twice"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
