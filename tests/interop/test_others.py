"""Numba, SciPy and neuroptica."""

import neuroptica as neu
import numba
import numpy as np
import oracle
import pytest
from scipy.optimize import check_grad, minimize
from support import architecture, assert_close, field, scrambled

import fastmesh as fm
from fastmesh.interop.neuroptica import convert
from fastmesh.interop.numba import forward, gradient, workspace
from fastmesh.interop.scipy import linear_operator, objective


@numba.njit
def both(work, phases, x, delta, y, out, gamma):
    for _ in range(2):  # a workspace can be used again
        forward(work, phases, x, y)
        gradient(work, phases, x, delta, out, gamma)


@pytest.mark.parametrize("batch", [0, 1, 7, 150])
@pytest.mark.parametrize("loss_db", [0, 12])
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.complex128, 1e-11), (np.complex64, 1e-4)],
)
@pytest.mark.parametrize("cell", [None, "mzi-input", "symmetric"])
@pytest.mark.slow
def test_from_compiled_code(cell, batch, loss_db, dtype, tolerance, rng):
    mesh = (
        architecture("random", 13, cell, rng, dtype=dtype)
        if cell
        else fm.clements(13, 40, dtype=dtype)
    )
    mesh = scrambled(mesh, rng, 0.1, loss_db, offsets=cell == "symmetric")
    phases = rng.normal(0, 10 if mesh.phase_offset.any() else 1e5, mesh.phases.size)
    x, delta, y, gamma = field(rng, 4, batch, 13).astype(dtype)
    both(workspace(mesh, batch), phases, x, delta, y, out := np.ones(phases.size), gamma)
    mesh = mesh.with_phases(phases)
    assert_close(y, oracle.forward(mesh, x)[0], tolerance)
    assert_close(gamma, oracle.backward(mesh, delta)[0], tolerance)
    assert_close(out, oracle.gradient(mesh, x, delta), tolerance)


@pytest.mark.slow
def test_a_workspace_takes_no_sines_from_a_used_mesh(rng):
    mesh, x = fm.clements(5, seed=0), field(rng, 2, 5)
    for _ in range(5):
        mesh(x)
    forward(workspace(mesh, 2), phases := rng.random(25), x, y := np.empty_like(x))
    assert_close(y, mesh.with_phases(phases)(x))


@pytest.mark.parametrize("wrong", range(6))
@pytest.mark.slow
def test_compiled_code_checks_every_buffer(wrong):
    x, y = np.ones((2, 2, 3), complex)
    arguments = [np.zeros(9), x, x, y, np.zeros(9), y]
    arguments[wrong] = arguments[wrong][1:]
    with pytest.raises(ValueError, match="shape"):
        both(workspace(fm.clements(3), 2), *arguments)
    with pytest.raises(ValueError, match="phases must be finite"):
        forward(workspace(fm.clements(3), 2), np.full(9, np.nan), x, y)


@pytest.mark.parametrize(("layout", "cell"), [("clements", "mzi"), ("random", "3-mzi")])
def test_linear_operator(layout, cell, rng):
    mesh, columns = scrambled(architecture(layout, 6, cell, rng), rng, 0.1, 1), field(rng, 6, 4)
    operator, w = linear_operator(mesh), oracle.matrix(mesh)
    for x in (columns, columns[:, 0], columns[:, :1]):
        assert_close(operator @ x, w @ x)
        assert_close(operator.H @ x, w.conj().T @ x)
        assert_close(operator.T @ x, w.T @ x)


def test_objective_drives_minimize():
    start, target = fm.clements(3, seed=0), fm.clements(3, seed=1)
    function = objective(start, np.eye(3), target(np.eye(3)))
    assert check_grad(lambda p: function(p)[0], lambda p: function(p)[1], start.phases) < 1e-6
    assert minimize(function, start.phases, jac=True).fun < 1e-8


@pytest.fixture
def _seeded():
    np.random.seed(0)  # noqa: NPY002 (neuroptica draws from the global generator)


@pytest.mark.usefixtures("_seeded")
@pytest.mark.parametrize("n", [2, 5, 6])
def test_neuroptica_models_give_the_same_outputs(n, rng):
    model = neu.Sequential(
        [
            neu.ClementsLayer(n),
            neu.Activation(neu.ElectroOpticActivation(n, alpha=0.2, g=0.9, phi_b=1.0)),
            neu.ReckLayer(n),
            neu.Activation(neu.SPMActivation(n, 0.3)),
            neu.ClementsLayer(n, M=3, include_phase_shifter_layer=False),
            neu.Activation(neu.modReLU(n, cutoff=0.2)),
            neu.StaticMatrix(field(rng, n + 1, n)),
            neu.Activation(neu.Abs(n + 1)),
            neu.ClementsLayer(n + 1),
            neu.Activation(neu.AbsSquared(n + 1)),
            neu.DropMask(n + 1, keep_ports=[2, 0]),
        ]
    )
    x = field(rng, 20, n)
    expected = x.T
    for layer in model.layers:  # neuroptica's own Sequential cannot run a ReckLayer
        expected = layer.forward_pass(expected)
    assert_close(convert(model)(x), expected.T, 1e-12)


@pytest.mark.usefixtures("_seeded")
def test_a_trained_neuroptica_model(rng):
    model = neu.Sequential([neu.ClementsLayer(4), neu.Activation(neu.AbsSquared(4))])
    x = field(rng, 4, 16)
    neu.InSituAdam(model, neu.MeanSquaredError).fit(x, abs(x[::-1]), 3, 8, show_progress=False)
    assert_close(convert(model)(x.T), model.forward_pass(x).T, 1e-12)


def test_every_layer_that_cannot_be_converted_is_named():
    class Abs(neu.Abs):
        pass

    odd = neu.ClementsLayer(4)
    odd.mesh.layers[1].mzis.pop()
    layers = [odd, *map(neu.Activation, [neu.Abs(4), neu.Sigmoid(4), neu.SoftMax(4), Abs(4)])]
    with pytest.raises(ValueError, match=r"0, Clem.*rearranged.*2, Sigmoid.*3, SoftMax.*4, .*Abs"):
        convert(neu.Sequential(layers))
