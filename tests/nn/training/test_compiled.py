"""Compiled training against the layers themselves, which are tested against their formulas."""

import math
import signal

import mpmath
import numba
import numpy as np
import oracle
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numba.core import event
from support import architecture, assert_close, check_step, field, scrambled

import fastmesh as fm
from fastmesh import paper
from fastmesh.nn.losses import Classification
from fastmesh.nn.training import epochs
from fastmesh.nn.training.objective import Objective
from fastmesh.simd import access, elementary

pytestmark = pytest.mark.filterwarnings("ignore:no light reaches")

LOSSES = [
    fm.MeanSquaredError(),
    fm.SoftmaxCrossEntropy(),
    fm.PowerCrossEntropy(),
    fm.PowerCrossEntropy(exponent=3, light_weight=0.1),
]
ACTIVATIONS = [
    fm.Square(),
    fm.Abs(),
    fm.ModReLU(0.05),
    fm.Kerr(0.4),
    fm.ElectroOptic(gain=0.8, bias=1, trainable=True),
    fm.Dropout(0),
]


class InPython(fm.Layer):
    """Any layer, as a user's own."""

    def __init__(self, inner):
        self.inner = inner

    @property
    def parameters(self):
        return self.inner.parameters

    def with_parameters(self, parameters):
        return InPython(self.inner.with_parameters(parameters))

    def vjp(self, x):
        return self.inner.vjp(x)


def targets_for(loss, rng, batch, ports):
    return field(rng, batch, ports) if loss is LOSSES[0] else rng.integers(0, ports, batch)


def stages(network, ports, loss=LOSSES[0], gradient="adjoint"):
    objective, x = Objective(network, loss, gradient, None), np.ones((1, ports))
    targets = [0] if isinstance(loss, Classification) else network(x)
    objective.examples(network.parameters, "x", x, "targets", targets)
    return len(objective.components), objective.whole is not None


@given(
    st.integers(0, 10**6), st.sampled_from([1, 5, 40, 300]), st.sampled_from(LOSSES), st.booleans()
)
def test_any_network(seed, batch, loss, with_python):
    rng, layers = np.random.default_rng(seed), []
    n = ports = int(rng.integers(2, 14))
    for activation in rng.permutation(ACTIVATIONS)[:3]:
        mesh = architecture(
            rng.choice(["clements", "reck", "random"]), ports, rng.choice([*oracle.CELLS]), rng
        )
        layers += [scrambled(mesh, rng, 0.1, seed % 2 * 0.4), activation]
        if rng.random() < 0.4:
            layers.append(fm.Linear(field(rng, ports + 1, ports) / ports))
            ports += 1
    layers += [fm.Select(rng.permutation(ports)[:2]), fm.AbsSquared()]
    if with_python:
        index = rng.integers(len(layers))
        layers[index] = InPython(layers[index])
    network, x = fm.Network(layers), field(rng, batch, n) / n**0.5
    assume(network(x).any())  # a ModReLU can shut every port, which fit reports
    assert stages(network, n, loss)[1] is not with_python
    check_step(network, x, targets_for(loss, rng, batch, 2), loss, 1e-9)


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "butterfly", "fft", "random"])
@pytest.mark.parametrize("batch", [3, 200])
@pytest.mark.parametrize("gradient", ["adjoint", "trim"])
def test_a_mesh_against_the_dense_model(layout, cell, batch, gradient, rng):
    mesh = scrambled(architecture(layout, 32, cell, rng), rng, 0.1, 0.2)
    if gradient == "trim":
        mesh = mesh.with_hardware(mesh.splitter_error, rng.random((mesh.depth, 1)))
    x, targets = field(rng, 2, batch, 32) * 10.0 ** rng.integers(-3, 3, (2, batch, 1))
    x[0] = 0
    assert stages(fm.Network([mesh]), 32, gradient=gradient) == (1, True)
    slope = oracle.gradient(mesh, x, np.conj(oracle.forward(mesh, x)[0] - targets) / batch)
    optimizer = fm.GradientDescent(rate := 1 / np.abs(slope).max())
    result = fm.fit(mesh, x, targets, optimizer=optimizer, epochs=1, gradient=gradient)
    assert_close(mesh.phases - result.network.parameters, rate * slope, 1e-10)


def test_trim_on_uneven_loss_is_that_of_the_chip(rng):
    mesh, x = scrambled(fm.clements(4), rng, 0, 2), field(rng, 5, 4)
    steps = [
        fm.fit(mesh, x, x, epochs=1, gradient=way, optimizer=fm.GradientDescent(1))
        for way in ("adjoint", "trim")
    ]
    assert 1e-3 < np.abs(steps[0].network.parameters - steps[1].network.parameters).max() < 1


def test_what_is_left_to_python(rng):
    class Shifted(fm.Abs):
        def vjp(self, x):
            return super().vjp(x + 1)

    class Doubled(fm.MeanSquaredError):
        def evaluate(self, output, targets):
            return tuple(2 * part for part in super().evaluate(output, targets))

    small, x = fm.clements(3, seed=0), field(rng, 9, 3)
    for layers, loss, expected in [
        ([small, fm.Kerr(), small, Shifted(), small], LOSSES[0], (3, False)),
        ([small, scrambled(small, rng, 0, 40), small], LOSSES[0], (3, False)),
        ([small, fm.Kerr()], Doubled(), (1, False)),
    ]:
        assert stages(fm.Network(layers), 3, loss) == expected
        check_step(fm.Network(layers), x, x, loss)
    check_step(fm.Network([fm.clements(140, 3), fm.Kerr()]), *field(rng, 2, 4, 140), LOSSES[0])


def test_single_precision_and_huge_phases(rng):
    mesh, x = fm.clements(5, seed=0, dtype=np.complex64), field(rng, 30, 5)
    check_step(
        fm.Network([mesh, fm.Kerr(0.1), fm.AbsSquared()]), x, np.arange(30) % 5, LOSSES[2], 1e-4
    )
    far = fm.clements(5).with_phases(rng.normal(0, 1e12, 25))
    assert_close(fm.fit(far, x, x, epochs=1).history["loss"], [LOSSES[0](far(x), x)])


@pytest.mark.parametrize("activation", [*ACTIVATIONS, fm.Kerr(3e5)], ids=repr)
@pytest.mark.parametrize(("batch", "gradient"), [(3, "adjoint"), (37, "trim"), (300, "adjoint")])
def test_single_precision_follows_double(activation, batch, gradient, rng):
    """A Kerr phase of 10⁵ radians is noise in single precision, but must still keep the power."""
    x, wild = field(rng, batch, 19) / 4, activation == fm.Kerr(3e5)

    def step(dtype):
        first, second = (
            scrambled(fm.clements(19, dtype=dtype), np.random.default_rng(k), 0.1, 0.1 * k)
            for k in (0, int(gradient == "adjoint"))
        )
        layers = [first, activation, *[second] * (not wild), fm.Select(range(5)), fm.AbsSquared()]
        objective = Objective(network := fm.Network(layers), LOSSES[3], gradient, None)
        data = objective.examples(network.parameters, "x", x, "y", np.arange(batch) % 5)
        value, slope = objective.slope(network.parameters, data, None, rng)
        assert objective.whole.fields == dtype
        return value, slope()

    single, double = step(np.complex64), step(np.complex128)
    assert_close(single[0], double[0], 1e-5)
    if not wild:
        assert_close(single[1], double[1], 1e-4)


@pytest.mark.parametrize("batch_size", [None, 7, 150])
@pytest.mark.parametrize("threads", [1, 3])
def test_every_way_of_running_gives_the_same_run(batch_size, threads, rng, monkeypatch):
    """Many epochs in one call; one step at a time, on threads; and with every layer in Python."""
    layers = [
        fm.Dropout(0.2),
        fm.clements(4, seed=0),
        ACTIVATIONS[4],
        fm.Dropout(0.1),
        fm.reck(4, seed=1),
    ]
    x, targets = field(rng, 2, 310, 4)

    def train(layers, **options):
        optimizer = fm.Adam(lambda step: 0.05 / (1 + step))
        options |= {"optimizer": optimizer, "batch_size": batch_size, "epochs": 5, "seed": 3}
        result = fm.fit(fm.Network(layers), x, targets, **options)
        return np.concatenate([result.history["loss"], result.network.parameters])

    whole = train(layers)
    assert np.array_equal(train(layers, validation=(x, targets), callbacks=[id]), whole)
    assert_close(train([x if type(x) is fm.Dropout else InPython(x) for x in layers]), whole, 1e-7)
    monkeypatch.setenv("FASTMESH_NUM_THREADS", str(threads))
    monkeypatch.setattr("fastmesh.parallel.threads.THREAD_WORK", 1)
    monkeypatch.setattr(epochs, "_MOST_WORK", 0)
    assert_close(train(layers), whole, 0 if threads == 1 else 1e-7)


def test_a_new_network_compiles_nothing(rng):
    fm.fit(paper.xor_network(0), *paper.xor(), epochs=1)
    layers = [fm.butterfly(8, cell="symmetric"), *ACTIVATIONS, fm.reck(8), fm.AbsSquared()]
    with event.install_recorder("numba:compile") as compiles:
        fm.fit(
            fm.Network(layers),
            field(rng, 9, 8),
            [0] * 9,
            loss=LOSSES[3],
            batch_size=2,
            gradient="trim",
        )
    assert not compiles.buffer


def test_divergence_deep_inside_a_compiled_run():
    network, optimizer = (
        fm.Linear([[1.0]]),
        fm.GradientDescent(lambda step: 0.1 if step < 37 else 1e300),
    )
    with pytest.raises(fm.TrainingDiverged, match="after 38 epochs") as caught:
        fm.fit(network, [[1]], [3], optimizer=optimizer)
    expected = fm.fit(network, [[1]], [3], optimizer=optimizer, epochs=37)
    assert np.array_equal(caught.value.result.network.parameters, expected.network.parameters)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_ctrl_c_inside_a_compiled_run():
    network, data = paper.xor_network(0), paper.xor()
    fm.fit(network, *data, epochs=1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(fm.TrainingInterrupted) as caught:
            fm.fit(network, *data, epochs=10**9)
    finally:
        signal.signal(signal.SIGALRM, previous)
    epochs = caught.value.result.epochs + 5
    resumed, whole = (
        fm.fit(start, *data, epochs=epochs) for start in (caught.value.result, network)
    )
    assert np.array_equal(resumed.network.parameters, whole.network.parameters)


def test_a_rate_that_raises_loses_no_earlier_epoch():
    def rate(step):
        if step == 21:
            raise KeyboardInterrupt
        return 0.01

    with pytest.raises(fm.TrainingInterrupted) as caught:
        fm.fit(paper.xor_network(0), *paper.xor(), optimizer=fm.Adam(rate), batch_size=2)
    assert caught.value.result.epochs == 10


@pytest.mark.parametrize(
    ("name", "formula", "points"),
    [
        ("exp", mpmath.exp, -np.logspace(-20, math.log10(700), 400)),
        ("log", mpmath.log, np.append(np.logspace(-300, 300, 200), np.linspace(0.5, 2, 200))),
        (
            "log_one_plus",
            mpmath.log1p,
            np.append(np.logspace(-30, 5, 200), -np.logspace(-30, -0.1, 200)),
        ),
    ],
)
@pytest.mark.compiles
def test_the_vector_functions(name, formula, points):
    function, out = getattr(elementary, name), np.empty_like(points)

    @numba.njit
    def apply(x, out):
        for at in range(0, x.size, access.LANES):
            access.store(out, at, access.LANES, function(access.load(x, at, access.LANES)))

    apply(points, out)
    np.testing.assert_allclose(out, [float(formula(x)) for x in points], rtol=1e-15)
