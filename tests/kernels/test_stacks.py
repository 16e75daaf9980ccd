"""The kernels with one mesh in each vector lane, against the dense model of each mesh."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import architecture, assert_close, field, scrambled

import fastmesh as fm
from fastmesh.engine import planning
from fastmesh.mesh import hardware_of, stack_of
from fastmesh.parallel import threads

NAMES = "phases", "splitter_error", "loss_db"


def drawn(mesh, rng, count, loss_db=0.3):
    """All parameters of each mesh. They are float32 numbers, so both precisions get the same."""
    own = {
        "phases": rng.uniform(-7, 7, (count, mesh.phases.size)),
        "splitter_error": rng.normal(0, 0.1, (count, *mesh.splitter_error.shape)),
        "loss_db": rng.uniform(0, loss_db, (count, *mesh.loss_db.shape)),
        "phase_offset": rng.uniform(-3, 3, (count, mesh.phases.size)),
    }
    return {name: values.astype("f").astype(float) for name, values in own.items()}


def member(mesh, own, k, rates=None, step=0.0):
    values = {name: stack[k] for name, stack in own.items()}
    for name, rate in zip(NAMES, rates or (), strict=False):
        values[name] = values[name] + step * rate[k].reshape(values[name].shape)
    return mesh.with_phases(values.pop("phases")).with_hardware(**values)


def results(mesh, own, dtype, x, delta, rates):
    count, real = len(own["phases"]), np.finfo(dtype).dtype
    stack = stack_of(hardware_of(mesh), count, np.dtype(dtype), own)
    gradients, alone = ([np.empty((count, own[k][0].size), real) for k in NAMES] for _ in "12")
    gamma = stack.pull_back(x, delta, gradients, with_gamma=True)
    stack.pull_back(x, delta, alone, with_gamma=False)
    fields = stack.forward(x), stack.forward(delta, transposed=True), gamma
    return *fields, stack.matrices(), stack.push(x, delta, rates), *gradients, *alone


@given(
    st.sampled_from(["clements", "reck", "butterfly", "random"]),
    st.sampled_from([*oracle.CELLS]),
    st.sampled_from([1, 2, 3, 5, 8, 9, 17]),
    st.sampled_from([1, 3, 16, 37]),
    st.sampled_from(["identity", "shared", "own", "many"]),
    st.sampled_from([(complex, 1e-11), (np.complex64, 2e-5)]),
    st.sampled_from([0.3, 30]),
)
@pytest.mark.parametrize("repeat", range(3))
def test_every_operation(repeat, layout, cell, n, count, inputs, precision, loss_db):
    rng, (dtype, tolerance) = np.random.default_rng([n, count, repeat]), precision
    n = 2 ** (n % 5) if layout == "butterfly" else n
    mesh = architecture(layout, n, cell, rng)
    own = drawn(mesh, rng, count, loss_db if dtype is complex else 0.3)
    own["loss_db"] += 2.0**-6  # so that a finite difference makes no gain
    shapes = {"shared": (1, 3, n), "own": (count, 11, n), "many": (count, 9 * n, n)}
    x = np.eye(n)[None] if inputs == "identity" else field(rng, *shapes[inputs])
    delta = field(rng, count, *x.shape[1:])
    rates = [rng.normal(size=(count, own[name][0].size)) for name in NAMES]
    y, transposed, gamma, matrices, dy, *gradients = results(mesh, own, dtype, x, delta, rates)
    assert y.dtype == gamma.dtype == matrices.dtype == dy.dtype == dtype
    for k in {0, count // 2, count - 1}:
        chip, given = member(mesh, own, k), x[k % len(x)]
        assert_close(y[k], oracle.forward(chip, given)[0], tolerance)
        assert_close(matrices[k], oracle.matrix(chip), tolerance)
        for found in (transposed, gamma):
            assert_close(found[k], oracle.backward(chip, delta[k])[0], tolerance)
        for by_phases in gradients[::3]:
            assert_close(by_phases[k], oracle.gradient(chip, given, delta[k]), 5 * tolerance)
        # Each kind of parameter along its own direction, by central differences.
        total = oracle.forward(chip, delta[k])[0]
        for kind in range(3):
            only = [rate * (other == kind) for other, rate in enumerate(rates)]
            ahead, behind = (
                oracle.forward(member(mesh, own, k, only, h), given)[0] for h in (1e-6, -1e-6)
            )
            slope = (ahead - behind) / 2e-6
            total = total + slope
            scale = np.linalg.norm(delta[k]) * (np.linalg.norm(slope) + np.linalg.norm(y[k]))
            for gradient in gradients[kind::3]:
                error = gradient[k] @ rates[kind][k] - np.sum(delta[k] * slope).real
                assert abs(error) <= max(tolerance, 1e-8) * scale
        assert_close(dy[k], total, max(tolerance, 1e-8))


@pytest.mark.parametrize("dtype", [complex, np.complex64])
@pytest.mark.parametrize("batch", [6, 70])
def test_a_mesh_has_the_same_bits_in_any_place_and_on_any_thread(dtype, batch, rng, monkeypatch):
    mesh, count = fm.clements(6), 83
    own, (x, delta) = drawn(mesh, rng, count), field(rng, 2, count, batch, 6)
    own["phases"][5] *= 1e7
    rates = [rng.normal(size=(count, own[name][0].size)) for name in NAMES]
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "1")
    expected = results(mesh, own, dtype, x, delta, rates)
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "5")
    monkeypatch.setattr(threads, "SPINNING_WORK", 1)
    order = rng.permutation(count)
    own = {name: values[order] for name, values in own.items()}
    found = results(mesh, own, dtype, x[order], delta[order], [rate[order] for rate in rates])
    np.testing.assert_equal(found, tuple(result[order] for result in expected))


@pytest.mark.parametrize(("dtype", "tolerance"), [(complex, 1e-11), (np.complex64, 2e-5)])
def test_huge_angles_and_opaque_waveguides(dtype, tolerance, rng):
    mesh = fm.clements(5, dtype=dtype)
    own = drawn(mesh, rng, 19)
    own["phases"] = rng.uniform(-1, 1, own["phases"].shape) * np.logspace(0, 300, 19)[:, None]
    own["splitter_error"][3] += 2000 * np.pi
    own["loss_db"][::2, 2, 1] = np.logspace(2, 300, 10)
    chips, (x, delta) = fm.Ensemble(mesh, **own), field(rng, 2, 19, 4, 5)
    y, pullback = chips.vjp(x)
    for k, chip in enumerate(chips):
        reduced = chip.with_phases(np.angle(np.exp(1j * chip.phases)))
        assert_close(y[k], oracle.forward(reduced, x[k])[0], tolerance)
        assert_close(pullback(delta)[0][k], oracle.gradient(reduced, x[k], delta[k]), tolerance)


@pytest.mark.parametrize("name", ["phases", "splitter_error", "phase_offset"])
def test_angles_that_are_not_finite(name, rng):
    own = drawn(mesh := fm.clements(3), rng, 20)
    own[name][17].flat[2] = np.nan
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        stack_of(hardware_of(mesh), 20, np.dtype(complex), own)


def test_rows_of_a_wider_array_reversed_rows_and_shared_hardware(rng):
    mesh, wide = scrambled(fm.clements(4), rng, 0.1, 1, offsets=True), rng.random((21, 40))
    for phases in (
        wide[:, 3:19],
        wide[::-1, :16],
        wide[:, :32:2],
        np.broadcast_to(wide[0, :16], (21, 16)),
    ):
        stack = stack_of(hardware_of(mesh), 21, np.dtype(complex), {"phases": phases})
        assert_close(stack.matrices(), [oracle.matrix(mesh.with_phases(row)) for row in phases])


def test_large_batches_meet_the_matrices():
    sizes = hardware_of(fm.clements(32)).architecture.sizes
    plans = [planning.plan_stack(sizes, 100, 16, samples, "vjp") for samples in (32, 3200)]
    assert [plan.by_products for plan in plans] == [False, True]
