"""Mapped first derivatives go to the stack kernels, and agree with the plain model of each mesh."""

import functools

import numpy as np
import oracle
import pytest
from support import assert_close, field, run_python, scrambled

import fastmesh as fm
from fastmesh.interop._host import Operation
from fastmesh.parallel import threads

CHIPS = 37


@pytest.fixture(autouse=True)
def _no_loop(monkeypatch):
    monkeypatch.setattr(Operation, "_on_chip", lambda *_: pytest.fail("it looped over the chips"))


def problem(rng):
    """A mesh, and the phases, fields, splitter errors and loss of each chip."""
    mesh = fm.clements(5, cell="3-mzi")
    phases = rng.uniform(0, 7, (CHIPS, mesh.phases.size))
    errors = rng.normal(0, 0.1, (CHIPS, *mesh.splitter_error.shape))
    return mesh, (phases, field(rng, CHIPS, 3, 5), errors, rng.random((CHIPS, 5, 5)))


def compare(library, vmap, grad, jvp, propagate, mesh, arrays, varied):
    """The arrays that are not `varied` are the first chip's, for all."""
    axes = tuple(0 if place in varied else None for place in range(4))
    given = [array if axis == 0 else array[0] for array, axis in zip(arrays, axes, strict=True)]

    def results(model):
        def loss(*values):
            return (model(*values) ** 2).real.sum()

        def of_chip(*values):
            slope = jvp(model, values, tuple(0.5 * value for value in values))[1]
            return model(*values), slope, *grad(loss, (0, 1, 2, 3))(*values)

        return vmap(of_chip, axes)(*given)

    ours = results(lambda p, x, e, loss: propagate(mesh, p, x, splitter_error=e, loss_db=loss))
    theirs = results(functools.partial(oracle.plain, library, mesh))
    for found, expected in zip(ours, theirs, strict=True):
        assert_close(np.asarray(found), np.asarray(expected), 1e-10)


@pytest.mark.parametrize("varied", [(0,), (2,), (3,), (0, 1, 2, 3)])
def test_in_torch(varied, rng):
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import propagate

    mesh, arrays = problem(rng)
    tensors = [*map(torch.tensor, arrays)]
    compare(torch, torch.vmap, torch.func.grad, torch.func.jvp, propagate, mesh, tensors, varied)


@pytest.mark.parametrize("varied", [(2,), (0, 1, 2, 3)])
def test_in_jax(varied, rng):
    jax = pytest.importorskip("jax")
    from fastmesh.interop.jax import propagate

    def vmap(function, axes):
        return jax.jit(jax.vmap(function, axes))

    mesh, arrays = problem(rng)
    with jax.enable_x64():
        arrays = [*map(jax.numpy.asarray, arrays)]
        compare(jax.numpy, vmap, jax.grad, jax.jvp, propagate, mesh, arrays, varied)


def test_stacked_modules(rng):
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import MeshModule

    meshes = [scrambled(fm.clements(4), rng, 0.1, 0.5, offsets=True) for _ in range(CHIPS)]
    modules = [*map(MeshModule, meshes)]
    parameters, buffers = torch.func.stack_module_state(modules)
    x = field(rng, 3, 4)
    call = functools.partial(torch.func.functional_call, modules[0], args=torch.tensor(x))
    y = torch.vmap(call)((parameters, buffers))
    y.real.sum().backward()
    assert_close(y.detach().numpy(), [oracle.forward(mesh, x)[0] for mesh in meshes])
    expected = [oracle.gradient(mesh, x, np.ones((3, 4), complex)) for mesh in meshes]
    assert_close(parameters["phases"].grad.numpy(), expected)


def test_a_stack_beyond_memory_is_refused():
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import propagate

    mesh = fm.clements(32)
    phases = torch.zeros(1, 1024).expand(10**5, -1)
    with pytest.raises(MemoryError, match="map fewer"):
        torch.vmap(lambda p: propagate(mesh, p, torch.ones(10**5, 32)))(phases)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_threads_of_pytorch_give_the_same_bits_and_keep_their_mode(count, monkeypatch):
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import propagate

    mesh = fm.clements(8)
    phases = torch.rand(3000, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = fm.Ensemble(mesh, phases=phases.numpy())(np.eye(8))
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "SPINNING_WORK", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        subnormal = torch.full((10**6,), 1e-40)
        torch.set_flush_denormal(True)  # on this thread alone
        try:
            found = torch.vmap(lambda p: propagate(mesh, p, torch.eye(8)))(phases)
        finally:
            torch.set_flush_denormal(False)
        assert (subnormal * 2 > 0).all()
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(found.numpy(), expected)


@pytest.mark.slow
def test_a_forked_child_does_not_wait_for_the_parents_openmp_threads():
    pytest.importorskip("torch")
    code = """
        import os, signal, numpy as np, torch
        torch.set_num_threads(2)
        torch.ones(10**6).sin()
        phases, eye = torch.from_numpy(np.ones((400, 64))), torch.eye(8, dtype=torch.complex128)
        if hasattr(os, "fork") and os.fork():
            raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
        signal.alarm(300)
        import fastmesh as fm
        from fastmesh.interop.torch import propagate
        mesh = fm.clements(8)
        print(len(torch.vmap(lambda p: propagate(mesh, p, eye))(phases)))
    """
    assert run_python(code, FASTMESH_NUM_THREADS="2").split() == ["400"]
