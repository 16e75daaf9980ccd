import copy
import io

import numpy as np
import oracle
import pytest
from support import assert_close, field, random_columns, run_python, scrambled, small_device

import fastmesh as fm

torch = pytest.importorskip("torch")

from fastmesh.interop.torch import MeshModule, propagate  # noqa: E402
from fdfd.interop.torch import s_matrix  # noqa: E402


@pytest.mark.parametrize("wanted", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("real_x", [False, True])
def test_gradcheck(wanted, real_x, rng):
    mesh, x = scrambled(fm.clements(4), rng, 0.1, 1), field(rng, 2, 3, 4)
    values = mesh.phases, x.real if real_x else x
    tensors = [torch.tensor(v, requires_grad=w) for v, w in zip(values, wanted, strict=True)]
    assert torch.autograd.gradcheck(lambda *t: propagate(mesh, *t), tensors)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-11), (np.complex64, 1e-4)])
def test_module_against_the_dense_model(dtype, tolerance, rng):
    mesh = scrambled(fm.clements(24, dtype=dtype), rng, 0.1, 1)
    x, delta = field(rng, 2, 30, 24).astype(dtype)
    module, tensor = MeshModule(mesh), torch.tensor(x.T.conj(), requires_grad=True)
    y = module(tensor.mH)  # strided, and lazily conjugated
    (y * torch.tensor(delta)).real.sum().backward()
    assert y.detach().numpy().dtype == dtype
    assert_close(y.detach().numpy(), oracle.forward(mesh, x)[0], tolerance)
    assert_close(module.phases.grad.numpy(), oracle.gradient(mesh, x, delta), tolerance)
    assert_close(tensor.grad.numpy(force=True).T, oracle.backward(mesh, delta)[0], tolerance)


def test_without_a_graph_contiguous_tensors_reach_the_kernels_uncopied(monkeypatch):
    from fastmesh.engine.propagator import Propagator

    mesh, seen = fm.clements(20), []

    def spying(original):
        def spy(self, x):
            seen.extend([self.circuit.phases.ctypes.data, x.ctypes.data])
            return original(self, x)

        return spy

    monkeypatch.setattr(Propagator, "forward", spying(Propagator.forward))
    phases, x = (
        torch.tensor(mesh.phases, requires_grad=True),
        torch.ones(30, 20, dtype=torch.cdouble),
    )
    propagate(mesh, phases.detach(), x)
    assert seen == [phases.data_ptr(), x.data_ptr()]


@pytest.mark.parametrize("way", ["plain", "again", "checkpoint", "copied", "graph"])
def test_the_eager_way_back_agrees_with_the_mesh(way, rng):
    from torch.utils.checkpoint import checkpoint

    mesh, (x, delta) = scrambled(fm.clements(6), rng, 0.1, 1, True), field(rng, 2, 4, 6)
    inputs = [torch.tensor(values, requires_grad=True) for values in (mesh.phases, x)]
    grad, own = torch.tensor(delta).conj(), inputs[1] * 1
    if way == "checkpoint":
        y = checkpoint(propagate, mesh, inputs[0], own, use_reentrant=False)
    else:
        pack = torch.clone if way == "copied" else torch.detach
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            y = propagate(mesh, inputs[0], own)
        own.detach().zero_()
    y *= 1
    if way == "again":
        torch.autograd.grad(y, inputs, grad * 3, retain_graph=True)
    found = torch.autograd.grad(y, inputs, grad, create_graph=way == "graph")
    for actual, expected in zip(found, mesh.vjp(x)[1](delta), strict=True):
        assert_close(actual.detach().numpy(), expected.conj())


def test_state_dict_and_deepcopy(rng):
    module, x = MeshModule(scrambled(fm.clements(5), rng, 0.1, 1)), torch.eye(5)
    duplicate, fresh, stream = copy.deepcopy(module), MeshModule(fm.clements(5)), io.BytesIO()
    torch.save(module.state_dict(), stream)
    stream.seek(0)
    fresh.load_state_dict(torch.load(stream, weights_only=True))
    expected = module.to_mesh().matrix().T
    with torch.no_grad():
        module.phases.zero_()
        assert_close(duplicate(x).numpy(), expected)
        assert_close(fresh(x).numpy(), expected)
    with pytest.raises(ValueError, match="n=5, depth=7"):
        fresh.load_state_dict(MeshModule(fm.reck(5)).state_dict())


def test_errors():
    mesh, phases = fm.clements(2), torch.zeros(4)
    with pytest.raises(ValueError, match=r"x is on meta.*CPU"):  # any device but the CPU
        propagate(mesh, phases, torch.zeros(2, device="meta"))
    with pytest.raises(TypeError, match=r"phases must be a torch\.Tensor"):
        propagate(mesh, mesh.phases, torch.zeros(2))
    with pytest.raises(ValueError, match="phases must be finite"):
        propagate(mesh, phases / 0, torch.zeros(2))
    sim, ports = small_device()
    with pytest.raises(ValueError, match=r"eps is on meta.*CPU"):
        s_matrix(sim, torch.zeros(sim.eps.shape, device="meta"), ports)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_s_matrix_gradcheck_and_no_solve_on_the_way_back(dtype):
    sim, ports = small_device()
    base, patch = torch.tensor(sim.eps), torch.ones(2, 2, dtype=dtype, requires_grad=True)

    def scatter(patch):
        return s_matrix(sim, base + torch.nn.functional.pad(patch, (27, 27, 17, 17)), ports)

    assert torch.autograd.gradcheck(scatter, [patch], atol=1e-8, rtol=1e-5, nondet_tol=1e-12)
    s, before = scatter(2 * patch), sim.stats
    s.abs().sum().backward()
    assert sim.stats == before


@pytest.mark.parametrize("order", ["torch, fastmesh, fdfd", "fdfd, fastmesh"])
@pytest.mark.slow
def test_import_order_does_not_matter(order):
    run_python(f"""
        import {order}
        import numpy as np
        from support import small_device

        def work():
            sim, ports = small_device()
            mesh = fastmesh.clements(128, seed=0)
            return sim.s_matrix(ports).sum() + mesh.gradient(*np.ones((2, 64, 128))).sum()

        first = work()
        import torch
        assert (torch.ones(500, 500) @ torch.ones(500, 500))[0, 0] == 500
        assert abs(work() - first) < 1e-9
    """)


@pytest.mark.parametrize("cell", oracle.CELLS)
def test_other_architectures_and_their_states(cell, rng):
    columns = random_columns(rng, 5, 6)
    mesh = scrambled(fm.from_columns(5, columns, cell=cell), rng, 0.1, 1)
    module, x = MeshModule(fm.from_columns(5, columns, cell=cell)), field(rng, 3, 5)
    module.load_state_dict(state := MeshModule(mesh).state_dict())
    (module(torch.tensor(x)) * torch.tensor(x)).real.sum().backward()
    assert_close(module.phases.grad.numpy(), oracle.gradient(mesh, x, x))
    with pytest.raises(ValueError, match="another layout or cell"):
        MeshModule(fm.from_columns(5, columns[::-1], cell=cell)).load_state_dict(state)
