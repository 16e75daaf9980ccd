"""Phase offsets act on every way through a mesh, and stay with its hardware."""

import copy
import pickle

import numpy as np
import oracle
import pytest
from support import architecture, assert_close, check, check_step, field, scrambled

import fastmesh as fm


@pytest.fixture
def mesh(rng):
    return scrambled(fm.clements(5), rng, 0.1, 0.5, offsets=True)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("cell", oracle.CELLS)
def test_every_operation(cell, rng):
    mesh = scrambled(architecture("random", 6, cell, rng), rng, 0.1, 1, offsets=True)
    check(mesh, *field(rng, 2, 9, 6))


def test_huge_phases_and_offsets(mesh, rng):
    far = mesh.with_phases(1e9 * mesh.phases).with_hardware(0, 0, 1e8 * mesh.phase_offset)
    x, delta = field(rng, 2, 3, 5)
    check(far, x, delta)
    assert_close(fm.Ensemble(far, loss_db=[0])(x)[0], far(x))


@pytest.mark.parametrize("gradient", ["adjoint", "trim"])
def test_compiled_training(gradient, mesh, rng):
    even = mesh.with_hardware(mesh.splitter_error, 0.1, mesh.phase_offset)
    network = fm.Network([fm.reck(5), fm.Square(), even])
    check_step(network, *field(rng, 2, 20, 5), fm.MeanSquaredError(), 1e-9, gradient=gradient)


@pytest.mark.parametrize("n", [4, 260])
@pytest.mark.parametrize("name", ["phases", "phase_offset", "loss_db"])
def test_ensembles(name, n, rng):
    mesh = scrambled(fm.clements(n, 3), rng, offsets=True)
    chips = fm.Ensemble(mesh, **{name: rng.random((2, *getattr(mesh, name).shape))})
    x, delta = field(rng, 3, n), field(rng, 2, 3, n)
    assert np.array_equal(chips[1].phase_offset, chips.phase_offset[1])
    assert chips.phase_offset.all()
    assert_close(chips.matrix()[1], oracle.matrix(chips[1]))
    assert_close(chips.vjp(x)[1](delta)[0][1], oracle.gradient(chips[1], x, delta[1]))


def test_they_are_kept(mesh, tmp_path):
    fm.save(tmp_path / "mesh", mesh)
    copies = fm.load(tmp_path / "mesh"), pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh)
    for other in (*copies, mesh.with_phases(mesh.phases)):
        assert np.array_equal(other.matrix(), mesh.matrix())
    assert_close(fm.monte_carlo(mesh, lambda chip: chip.matrix(), 2)[1], mesh.matrix())
    with pytest.warns(UserWarning, match="loses its loss_db and phase_offset"):
        assert not mesh.with_hardware(0.1).phase_offset.any()
    assert repr(mesh).endswith("offsets>")


def test_correct_undoes_them(rng):
    design = fm.clements(6, seed=rng)
    chip = design.with_hardware(1e-3, phase_offset=rng.uniform(0, 7, 36))
    assert_close(fm.correct(chip).matrix(), design.matrix(), 1e-9)
    chips = fm.Ensemble(design, phase_offset=[1, 2])
    assert_close(fm.correct(chips).matrix(), [design.matrix()] * 2, 1e-9)


def test_torch_to_second_order_and_its_state(mesh, rng):
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import MeshModule, propagate

    function = oracle.through_every_input(torch, mesh, ["loss_db"], rng)
    ways = propagate, lambda *a, **k: oracle.plain(torch, *a, **k)
    ours, plain = (
        torch.func.hessian(lambda t, way=way: function(way, t))(torch.zeros(3, dtype=torch.double))
        for way in ways
    )
    assert_close(ours.numpy(), plain.numpy(), 1e-9)
    module = MeshModule(fm.clements(5))
    for source in (mesh, mesh.with_hardware(0.1), mesh.with_hardware()):
        module.load_state_dict(MeshModule(source).state_dict())
        assert_close(module.to_mesh().matrix(), source.matrix())


def test_the_simulated_chip_draws_its_own(mesh):
    def matrix(**flaws):
        chip = fm.SimulatedChip(mesh, seed=0, **flaws)
        chip.send_forward(np.eye(5))
        return chip.read_ports().T

    assert_close(matrix(), mesh.matrix())
    assert_close(matrix(uneven_loss_db=1e-12, random_offset=1e-12), mesh.matrix(), 1e-10)
    assert abs(matrix(random_offset=2 * np.pi) - mesh.matrix()).max() > 0.3


@pytest.mark.parametrize("bad", [np.nan, np.ones(3), 1j])
def test_bad_offsets(bad, mesh):
    with pytest.raises((ValueError, TypeError), match="phase_offset must"):
        mesh.with_hardware(phase_offset=bad)
