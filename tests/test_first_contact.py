"""The mistakes of a first hour each get a message that names the way."""

import pickle
import sys
import warnings

import numba
import numpy as np
import pytest
from support import run_python

import fastmesh as fm
import fdfd
from fastmesh.interop.numba import forward, gradient, workspace

FLAW_NAMES = "splitter_error", "loss_db", "phase_offset"


@pytest.mark.parametrize("kept", FLAW_NAMES)
@pytest.mark.parametrize("dropped", FLAW_NAMES)
def test_hardware_that_is_dropped_in_passing(dropped, kept):
    mesh = fm.clements(3).with_hardware(**{dropped: 0.1})
    with warnings.catch_warnings(record=True, action="always") as caught:
        changed = mesh.with_hardware(**{kept: 0.2})
        assert not getattr(mesh.with_hardware(), dropped).any()
        mesh.with_hardware(**{dropped: 0} | {kept: 0.2})
    assert [name for name in FLAW_NAMES if getattr(changed, name).any()] == [kept]
    assert len(caught) == (dropped != kept)
    assert all(f"{dropped}=mesh.{dropped}" in str(w.message) for w in caught)
    assert all(w.filename == __file__ for w in caught)


def test_the_matrix_product_names_the_call():
    mesh, x = fm.clements(3), np.eye(3)
    for thing in (mesh, fm.Network([mesh]), fm.Linear(x), fm.Ensemble(mesh, loss_db=[0, 1])):
        for left, right in [(thing, x), (x, thing), (thing, thing)]:
            with pytest.raises(TypeError, match=rf"call {type(thing).__name__.lower()}\(x\)"):
                left @ right
    assert (np.array([mesh, None]) == mesh).tolist() == [True, False]


def test_a_tensor_in_a_plain_mesh():
    torch, mesh = pytest.importorskip("torch"), fm.clements(3)
    assert np.array_equal(mesh(torch.eye(3)), mesh(np.eye(3)))
    wanting = torch.ones(9, requires_grad=True)
    for call in (
        lambda: mesh(wanting[:3]),
        lambda: mesh([wanting[:3]]),
        lambda: mesh(torch.ones(3, device="meta")),
        lambda: mesh.with_phases(torch.nn.Parameter(wanting)),
        lambda: fm.Network([mesh])(wanting[:3]),
    ):
        with pytest.raises(TypeError, match=r"is a PyTorch tensor.*fastmesh\.interop\.torch"):
            call()


def test_a_traced_array_in_a_plain_mesh():
    jax, mesh = pytest.importorskip("jax"), fm.clements(3)
    for call in (jax.jit(mesh), jax.grad(lambda x: mesh.with_phases(x.repeat(3)).phases.sum())):
        with pytest.raises(TypeError, match=r"is a JAX array.*fastmesh\.interop\.jax"):
            call(jax.numpy.ones(3))


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("work", 3, "work must come from workspace"),
        ("phases", np.ones(9, complex), "phases must be a real array"),
        ("x", np.ones(3, complex), r"x must be .* for one sample is \(1, n\)"),
        ("delta", np.ones((1, 1, 3), complex), "delta must be"),
        ("y", np.ones((1, 3)), "y must be a writable complex array"),
        ("y", np.broadcast_to(1j, (1, 3)), "y must be a writable"),
        ("gamma", np.ones(3, complex), "gamma must be a writable complex array of shape"),
        ("out", np.ones(9, complex), "out must be a writable contiguous array of floats"),
        ("out", np.ones(18)[::2], "out must be contiguous"),
    ],
)
def test_a_wrong_buffer_in_the_numba_entry_points(name, wrong, message):
    given = dict.fromkeys(["x", "delta", "y", "gamma"], np.ones((1, 3), complex))
    given |= {"work": workspace(fm.clements(3), 1), "phases": np.ones(9), "out": np.ones(9)}
    entry = forward if name in ("work", "x", "y") else gradient
    rest = "y" if entry is forward else "delta out gamma"
    arguments = [(given | {name: wrong})[key] for key in f"work phases x {rest}".split()]
    for call in (entry, numba.njit(lambda *all_of_them: entry(*all_of_them))):
        with pytest.raises(TypeError, match=f"^{message}.*$"):
            call(*arguments)


def test_large_objects_print_as_one_line():
    chip, drawn = fm.SimulatedChip(fm.clements(3), photons=1e6), fdfd.devices.mzi_mesh(1)
    chip.send_forward(np.eye(3))
    assert repr(chip) == "<SimulatedChip clements, n=3, 1e+06 photons, 3 pulses sent>"
    assert repr(drawn) == "<MziMesh n=1, 1 shifters, {}×{} cells>".format(*drawn.eps.shape)
    assert repr(drawn.simulation().mode(drawn.inputs[0])).startswith("<Mode index 2.")


def test_a_drawn_mesh_shows_itself_in_a_notebook():
    figure = fm.plot.draw_mesh(fm.clements(2))
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("flag", ["--sizes", "--batch"])
def test_a_size_of_400_digits(flag, cli, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli("bench", flag, "9" * 400)
    assert "expected a whole number from 1, below" in capsys.readouterr().err
    with pytest.raises(MemoryError, match="over 16 EiB"):
        fm.clements(10**400)


@pytest.mark.parametrize("against", [[], ["--against", sys.executable]])
def test_a_benchmark_beyond_memory_is_refused_at_once(against, cli):
    code, _, errors = cli("bench", "--sizes", 10**7, *against)
    assert code == 1
    assert "timing n=10000000, batch=64 would need" in errors


def test_a_comparison_makes_no_dense_matrix(monkeypatch):
    from fastmesh.timing import passes

    real = np.full
    made = []
    monkeypatch.setattr(np, "full", lambda shape, *rest: made.append(shape) or real(shape, *rest))
    passes.one_pass("forward", 8, 1, "fft", "mzi", "complex128")()
    assert (8, 8) not in made


def test_memory_that_runs_out_unforeseen(cli, monkeypatch):
    monkeypatch.setattr("fastmesh.cli.bench._measure", lambda *_: bytes(2**60))
    code, _, errors = cli("bench")
    assert (code, "error: out of memory" in errors) == (1, True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to these limits")
def test_ulimit_counts_as_a_limit():
    run_python("""
        import psutil, pytest, resource
        from _fastmesh import checks

        for kind, used in [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]:
            before = resource.getrlimit(kind)
            room = getattr(psutil.Process().memory_info(), used) + (100 << 20)
            resource.setrlimit(kind, (room, before[1]))
            checks.memory(80 << 20, "this")
            with pytest.raises(MemoryError, match="but only (9.|100) MiB"):
                checks.memory(120 << 20, "that")
            resource.setrlimit(kind, before)
    """)


@pytest.mark.parametrize(
    ("slowed", "waited", "warning"),
    [(1.1, 0.01, None), (1.6, 0.01, "differ by 60%"), (1.0, 0.5, "waited for a core for 50%")],
)
def test_a_benchmark_on_a_busy_machine(slowed, waited, warning, cli, monkeypatch):
    factors = iter([slowed, 1, slowed, slowed, slowed])

    def measure(*_):
        times = dict.fromkeys(["forward_seconds", "vjp_seconds", "dense_seconds"], next(factors))
        return times | {"probes": [0], "forward": 0, "vjp": 0, "waited": waited, "elapsed": 1}

    monkeypatch.setattr("fastmesh.cli.bench._measure", measure)
    monkeypatch.setattr("fastmesh.cli.console.write_pictures", lambda *_: None)
    code, table, errors = cli("bench", "--sizes", 4)
    assert (code, table.split()[-1]) == (0, f"{slowed - 1:.0%}")
    assert warning in errors if warning else "warning" not in errors
