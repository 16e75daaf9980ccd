"""Each ordinary mistake gets a message, and the set-up that it asks for gets none.

The test configuration turns every other `AccuracyWarning` into an error.
"""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdfd
from fdfd import Port, devices

CORE, CLADDING = 2.85**2, 1.44**2


def warnings_of(call):
    """What a call gives, and all that it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert all(w.category is fdfd.AccuracyWarning and w.filename == __file__ for w in caught)
    return result, "\n".join(str(w.message) for w in caught)


def drawn(*guides, size=(4, 4), turned=False):
    eps = devices.rasterize([(devices.guide(*g), CORE) for g in guides], size, 0.04, CLADDING)
    return eps.T if turned else eps


def ends(width=2.0, y=2.0, turned=False):
    if turned:
        return [Port((y, 1), width, "+y"), Port((y, 3), width, "-y")]
    return [Port((1, y), width, "+x"), Port((3, y), width, "-x")]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("start", "stop", "place"), [(0.6, 4, 0.6), (0.8, 4, 0.8), (0, 3.2, 3.2)])
def test_a_guide_that_stops_short(start, stop, place, turned):
    eps = drawn(((start, 2), (stop, 2), 0.3), turned=turned)
    _, said = warnings_of(lambda: fdfd.Simulation(eps).s_matrix(ends(turned=turned)))
    assert f"changes behind it, at {'xy'[turned]} = {place}; draw it unchanged" in said


def test_a_step_at_the_pml_needs_no_port_to_be_seen():
    _, said = warnings_of(lambda: fdfd.Simulation(drawn(((0, 2), (3.4, 2), 0.32))))
    assert "eps changes along x at (3.4, 1.86)" in said
    _, said = warnings_of(lambda: fdfd.Simulation(drawn(((0.6, 2), (4, 2), 0.32), turned=True)))
    assert "eps changes along y at (1.86, 0.6)" in said
    fdfd.Simulation(drawn(((0.08, 2), (3.92, 2), 0.3))).s_matrix(ends())  # no light gets that far


def test_ports_that_light_reaches_from_behind():
    sim = fdfd.Simulation(drawn(((0, 2), (4, 2), 0.3)))
    _, said = warnings_of(lambda: sim.s_matrix([ends()[0], Port((3, 2), 2, "+x")]))
    assert "ports[1]" in said
    assert "must point into the device" in said
    _, said = warnings_of(lambda: fdfd.Simulation(sim.eps, pml=(1, 15)).s_matrix(ends()))
    assert "the PML is too thin" in said
    _, said = warnings_of(lambda: fdfd.Simulation(sim.eps, pml=(0, 15)).s_matrix(ends()))
    assert "x is periodic" in said


@given(st.floats(0, 0.9), st.floats(0.8, 2.4), st.integers(2, 15), st.sampled_from(["Ez", "Hz"]))
def test_a_straight_guide_is_right_or_said_to_be_wrong(start, width, pml, polarization):
    eps = drawn(((start, 1.9), (4, 1.9), 0.4), size=(4, 3.8))
    sim, _ = warnings_of(lambda: fdfd.Simulation(eps, pml=pml, polarization=polarization))
    try:
        s, said = warnings_of(lambda: sim.s_matrix(ends(width, 1.9)))
    except ValueError as error:
        s, said = np.eye(2), str(error)
    assert said or abs(abs(s[1, 0]) ** 2 - 1) < 0.01
    assert ("times the power that enters" in said) == (np.linalg.norm(s, 2) ** 2 > 1.002)


@pytest.mark.parametrize("polarization", ["Ez", "Hz"])
def test_the_narrowest_port_that_is_accepted_raises_no_warning(polarization):
    sim = fdfd.Simulation(drawn(((0, 2), (4, 2), 0.32)), polarization=polarization)
    for width in np.arange(0.8, 2, 0.08):
        try:
            sim.mode(ends(width)[0])
        except ValueError:
            continue
        assert abs(sim.s_matrix(ends(width))[1, 0]) ** 2 == pytest.approx(1, abs=4e-3)


def test_gain_gives_no_warning_where_eps_has_it():
    eps = drawn(((0, 2), (4, 2), 0.3)).astype(complex)
    eps[40:60] -= 0.1j
    assert abs(fdfd.Simulation(eps).s_matrix(ends())[1, 0]) > 1.05


@pytest.mark.parametrize("other", [0.4, 0.5])
def test_a_port_that_covers_a_neighbour(other):
    sim = fdfd.Simulation(drawn(((0, 3), (4, 3), 0.4), ((0, 4.2), (2, 4.2), other), size=(4, 6)))
    _, said = warnings_of(lambda: sim.s_matrix(ends(4.0, 3)))
    assert said.startswith("ports[0]")
    assert "also covers a guide at y = 4.2" in said
    assert abs(sim.s_matrix(ends(1.6, 3))[1, 0]) ** 2 > 0.999


def test_a_port_on_the_middle_of_an_array():
    sim = fdfd.Simulation(drawn(*(((0, y), (4, y), 0.4) for y in (1.8, 3, 4.2)), size=(4, 6)))
    assert "also covers a guide" in warnings_of(lambda: sim.source(Port((1, 3), 4.4, "+x")))[1]


def test_a_narrower_neighbour_matters_only_to_higher_modes():
    sim = fdfd.Simulation(drawn(((0, 3), (4, 3), 0.6), ((0, 4.2), (4, 4.2), 0.3), size=(4, 6)))
    sim.mode(Port((1, 3), 4.4, "+x"))
    assert "of mode 1 lies off" in warnings_of(lambda: sim.mode(Port((1, 3), 4.4, "+x", 2)))[1]


@pytest.mark.parametrize("places", [(1.76, 2.24), (1.56, 2, 2.44)])
def test_joint_modes_of_close_cores_give_no_warning(places):
    sim = fdfd.Simulation(drawn(*(((0, y), (4, y), 0.32) for y in places)))
    even, odd = (sim.mode(Port((1, 2), 2.72, "+x", mode)).profile for mode in (0, 1))
    assert np.allclose(even, even[::-1])
    assert np.allclose(odd, -odd[::-1])


def test_twins_that_do_not_couple_have_no_definite_modes():
    sim = fdfd.Simulation(drawn(*(((0, y), (4, y), 0.4) for y in (1.6, 5.6)), size=(4, 7.2)))
    assert "any mixture" in warnings_of(lambda: sim.mode(Port((1, 3.6), 6, "+x")))[1]


@pytest.mark.parametrize("staircase", [False, True])
@pytest.mark.parametrize("degrees", [-4, 10])
def test_a_weak_guide_at_an_angle(degrees, staircase):
    slope, (core, cladding) = np.tan(np.radians(degrees)), (1.454**2, 1.444**2)
    guide = devices.guide((-4, 17 - 8 * slope), (12, 17 + 8 * slope), 5)
    eps = devices.rasterize([(guide, core)], (8, 34), 0.1, cladding)
    eps = np.where(eps > (core + cladding) / 2, core, cladding) if staircase else eps
    _, said = warnings_of(lambda: fdfd.Simulation(eps, dl=0.1).source(Port((4, 17), 24, "+x")))
    angle = float(said.partition("crosses it at about ")[2].partition("°")[0])
    assert angle == pytest.approx(abs(degrees), rel=0.3 if staircase else 0.02)


def test_a_bend_right_beside_a_port_is_no_tilt():
    parts = [
        devices.guide((0, 2), (1.1, 2), 0.4),
        devices.arc((1.1, 4), 2, (-90, 0), 0.4),
        devices.guide((3.1, 4), (3.1, 6), 0.4),
    ]
    eps = devices.rasterize([(part, CORE) for part in parts], (5, 5.2), 0.04, CLADDING)
    s = fdfd.Simulation(eps).s_matrix([Port((1, 2), 2, "+x"), Port((3.1, 4.12), 2, "-y")])
    assert abs(s[1, 0]) ** 2 > 0.95
