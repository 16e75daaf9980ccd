"""The reduced full-wave device against fresh solves of the whole grid."""

import json
import pickle

import numpy as np
import pytest
from support import assert_close, field

import fastmesh as fm
import fdfd
from fdfd import devices


@pytest.fixture(scope="module")
def device():
    return devices.mzi_mesh(2, dl=0.05, pitch=1.5, bend=3.0)


@pytest.fixture(scope="module")
def mesh(device):
    return devices.TunableMesh(device)


def settings(mesh, rng):
    """Random phases, and corners of the tuning range."""
    corners = (np.pi - 1e-4) * np.array([[1, -1, 1, -1], [-1, -1, 1, 1], [1, 1, -1, 1]])
    return [*rng.uniform(-7, 7, (4, 4)), *(corners - mesh._offsets)]


def test_matrix_and_gradient_match_a_fresh_full_solve(device, mesh, rng):
    x, delta = field(rng, 2, 5, 2)
    weights = np.zeros((4, 4), complex)
    weights[2:, :2] = delta.T @ x
    for phases in settings(mesh, rng):
        tuned = mesh.with_phases(phases)
        sim = fdfd.Simulation(tuned.permittivity(), dl=0.05)
        s, pullback = sim.s_matrix_vjp([*device.inputs, *device.outputs])
        by_cell = pullback(weights)
        moves = [
            [mesh.with_phases(phases + h * d).permittivity() for h in (1e-5, -1e-5)]
            for d in np.eye(4)
        ]
        y, pull = tuned.vjp(x)
        assert_close(y, x @ s[2:, :2].T, 1e-6)
        assert_close(pull(delta)[1], delta @ s[2:, :2], 1e-6)
        assert_close(pull(delta)[0], [np.sum(by_cell * (a - b)) / 2e-5 for a, b in moves], 1e-6)


def test_it_is_near_the_matrix_model_over_the_whole_range(mesh, rng):
    for phases in settings(mesh, rng):
        model = fm.clements(2).with_phases(phases)
        assert abs(mesh.with_phases(phases).matrix() - model.matrix()).max() < 0.03


def test_a_batch_costs_one_small_solve_and_no_large_one(mesh, rng, monkeypatch):
    calls, solve = [], np.linalg.solve
    monkeypatch.setattr(np.linalg, "solve", lambda a, b: calls.append(b.shape) or solve(a, b))
    monkeypatch.delattr(fdfd.Solver, "solve")
    x = field(rng, 1000, 2)
    mesh.with_phases(rng.random(4)).vjp(x)[1](x)
    assert calls == [(mesh.unknowns, 4)]


def test_it_is_a_layer_and_a_chip(mesh, rng):
    calibrated, (x, delta) = pickle.loads(pickle.dumps(mesh)), field(rng, 2, 8, 2)
    chip = calibrated.make_chip()
    assert isinstance(calibrated, fm.Layer)
    assert isinstance(chip, fm.Chip)
    chip.send_forward([[1, 0]])
    assert chip.read_powers() == pytest.approx([1, 0, 0.5, 0], abs=0.03)
    assert_close(fm.OnChip(chip, mesh.phases).gradient(x, delta), mesh.gradient(x, delta), 0.1)


@pytest.mark.parametrize("gradient", ["adjoint", "trim"])
@pytest.mark.slow
def test_fit_trains_it(mesh, gradient, monkeypatch):
    if gradient == "trim":
        monkeypatch.delattr(devices.TunableMesh, "gradient")
    target = fm.clements(2, seed=0)(np.eye(2))
    result = fm.fit(mesh, np.eye(2), target, optimizer=fm.Adam(0.1), epochs=600, gradient=gradient)
    assert abs(result.network(np.eye(2)) - target).max() < 0.03


def test_errors(device, mesh):
    with pytest.raises(ValueError, match=r"phases must have shape \(4,\)"):
        mesh.with_phases([0])
    with pytest.raises(TypeError, match="phases must be real"):
        mesh.with_phases([1j] * 4)
    with pytest.raises(ValueError, match="x must have shape"):
        mesh([1, 0, 0])
    with pytest.raises(ValueError, match="tolerance must be"):
        devices.TunableMesh(device, tolerance=0)
    with pytest.raises(ValueError, match="too short to reach 2π"):
        devices.TunableMesh(devices.mzi_mesh(1, shifter=0.5))


@pytest.mark.slow
def test_xor_on_a_coarse_grid(cli, tmp_path):
    code, out, _ = cli("fullwave", "--coarse", "--starts", 4, "--json")
    report = json.loads(out)
    assert code == 0
    assert report["largest_miss"] < 0.15
    assert report["reduction_error"] < 1e-3
    assert report["model_matrix_difference"] < 0.1
    assert (tmp_path / "fastmesh-output/fullwave-xor.png").exists()


@pytest.mark.slow
def test_a_twin_programs_it(device, mesh, rng):
    chip, design = mesh.make_chip(), fm.clements(2)
    calibrated, hadamard = fm.calibrate(chip, design), np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    for phases in rng.uniform(0, 2 * np.pi, (5, 4)):
        w = mesh.with_phases(phases).matrix()
        errors = [np.linalg.norm(m.with_phases(phases).matrix() - w) for m in (calibrated, design)]
        assert errors[0] < 0.75 * errors[1]  # the rest is loss that changes with the phases
    tuned = mesh.with_phases(fm.program(calibrated, hadamard).phases)
    w = tuned.simulation().s_matrix([*device.inputs, *device.outputs])[2:, :2]
    assert_close(w * np.sqrt(2) / np.linalg.norm(w), hadamard, 0.01)
