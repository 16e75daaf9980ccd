"""Our models inside real SAX circuits, against circuits of SAX's own parts."""

import numpy as np
import oracle
import pytest
from support import assert_close, field, scrambled, small_device

import fastmesh as fm
import fdfd

jax = pytest.importorskip("jax")

from fastmesh.interop.sax import model as mesh_model  # noqa: E402
from fdfd.interop.sax import model as swept_model  # noqa: E402

BAND, CURVE = np.linspace(1.5, 1.6, 7), ([1.5, 1.6], [-0.1, 0.1])


@pytest.fixture
def sax():
    """Importing it turns on JAX's 64-bit mode, which other tests do not expect."""
    module = pytest.importorskip("sax")
    jax.config.update("jax_enable_x64", True)
    yield module
    jax.config.update("jax_enable_x64", False)


def from_parts(sax, mesh):
    """A netlist with a SAX coupler or shifter for each of the mesh's, and its ends."""
    instances, connections, inputs, ends = {}, {}, {}, {}
    errors = iter(mesh.splitter_error.ravel())

    def add(component, ports, **settings):
        name = f"part{len(instances)}"
        instances[name] = {"component": component, "settings": settings}
        for port, (first, second) in ports.items():
            if port in ends:
                connections[ends[port]] = f"{name},{first}"
            inputs.setdefault(port, f"{name},{first}")
            ends[port] = f"{name},{second}"

    through, couplings = next(iter(sax.models.phase_shifter())), {}
    for ports, block, index in oracle.elements(mesh):
        if index is not None:
            heat, offset = mesh.phases[index] * 1.55 / (2 * np.pi), mesh.phase_offset[index] / np.pi
            add("shifter", {ports[0]: through}, neff=heat, length=1.0, voltage=offset)
        elif block.dtype == complex:
            crossing = np.sin(np.pi / 4 + next(errors) + np.interp(BAND, *CURVE)) ** 2
            couplings[f"part{len(instances)}"] = {"coupling": crossing}
            add("coupler", {port: (f"in{k}", f"out{k}") for k, port in enumerate(ports)})
        else:
            for port, gain in enumerate(block.diagonal()):
                add("shifter", {port: through}, neff=0.0, length=1.0, loss=-20 * np.log10(gain))
    return {"instances": instances, "connections": connections}, inputs, ends, couplings


def in_a_loop(sax, netlist, inputs, outputs, **models):
    """The last output returns to the first input, so that the circuit has to be solved."""
    netlist["instances"]["loop"] = {"component": "straight", "settings": {"length": 20.0}}
    netlist["connections"] |= {outputs[2]: "loop,in0", "loop,out0": inputs[0]}
    netlist["ports"] = {"a": inputs[1], "b": inputs[2], "c": outputs[0], "d": outputs[1]}
    parts = {"coupler": sax.models.coupler_ideal, "shifter": sax.models.phase_shifter}
    return sax.circuit(netlist, {"straight": sax.models.straight, **parts, **models})[0]


def dense(sdict):
    return np.array([[sdict[a, b] for a in "abcd"] for b in "abcd"])


@pytest.mark.parametrize("cell", ["mzi", "3-mzi"])
@pytest.mark.slow
def test_a_mesh_in_a_circuit(cell, sax, rng):
    mesh = scrambled(fm.clements(3, cell=cell), rng, 0.05, 0.5, offsets=True)
    netlist, inputs, outputs, couplings = from_parts(sax, mesh)
    theirs = dense(in_a_loop(sax, netlist, inputs, outputs)(wl=BAND, **couplings))
    ends = ([f"mesh,{side}{k}" for k in range(3)] for side in ("in", "out"))
    netlist = {"instances": {"mesh": "mesh"}, "connections": {}}
    ours = in_a_loop(sax, netlist, *ends, mesh=mesh_model(mesh, CURVE))
    assert_close(dense(ours(wl=BAND)), theirs, 1e-10)
    assert_close(dense(jax.jit(ours)(wl=BAND)), theirs, 1e-10)
    assert_close(dense(ours(wl=BAND[2])), theirs[..., 2], 1e-10)

    def power(phases):
        return abs(ours(wl=1.52, mesh={"phases": phases})["a", "c"]) ** 2

    move = rng.normal(size=mesh.phases.size)
    slope = (power(mesh.phases + 1e-6 * move) - power(mesh.phases - 1e-6 * move)) / 2e-6
    assert_close(jax.grad(power)(mesh.phases) @ move, slope, 1e-6)


def test_two_swept_devices_in_a_row_are_the_longer_device(sax):
    sim, ports = small_device()
    eps = sim.eps.copy()
    eps[16:20] = eps[0]
    eps[16:20, 25:31] = 7.6
    longer = np.concatenate([eps[:26], eps[10:]])
    ends = [ports[0], fdfd.Port((2.1, 1.4), 1.9, "-x")]
    whole = fdfd.sweep(fdfd.Simulation(longer, dl=0.05, pml=8), BAND, ends)
    coarse = np.linspace(1500, 1600, 12)
    part = swept_model(coarse, fdfd.sweep(sim, coarse / 1000, ports, eps=lambda _: eps), unit=1e-9)
    netlist = {
        "instances": {"first": "part", "second": "part"},
        "connections": {"first,o2": "second,o1"},
        "ports": {"a": "first,o1", "b": "second,o2"},
    }
    s = jax.jit(sax.circuit(netlist, {"part": part})[0])(wl=BAND)
    assert abs(whole[:, 0, 0]).max() > 0.01
    assert_close(np.array([s["a", "a"], s["a", "b"]]).T, whole[:, :, 0], 2e-3)


def test_which_way_an_entry_points(sax, rng):
    s = field(rng, 1, 2, 2)
    dense, ports = sax.sdense(swept_model([1.55], s, ["left", "right"])())
    assert swept_model([1.55], s, ["left", "right"])()["left", "right"] == s[0, 1, 0]
    assert_close(dense[ports["right"], ports["left"]], s[0, 1, 0])


def test_beyond_the_data(rng):
    models = mesh_model(fm.clements(2), CURVE), swept_model(BAND, np.ones((7, 2, 2)))
    for model in models:
        with pytest.raises(ValueError, match="does not reach"):
            model(wl=1.7)
    assert np.isnan(jax.jit(models[1])(wl=1.7)["o1", "o2"])
    with pytest.warns(fdfd.AccuracyWarning, match="changes too fast"):
        swept_model(BAND, field(rng, 7, 2, 2))
    with pytest.raises(ValueError, match="2 different names"):
        swept_model(BAND, np.ones((7, 2, 2)), ["a", "a"])


def guide(wl, length):
    return np.exp(2j * np.pi * length * (4.19 / wl - 1.125 + 0.2 * (wl - 1.55) ** 2))


def ring(wl):
    return guide(wl, 9) * (0.9 - 0.98 * guide(wl, 6)) / (1 - 0.882 * guide(wl, 6))


SPECTRA = {
    "long guide": (51, lambda wl: guide(wl, 100)),
    "four points": (4, lambda wl: guide(wl, 6)),
    "three points": (3, lambda wl: guide(wl, 4)),
    "through zero": (21, lambda wl: guide(wl, 30) * np.cos(30 * (wl - 1.5))),
    "two paths": (51, lambda wl: 0.7 * guide(wl, 90) + 0.3 * guide(wl, 80)),
    "ring": (201, ring),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.slow
def test_a_fast_phase_keeps_its_power(name, wrap):
    (points, exact), fine = SPECTRA[name], np.linspace(1.5, 1.6, 999)
    band = np.linspace(1.5, 1.6, points)
    s = np.moveaxis([[0 * band + 0.01, exact(band)], [exact(band), 0 * band]], 2, 0)
    found = wrap(swept_model(band, s))(wl=fine)
    assert abs(found["o1", "o2"] - exact(fine)).max() < 0.01
    assert abs(found["o1", "o1"] - 0.01).max() < 1e-8


@pytest.mark.parametrize(
    ("points", "exact", "words"),
    [
        (2, lambda wl: guide(wl, 2), "too fast near"),
        (3, ring, "too fast near"),
        (4, ring, "too fast near"),
        (21, ring, "too fast near"),
        (51, lambda wl: guide(wl, 180), "too fast"),
        (51, lambda wl: guide(wl, 80).conj(), "conjugate it"),
    ],
)
def test_a_sweep_that_is_too_coarse(points, exact, words):
    band = np.linspace(1.5, 1.6, points)
    with pytest.warns(fdfd.AccuracyWarning, match=words):
        swept_model(band, exact(band)[:, None, None])


def test_the_slope_by_wavelength_is_the_group_delay(sax):
    model = swept_model(BAND, guide(BAND, 9)[:, None, None])
    slope = jax.grad(lambda wl: jax.numpy.angle(model(wl=wl)["o1", "o1"]))(1.55)
    assert_close(slope, -2 * np.pi * 9 * 4.19 / 1.55**2, 1e-5)


def test_a_circuit_has_one_wavelength(sax):
    def circuit(part, first, second):
        netlist = {
            "instances": {"part": "part", "line": "straight"},
            "connections": {f"part,{second}": "line,in0"},
            "ports": {"a": f"part,{first}", "b": "line,out0"},
        }
        return sax.circuit(netlist, {"part": part, "straight": sax.models.straight})[0]

    def swept(band):
        return circuit(
            swept_model(band, guide(band, 3)[:, None, None] * (1 - np.eye(2))), "o1", "o2"
        )

    mesh = mesh_model(fm.clements(2, seed=0), center=1.53)
    for made in (swept(BAND + 0.03), circuit(mesh, "in0", "out1")):
        assert made()["a", "b"] == made(wl=1.55)["a", "b"] != made(wl=1.56)["a", "b"]
    other_band = swept(BAND - 0.25)
    assert_close(abs(other_band(wl=1.31)["a", "b"]), 1, 1e-6)
    with pytest.raises(ValueError, match=r"does not reach wl = 1\.55"):
        other_band()
