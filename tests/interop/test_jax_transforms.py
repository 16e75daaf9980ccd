"""Our primitive under JAX's transforms, against the same mesh in plain JAX."""

import functools
import gc
import os
import weakref

import numpy as np
import oracle
import pytest
from support import architecture, assert_close, field, run_python, scrambled, small_device

import fastmesh as fm

jax = pytest.importorskip("jax")

from _fastmesh.xla import lowering  # noqa: E402
from fastmesh.interop.jax import propagate  # noqa: E402
from fastmesh.mesh import hardware_of  # noqa: E402
from fdfd.interop.jax import s_matrix  # noqa: E402

jnp, plain = jax.numpy, functools.partial(oracle.plain, jax.numpy)


@pytest.fixture(autouse=True)
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def assert_trees_close(actual, expected, tolerance=1e-9):
    for pair in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert_close(*map(np.asarray, pair), tolerance)


def slope_squared(f):
    return lambda t: (jax.grad(f)(t) ** 2).sum()


def along(f):
    return lambda t: jax.jvp(f, [t], [jnp.cos(t)])[1]


TRANSFORMS = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "reverse over forward": lambda f: jax.grad(along(f)),
    "forward twice": lambda f: along(along(f)),
    "third": lambda f: along(jax.grad(slope_squared(f))),
    "vmap of grad": lambda f: lambda t: jax.vmap(jax.grad(f))(jnp.stack([t, 2 * t])),
    "grad of vmap": lambda f: jax.grad(lambda t: jax.vmap(f)(jnp.stack([t, 2 * t])).prod()),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
}


@pytest.mark.parametrize(
    "flaws", [(), pytest.param(("splitter_error", "loss_db"), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name, flaws, rng):
    mesh = scrambled(fm.clements(3, 2), rng, 0.1, 1)
    function = oracle.through_every_input(jnp, mesh, flaws, rng)
    ours, theirs = (TRANSFORMS[name](functools.partial(function, f)) for f in (propagate, plain))
    point = jnp.asarray(rng.normal(size=3))
    expected = theirs(point)
    assert_trees_close(ours(point), expected)
    assert_trees_close(jax.jit(ours)(point), expected)


@pytest.mark.parametrize("flaws", [("splitter_error",), ("loss_db",)])
@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.slow
def test_hessian_products_on_any_architecture(cell, flaws, rng):
    mesh = scrambled(architecture("random", 5, cell, rng), rng, 0.1, 1)
    function = oracle.through_every_input(jnp, mesh, flaws, rng)
    ours, theirs = (along(jax.grad(functools.partial(function, f))) for f in (propagate, plain))
    point = jnp.asarray(rng.normal(size=3))
    assert_trees_close(jax.jit(ours)(point), theirs(point))


@pytest.mark.parametrize(
    ("n", "batch", "loss_db"),
    [(4, 300, 0), (16, 64, 0.1), (9, 3, 30), (130, 40, 0), (130, 700, 0.01)],
)
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_every_way_back_from_the_output(n, batch, loss_db, dtype, rng):
    mesh = scrambled(fm.clements(n, dtype=dtype), rng, 0.1, loss_db)
    x, delta = field(rng, 2, batch, n).astype(dtype)

    @jax.jit
    def both(phases, x, delta):
        y, pullback = jax.vjp(functools.partial(propagate, mesh), phases, x)
        return y, pullback(delta)

    y, pullback = mesh.vjp(x)
    tolerance = 1e-11 if dtype == np.complex128 else 1e-4
    assert_trees_close(both(mesh.phases, x, delta), (y, pullback(delta)), tolerance)


@pytest.mark.parametrize(("count", "wrap"), [(5, lambda f: f), (5, jax.jit), (3000, jax.jit)])
def test_vmap_over_phases_takes_no_mesh_alone(count, wrap, rng, monkeypatch):
    mesh, x = scrambled(fm.clements(6), rng, 0.1, 1), field(rng, 2, 6)
    phases = rng.random((count, 36))
    y, pullback = fm.Ensemble(mesh, phases=phases).vjp(x)
    monkeypatch.setattr("fastmesh.interop._host.assemble", None)
    both = jax.value_and_grad(lambda p: propagate(mesh, p, x).real.sum())
    expected = y.real.sum(axis=(1, 2)), pullback(np.ones_like(y))[0]
    assert_trees_close(wrap(jax.vmap(both))(phases), expected)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_nothing_to_map_or_to_send(wrap):
    mesh = fm.clements(3)
    slope = jax.grad(lambda p, x: propagate(mesh, p, x).real.sum())
    assert not wrap(slope)(mesh.phases, np.ones((0, 3))).any()
    assert wrap(jax.vmap(slope))(np.ones((0, 9)), np.ones((0, 3))).shape == (0, 9)


@pytest.mark.parametrize("n", [3, 200])
def test_bad_phases_raise_inside_a_compiled_program(n):
    mesh = fm.clements(n)
    with pytest.raises(Exception, match="phases must be finite"):
        jax.jit(lambda p: propagate(mesh, p / 0, np.ones(n)))(mesh.phases).block_until_ready()


def test_bad_hardware():
    mesh = fm.clements(3)
    call = functools.partial(propagate, mesh, mesh.phases, np.ones(3))
    with pytest.raises(ValueError, match=r"loss_db must broadcast to \(3, 3\), got \(2,\)"):
        call(loss_db=np.ones(2))
    with pytest.raises(TypeError, match="splitter_error must be real"):
        call(splitter_error=1j)
    with pytest.raises(ValueError, match=r"loss_db\[0, 0\] is nan"):
        jax.grad(lambda loss: call(loss_db=loss)[0].real)(np.nan)


@pytest.mark.parametrize(
    "options", [{}, {"polarization": "Hz"}, {"bloch": (0, 0.3), "pml": (8, 0)}]
)
def test_forward_mode_of_the_s_matrix(options, rng):
    sim, ports = small_device(**options)
    eps, change = sim.eps + 0j, np.pad(field(rng, 4, 10), [(16, 16), (23, 23)])
    weights = field(rng, 2, 2)

    def s(t):
        return s_matrix(sim, eps + t * change, ports)

    expected = (s(1e-5) - s(-1e-5)) / 2e-5
    slope = jax.jit(jax.jacfwd(s))(0.0)
    assert_close(slope, expected, 1e-7)
    reverse = jax.grad(lambda t: (s(t) * weights).real.sum())(0.0)
    assert_close(reverse, (slope * weights).real.sum(), 1e-9)


def test_second_derivatives_of_the_s_matrix_raise():
    sim, ports = small_device()

    def function(t):
        return s_matrix(sim, t * sim.eps, ports)[1, 0].real

    for outer in (jax.grad, jax.jacfwd):
        for inner in (jax.grad, jax.jacfwd):
            with pytest.raises(NotImplementedError, match="only first derivatives"):
                outer(inner(function))(1.0)


def test_eager_calls_compile_once_and_keep_nothing():
    compiles, eps = [], small_device()[0].eps

    def step():
        mesh, (sim, ports) = fm.clements(3).with_hardware(0.1), small_device()
        jax.grad(lambda p: propagate(mesh, p, np.ones(3))[0].real)(mesh.phases)
        jax.grad(lambda e: s_matrix(sim, e, ports)[0, 0].real)(eps)
        return weakref.ref(sim), weakref.ref(hardware_of(mesh))

    step()
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *a, **k: compiles.append(name)
    )
    references = [*step(), *step()]
    gc.collect()
    assert not [name for name in compiles if "backend_compile" in name]
    assert [reference() for reference in references] == [None] * 4


def test_a_compiled_program_outlives_its_mesh_and_simulation(rng, monkeypatch):
    def compiled(mesh, sim, ports):
        def both(phases, eps):
            return propagate(mesh, phases, np.ones(130)), s_matrix(sim, eps, ports)

        arguments = mesh.phases, sim.eps
        expected = mesh(np.ones(130)), sim.s_matrix(ports)
        return jax.jit(both).lower(*arguments).compile(), arguments, expected, weakref.ref(sim)

    program, arguments, expected, sim = compiled(
        scrambled(fm.clements(130), rng, 0.1, 0.1), *small_device()
    )
    monkeypatch.setattr(lowering, "_jobs", {})
    gc.collect()
    assert sim() is None
    assert_trees_close(program(*arguments), expected)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pins the process")
@pytest.mark.slow
def test_one_core_and_an_exit_with_work_under_way():
    output = run_python("""
        import faulthandler, os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        faulthandler.dump_traceback_later(200, exit=True)
        import jax, numpy as np, fastmesh as fm
        from fastmesh.interop.jax import propagate

        mesh, x = fm.clements(256, seed=0), jax.numpy.ones((256, 256))
        def loss(p, x):
            return sum(abs(propagate(mesh, p + k, (k + 1) * x)[:, 0]).sum() for k in range(3))

        p, slope = jax.numpy.asarray(mesh.phases), jax.jit(jax.grad(loss))
        for _ in range(5):
            p = p - 1e-3 * slope(p, x)
        print(np.isfinite(p).all())
        for _ in range(5):
            slope(p, x)
    """)
    assert output.split() == ["True"]


def test_the_way_for_accelerators(rng, monkeypatch):
    """It is a host callback, so it runs on a CPU too."""
    mesh, (x, delta) = fm.clements(130, seed=rng), field(rng, 2, 3, 130)
    monkeypatch.setattr(lowering, "lower", lowering.lower_elsewhere)
    slope = jax.jit(jax.grad(lambda p: (propagate(mesh, p, x) * delta).real.sum()))
    assert "callback" in slope.lower(mesh.phases).as_text()
    assert_close(slope(mesh.phases), mesh.gradient(x, delta))


@pytest.mark.slow
def test_on_several_devices():
    code = """
        import jax, numpy as np, fastmesh as fm
        from fastmesh.interop.jax import propagate
        from fdfd.interop.jax import s_matrix
        from support import assert_close, small_device

        mesh, (sim, ports) = fm.clements(4, seed=0), small_device()
        x, phases = np.arange(24.0).reshape(2, 3, 4), np.stack([mesh.phases, 2 * mesh.phases])
        slope = jax.grad(lambda p, x: propagate(mesh, p, x).real.sum())
        transmission = jax.grad(lambda t: s_matrix(sim, t * eps, ports)[1, 0].real)
        eps, scales = sim.eps, np.array([1.0, 1.1])
        for f, arguments, axes in [
            (slope, (phases, x), 0),
            (slope, (phases, x[0]), (0, None)),
            (slope, (phases[0], x), (None, 0)),
            (transmission, (scales,), 0),
        ]:
            expected = jax.vmap(f, axes)(*arguments)
            assert_close(np.asarray(jax.pmap(f, in_axes=axes)(*arguments)), expected, 1e-4)

        grid, spec = jax.sharding.Mesh(jax.devices(), "d"), jax.sharding.PartitionSpec
        spread = jax.device_put(x, jax.sharding.NamedSharding(grid, spec("d")))
        assert_close(np.asarray(jax.jit(slope)(phases[0], spread)), slope(phases[0], x), 1e-5)
        if hasattr(jax, "shard_map"):
            def each(p, x):
                return propagate(mesh, p, x)
            each = jax.shard_map(each, mesh=grid, in_specs=(spec(), spec("d")), out_specs=spec("d"))
            total = jax.jit(jax.grad(lambda p: each(p, spread).real.sum()))(phases[0])
            assert_close(np.asarray(total), slope(phases[0], x), 1e-5)
            def each(t):
                return s_matrix(sim, t[0] * eps, ports)[1, :1].real
            each = jax.shard_map(each, mesh=grid, in_specs=spec("d"), out_specs=spec("d"))
            slopes = jax.jit(jax.grad(lambda t: each(t).sum()))(scales)
            assert_close(np.asarray(slopes), expected, 1e-4)
    """
    run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")
