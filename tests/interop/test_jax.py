import numpy as np
import oracle
import pytest
from support import architecture, assert_close, field, scrambled, small_device

import fastmesh as fm

jax = pytest.importorskip("jax")

from fastmesh.interop.jax import propagate  # noqa: E402
from fdfd.interop.jax import s_matrix  # noqa: E402


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def tolerance(request):
    jax.config.update("jax_enable_x64", request.param)
    yield 1e-11 if request.param else 1e-4
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize(("layout", "cell"), [("clements", "mzi"), ("random", "symmetric")])
def test_value_and_grad(layout, cell, wrap, tolerance, rng):
    mesh = scrambled(architecture(layout, 6, cell, rng), rng, 0.1, 1, offsets=cell != "mzi")
    x, delta = field(rng, 2, 3, 6)

    def loss(phases, x):
        return (propagate(mesh, phases, x) * delta).real.sum()

    value, (gradient, gamma) = wrap(jax.value_and_grad(loss, (0, 1)))(mesh.phases, x)
    assert_close(value, np.sum(oracle.forward(mesh, x)[0] * delta).real, tolerance)
    assert_close(gradient, oracle.gradient(mesh, x, delta), tolerance)
    assert_close(gamma, oracle.backward(mesh, delta)[0], tolerance)
    assert_close(wrap(jax.grad(loss, 1))(mesh.phases, x.real), gamma.real, tolerance)


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_vmap(axes, tolerance, rng):
    mesh, phases, x = fm.reck(4), rng.random((3, 16)), field(rng, 3, 2, 4)
    arguments = [a[0] if axis is None else a for a, axis in zip((phases, x), axes, strict=True)]
    meshes = [mesh.with_phases(phases[0 if axes[0] is None else k]) for k in range(3)]
    inputs = [x[0 if axes[1] is None else k] for k in range(3)]

    def f(phases, x):
        return propagate(mesh, phases, x)

    expected = [m(v) for m, v in zip(meshes, inputs, strict=True)]
    assert_close(jax.jit(jax.vmap(f, axes))(*arguments), expected, tolerance)
    slopes = np.array([m.gradient(v, 1 + 0 * v) for m, v in zip(meshes, inputs, strict=True)])
    each = jax.vmap(jax.grad(lambda *a: f(*a).real.sum()), axes)(*arguments)
    assert_close(each, slopes, tolerance)
    total = jax.grad(lambda *a: jax.vmap(f, axes)(*a).real.sum())(*arguments)
    assert_close(total, slopes.sum(axis=0) if axes[0] is None else slopes, tolerance)


def test_nested_vmap(tolerance, rng):
    mesh, phases, x = fm.clements(3), rng.random((2, 9)), field(rng, 4, 3)
    grid = jax.vmap(lambda p: jax.vmap(lambda v: propagate(mesh, p, v))(x))(phases)
    assert_close(grid, [mesh.with_phases(p)(x) for p in phases], tolerance)


def test_64_bit_mode_for_one_block_only(rng):
    mesh, x = fm.clements(40, seed=0), field(rng, 2000, 40)
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        slope = jax.jit(
            jax.grad(lambda p: (propagate(mesh, p, x @ jax.numpy.eye(40)) * x).real.sum())
        )
        for _ in range(3):
            assert_close(slope(mesh.phases), mesh.gradient(x, x))


def test_errors_come_while_tracing():
    mesh = fm.clements(2)
    with pytest.raises(ValueError, match="x must have shape"):
        jax.jit(lambda x: propagate(mesh, mesh.phases, x))(np.ones(3))
    with pytest.raises(TypeError, match="phases must be real"):
        jax.jit(lambda p: propagate(mesh, p, np.ones(2)))(1j * mesh.phases)
    with pytest.raises(ValueError, match="phases must be finite"):
        propagate(mesh, np.nan * mesh.phases, np.ones(2))


@pytest.mark.parametrize("loss", [0, 0.1j])
def test_s_matrix(loss, tolerance, rng):
    sim, ports = small_device()
    eps, weights = sim.eps + loss, field(rng, 2, 2)

    def objective(eps):
        return (s_matrix(sim, eps, ports) * weights).real.sum()

    value, gradient = jax.block_until_ready(jax.jit(jax.value_and_grad(objective))(eps))
    assert (sim.stats.factorizations, sim.stats.solves) == (1, 2)
    direction = np.pad(field(rng, 4, 10) if loss else rng.random((4, 10)), [(16, 16), (23, 23)])
    values = []
    for step in (-1e-4, 0, 1e-4):
        sim.update(eps + step * direction)
        values.append(np.sum(sim.s_matrix(ports) * weights).real)
    assert_close(value, values[1], 100 * tolerance)
    slope = (values[2] - values[0]) / 2e-4
    assert_close(np.sum(np.asarray(gradient) * direction).real, slope, max(tolerance, 1e-6))
    both = jax.vmap(objective)(np.stack([eps - 1e-4 * direction, eps]))
    assert_close(both, values[:2], 100 * tolerance)
