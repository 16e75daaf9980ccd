"""Lists of unitary blocks, as other libraries give them."""

import interferometer
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from support import assert_close, random_columns

import fastmesh as fm


@pytest.mark.parametrize("cell", ["mzi", "mzi-input", "3-mzi"])
def test_any_blocks(cell, rng):
    blocks = []
    for pair in (pair for column in random_columns(rng, 7, 9) for pair in column):
        blocks += [(pair, unitary_group.rvs(2, random_state=rng)), (rng.integers(7), 1j)]
    blocks += [((0, 6), [[0, 1], [1, 0]]), ((2, 1), np.eye(2))]
    expected = np.eye(7, dtype=complex)
    for ports, matrix in blocks:
        rows = np.atleast_1d(ports)
        expected[rows] = np.dot(matrix, expected[rows])
    assert_close(oracle.matrix(fm.from_blocks(7, blocks, cell=cell)), expected, 1e-12)


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("method", ["square_decomposition", "triangle_decomposition"])
@pytest.mark.parametrize("n", [2, 5, 8])
def test_from_interferometer(n, method, cell, rng):
    theirs = getattr(interferometer, method)(unitary_group.rvs(n, random_state=rng))
    blocks = []
    for splitter in theirs.BS_list:
        cos, sin, turn = np.cos(splitter.theta), np.sin(splitter.theta), np.exp(1j * splitter.phi)
        blocks.append(
            ((splitter.mode1 - 1, splitter.mode2 - 1), [[turn * cos, -sin], [turn * sin, cos]])
        )
    blocks += enumerate(np.exp(1j * np.array(theirs.output_phases)))
    mesh = fm.from_blocks(n, blocks, cell=cell)
    assert mesh.n_mzi == n * (n - 1) // 2
    assert_close(mesh.matrix(), theirs.calculate_transformation(), 1e-12)


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.slow
def test_from_perceval(cell, rng, tmp_path, monkeypatch):
    for name in ("HOME", "XDG_DATA_HOME"):  # importing it writes a folder of settings
        monkeypatch.setenv(name, str(tmp_path))
    pcvl = pytest.importorskip("perceval")

    def cell_at(_):
        first, second = map(float, rng.uniform(0, 6, 2))
        return pcvl.BS.H(first) // (1, pcvl.PS(second)) // pcvl.BS()

    circuit = pcvl.GenericInterferometer(5, cell_at)
    if cell != "symmetric":  # which needs a Clements layout
        circuit = pcvl.Circuit(5).add(0, circuit).add(1, pcvl.PERM([2, 0, 3, 1]))
        circuit.add(0, pcvl.Unitary(pcvl.Matrix(unitary_group.rvs(3, random_state=rng))))
    blocks = [(ports, part.compute_unitary()) for ports, part in circuit]
    assert_close(
        fm.from_blocks(5, blocks, cell=cell).matrix(), np.array(circuit.compute_unitary()), 1e-12
    )


@pytest.mark.parametrize("cell", ["mzi", "mzi-input", "3-mzi"])
@given(st.integers(0, 2**32))
def test_blocks_on_any_number_of_ports(cell, seed):
    rng, blocks, expected = np.random.default_rng(seed), [], np.eye(7, dtype=complex)
    for size in rng.integers(2, 8, 3):
        swaps = np.diag(np.exp(7j * rng.random(size)))[rng.permutation(size)]
        for matrix in (swaps, unitary_group.rvs(size, random_state=rng)):
            blocks.append((ports := rng.permutation(7)[:size], matrix))
            expected[ports] = matrix @ expected[ports]
    assert_close(oracle.matrix(fm.from_blocks(7, blocks, cell=cell)), expected, 1e-12)


def test_a_large_block_takes_only_the_cells_that_it_needs():
    assert fm.from_blocks(6, [(range(6), np.eye(6)[[0, 1, 3, 2, 4, 5]])]).n_mzi == 1
    fourier = np.fft.fft(np.eye(5), norm="ortho")
    with pytest.warns(UserWarning, match=r"blocks\[0\] is taken as the nearest unitary"):
        mesh = fm.from_blocks(5, [(range(5), fourier.round(4))], cell="symmetric")
    assert (mesh.layout, mesh.depth) == ("clements", 5)
    assert_close(mesh.matrix(), fourier, 1e-3)


def test_no_blocks():
    assert_close(fm.from_blocks(2, [(1, -1)]).matrix(), np.diag([1, -1]))
    assert_close(fm.from_blocks(2, []).matrix(), np.eye(2))


@pytest.mark.parametrize(
    ("block", "error", "message"),
    [
        (np.eye(2), TypeError, r"blocks\[1\] must be a pair"),
        (((0, 3), np.eye(2)), ValueError, r"blocks\[1\] must act on.*\[0, 3\]"),
        (((0, 1, 2), np.ones((3, 3))), ValueError, r"blocks\[1\] is not unitary"),
        (((0, 1), 1), ValueError, r"blocks\[1\] must have a 2×2 matrix"),
        (((0, 1), np.ones((2, 2))), ValueError, r"blocks\[1\] is not unitary"),
        ((0, 0.3), ValueError, r"blocks\[1\] is not unitary"),
    ],
)
def test_errors(block, error, message):
    with pytest.raises(error, match=message):
        fm.from_blocks(3, [(0, 1j), block])
