"""Measured gradients against the dense model, and the simulated chip's flaws."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, field, scrambled

import fastmesh as fm
from fastmesh import paper

METHODS = pytest.mark.parametrize("method", ["trim", "lock-in", "brute-force"])


class LabChip:
    """A chip as a user would write one. It knows only the dense model."""

    def __init__(self, mesh):
        self.n, self.mesh, self.brightest = mesh.n, mesh, 0

    def set_phases(self, phases):
        self.mesh = self.mesh.with_phases(phases)

    def send(self, direction, fields):
        assert np.isfinite(fields).all()
        self.brightest = max(self.brightest, np.sum(abs(fields) ** 2, axis=1).max())
        self.ports, self.amplitudes = direction(self.mesh, fields)

    def send_forward(self, fields):
        self.send(oracle.forward, fields)

    def send_backward(self, fields):
        self.send(oracle.backward, fields)

    def read_ports(self):
        return self.ports

    def read_powers(self):
        return np.sum(abs(self.amplitudes) ** 2, axis=0)


@pytest.mark.parametrize(("n", "batch"), [(1, 1), (4, 3), (5, 60), (70, 1), (37, 45), (66, 130)])
@pytest.mark.parametrize("make", [fm.clements, fm.reck])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-11), (np.complex64, 2e-5)])
def test_the_chip_reads_true_powers(n, batch, make, dtype, tolerance, rng):
    mesh, x = scrambled(make(n, dtype=dtype), rng, 0.1, 2), field(rng, batch, n)
    chip = fm.SimulatedChip(mesh)
    for send, model in ((chip.send_forward, oracle.forward), (chip.send_backward, oracle.backward)):
        ports, amplitudes = model(mesh, x)
        send(x)
        assert_close(chip.read_powers(), np.sum(abs(amplitudes) ** 2, axis=0), tolerance)
        assert_close(chip.read_ports(), ports, tolerance)


@given(st.integers(1, 40), st.integers(0, 50), st.sampled_from([0, 0.1]), st.sampled_from([0, 1]))
def test_trim_equals_the_adjoint_gradient(n, batch, errors, loss_db):
    rng = np.random.default_rng([n, batch])
    mesh = scrambled(fm.clements(n), rng, errors)
    mesh = mesh.with_hardware(mesh.splitter_error, rng.uniform(0, 2 * loss_db, (n, 1)))
    x, delta = field(rng, 2, batch, n)
    assert_close(fm.trim_gradient(mesh, x, delta), oracle.gradient(mesh, x, delta), 1e-9)


@METHODS
@pytest.mark.parametrize("size", [1e-200, 1, 1e100])
def test_any_chip_will_do_and_the_budget_holds(method, size, rng):
    mesh = scrambled(fm.reck(4), rng).with_hardware(0.05, 0.5)
    x, delta = field(rng, 2, 3, 2, 4) * 10.0 ** rng.integers(-3, 3, (2, 3, 2, 1))
    x[0, 0], delta[1, 1] = 0, 0
    delta *= size
    layer = fm.OnChip(chip := LabChip(mesh), mesh.phases, method=method, power=0.01)
    y, pullback = layer.vjp(x)
    gradient, gamma = pullback(delta)
    assert_close(y, mesh(x))
    assert_close(gamma, mesh.backward(delta))
    assert_close(gradient, oracle.gradient(mesh, x, delta), 1e-9)
    assert chip.brightest == pytest.approx(0.01)
    assert not layer.gradient(x, 0 * delta).any()
    x[2, 1, 0] = np.nan
    assert np.isnan(layer.gradient(x, delta)).all()
    assert np.isnan(layer.vjp(delta)[1](x)[1][2, 1]).all()


@pytest.mark.parametrize("n", [2, 4, 8])
def test_measurements_are_constant_for_trim_and_linear_for_brute_force(n):
    for method, pulses in {"trim": 3, "lock-in": 4, "brute-force": 2 * n * n + 1}.items():
        mesh = fm.clements(n, seed=0)
        layer = fm.OnChip(chip := fm.SimulatedChip(mesh), mesh.phases, method=method)
        before = chip.measurements
        layer.gradient(np.ones((5, n)), np.ones((5, n)))
        assert chip.measurements - before == 5 * pulses


def test_trim_holds_no_amplitudes(rng):
    mesh, (x, delta) = fm.clements(256, seed=0), field(rng, 2, 256, 256)
    fm.trim_gradient(mesh, x, delta)
    tracemalloc.start()
    fm.trim_gradient(mesh.with_phases(mesh.phases), x, delta)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * x.nbytes  # the amplitudes would take 256 times x


def error_of(method="trim", size=1.0, **flaws):
    rng = np.random.default_rng(0)
    mesh, (x, delta) = fm.clements(16, seed=rng), field(rng, 2, 8, 16)
    layer = fm.OnChip(fm.SimulatedChip(mesh, seed=1, **flaws), mesh.phases, method=method)
    exact = mesh.gradient(x, delta)
    return np.linalg.norm(layer.gradient(x, size * delta) / size - exact) / np.linalg.norm(exact)


@METHODS
def test_shot_noise_falls_as_the_root_of_the_photons_whatever_the_size_of_delta(method):
    few, many, flood = (error_of(method, photons=count) for count in (1e6, 1e8, 1e20))
    assert few / many == pytest.approx(10, rel=0.3)
    assert many / flood == pytest.approx(1e6, rel=0.3)
    assert error_of(method, 1e-12, photons=1e6) == pytest.approx(few, rel=0.3)


@pytest.mark.parametrize(
    "flaw",
    ["detector_noise", "uneven_loss_db", "port_amplitude_error", "port_phase_error", "crosstalk"],
)
def test_each_flaw_is_seeded_and_acts_in_proportion(flaw):
    small, large = error_of(**{flaw: 1e-6}), error_of(**{flaw: 1e-5})
    assert small == error_of(**{flaw: 1e-6})
    assert large / small == pytest.approx(10, rel=0.05)


def test_the_size_of_the_noise():
    chip = fm.SimulatedChip(fm.clements(4000, 0), photons=100, detector_noise=0.1, seed=0)
    chip.set_phases(np.zeros(4000))
    chip.send_forward(np.ones((3, 4000)))
    assert chip.read_powers().var() == pytest.approx(3 / 100 + 3 * 0.1**2, rel=0.1)
    assert chip.read_ports().var() == pytest.approx(1 / 100 + 0.1**2, rel=0.1)


def matrix_on(chip, phases):
    return fm.OnChip(chip, phases)(np.eye(chip.n)).T


def test_quantization_and_crosstalk():
    mesh, phases = fm.clements(4), np.zeros(16)
    coarse = matrix_on(fm.SimulatedChip(mesh, phase_bits=2), np.full(16, -1.3))
    assert_close(coarse, mesh.with_phases(np.full(16, -np.pi / 2)).matrix())
    phases[[3, 5]] = 1, 2  # the last γ, and the θ at the bottom of the first column
    heated = phases.copy()
    heated[[2, 4, 11]] = 0.1, 0.2, 0.2
    hot = matrix_on(fm.SimulatedChip(mesh, crosstalk=0.1), phases)
    assert_close(hot, mesh.with_phases(heated).matrix())


@pytest.mark.parametrize("gradient", ["trim", "lock-in", "brute-force"])
def test_xor_trains_as_by_the_adjoint(gradient, monkeypatch):
    x, targets = paper.xor()
    expected = paper.train_xor(paper.xor_network(1), x, targets)
    monkeypatch.delattr(fm.Mesh, "gradient")
    monkeypatch.setattr(fm.Mesh, "vjp", lambda *_: pytest.fail("the adjoint was used"))
    result = paper.train_xor(paper.xor_network(1), x, targets, gradient=gradient)
    assert isinstance(result.network.layers[0], fm.Mesh)
    assert_close(result.network.parameters, expected.network.parameters, 1e-7)
    assert result.history["loss"][-1] < result.history["loss"][0] / 10


def test_the_ring_trains_by_trim():
    x, labels = paper.ring()
    options = {"loss": fm.SoftmaxCrossEntropy(), "optimizer": fm.Adam(0.02), "gradient": "trim"}
    runs = [
        fm.fit(paper.ring_network(s), x[:750], labels[:750], epochs=400, **options)
        for s in range(3)
    ]
    best = min(runs, key=lambda run: run.history["loss"][-1])
    assert np.mean(best.network(x[750:]).argmax(axis=1) == labels[750:]) > 0.85


def test_a_flawed_chip_learns_what_a_copy_gets_wrong(rng):
    target, start = fm.clements(4, seed=rng), fm.clements(4, seed=rng)
    hardware = start.with_hardware(rng.normal(0, 0.08, (6, 2)))
    chip = fm.SimulatedChip(hardware, photons=1e7, phase_bits=10, crosstalk=0.003, seed=rng)
    x, copied = np.eye(4), fm.OnChip(chip, target.phases)
    trained = fm.fit(copied, x, target(x), epochs=300).network
    loss = fm.MeanSquaredError()
    assert loss(trained(x), target(x)) < loss(copied(x), target(x)) / 10


def test_layers_share_a_chip_between_threads_and_pickle(rng):
    mesh, x = fm.clements(30, seed=0), field(rng, 20, 30)
    layer = pickle.loads(pickle.dumps(fm.OnChip(fm.SimulatedChip(mesh), mesh.phases)))
    settings = rng.random((12, 900))
    with ThreadPoolExecutor(4) as pool:
        measured = list(pool.map(lambda p: layer.with_parameters(p).gradient(x, x), settings))
    assert_close(measured, [mesh.with_phases(p).gradient(x, x) for p in settings], 1e-9)


MESH = fm.clements(2, seed=0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fm.trim_gradient(np.eye(2), [1, 0], [1, 0]), TypeError, "mesh must be"),
        (lambda: fm.trim_gradient(MESH, [1, 0], [1]), ValueError, "delta must have the shape"),
        (
            lambda: fm.trim_gradient(fm.reck(3).with_hardware(0, 1e4), [1] * 3, [1] * 3),
            ValueError,
            "no light",
        ),
        (lambda: fm.OnChip(MESH, MESH.phases), TypeError, "chip must be"),
        (lambda: fm.OnChip(LabChip(MESH), [1]), ValueError, "phases must have shape"),
        (lambda: fm.OnChip(LabChip(MESH), MESH.phases, method="x"), ValueError, "method must"),
        (lambda: fm.OnChip(LabChip(MESH), MESH.phases, power=0), ValueError, "power must"),
        (lambda: fm.SimulatedChip(MESH, photons=0), ValueError, "photons must be positive"),
        (lambda: fm.SimulatedChip(MESH, phase_bits=0.5), TypeError, "phase_bits must"),
        (lambda: fm.SimulatedChip(MESH).read_powers(), RuntimeError, "send light"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
