"""The full-vector mode solver, and the 2D indices that are fitted to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdfd.devices import Stack, slab_index
from fdfd.sections import flattening
from fdfd.sections.materials import index_of
from fdfd.sections.stack import GuideSection
from fdfd.sections.vector_modes import HalfGrid, graded


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("polarization", ["TE", "TM"])
def test_a_slab_between_metal_walls_against_its_closed_form(polarization, even, monkeypatch):
    """Each slab mode travels at an angle, so that all three components take part."""
    monkeypatch.setattr("fdfd.sections.vector_modes._GROWTH", 0.05)
    x, y = np.linspace(0, 0.6, 81) ** 1.2 / 0.6**0.2, graded([0, 0.3], 0.001, 0.003, 3, True)
    middles = (y[1:] + y[:-1]) / 2
    eps = np.tile(np.select([middles < 0, middles < 0.3], [1.5**2, 3.4**2], 1), (80, 1))
    across = 1.55 / 1.2 * (1 if even else 0.5)
    exact = np.sqrt(slab_index(0.3, 3.4, 1.5, 1.55, polarization, cover_index=1) ** 2 - across**2)
    (mode,) = HalfGrid(x, y, even).modes(eps, 1.55, exact + 0.01, 1)
    assert mode.index == pytest.approx(exact, rel=2e-4)


# By femwell 0.1.12, with elements of second order and of 20 to 30 nm.
@pytest.mark.parametrize(
    ("stack", "width", "expected"),
    [
        pytest.param(
            Stack(0.22, 3.476, 1.444), 0.5, [2.4454, 1.7704, 1.4928], marks=pytest.mark.slow
        ),
        pytest.param(
            Stack(0.22, 3.476, 1.444, "air"), 0.5, [2.3844, 1.5811], marks=pytest.mark.slow
        ),
        (Stack(0.22, 3.476, 1.444, slab=0.09), 0.5, [2.5676]),
        (Stack(0.4, 2.0, lambda _: 1.444), 1.0, [1.6407, 1.5689]),
    ],
)
def test_against_finite_elements(stack, width, expected):
    found = [mode.index for mode in stack.modes(width)][: len(expected)]
    assert found == pytest.approx(expected, rel=3e-3)


def test_a_pair_against_finite_elements():
    pair = GuideSection(Stack(0.22, 3.476, 1.444), 0.5, 1.55, 0.2)
    splitting = pair.index(1.55, "TE") - pair.index(1.55, "TE", odd=True)
    assert splitting == pytest.approx(2.45682 - 2.43633, rel=0.01)


def test_the_standard_guide():
    te, tm, *_ = Stack().modes(0.5)
    assert (te.index, te.group_index) == (pytest.approx(2.4455, 0.005), pytest.approx(4.191, 0.01))
    assert tm.te_fraction < 0.1 < 0.9 < te.te_fraction
    section = GuideSection(Stack(), 0.5, 1.55)
    slope = (section.index(1.555, "TM") - section.index(1.545, "TM")) / 0.01
    assert tm.group_index == pytest.approx(tm.index - 1.55 * slope, rel=1e-3)
    # Inside the core the field has no divergence, on both sides of the mirror.
    for mode in (te, tm):
        ex, ey, ez = mode.e
        along = 2j * np.pi / 1.55 * mode.index * ez
        total = np.gradient(ex, mode.x, axis=0) + np.gradient(ey, mode.y, axis=1) + along
        inside = np.ix_(abs(mode.x) < 0.2, abs(mode.y - 0.11) < 0.07)
        assert abs(total[inside]).max() < 0.02 * abs(along[inside]).max()


def test_materials():
    found = [index_of(name, 1.55) for name in ("silicon", "oxide", "nitride", "air")]
    assert found == pytest.approx([3.476, 1.444, 1.996, 1], abs=5e-4)


@given(st.floats(0.3, 1), st.floats(0.9, 1.5), st.floats(0.1, 0.3), st.sampled_from(["TE", "TM"]))
def test_a_fit_finds_the_indices_of_a_flat_pair(width, cladding, gap, polarization):
    guide = flattening.FlatGuide(width, 1.55, polarization)
    index = slab_index(width, 2.9, cladding, 1.55, "TM" if polarization == "TE" else "TE")
    splitting = guide.index(2.9, cladding, 0, gap) - guide.index(2.9, cladding, 1, gap)
    assert guide.fit(index, splitting, gap) == pytest.approx((2.9, cladding), rel=1e-6)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("core must be one of 'silicon'", lambda: Stack(core="Si")),
        ("slab must be under", lambda: Stack(slab=0.22)),
        ("must exceed that around it", lambda: Stack(core="air").modes(0.5)),
        ("known from 1.2 to 14 um", lambda: Stack().modes(0.5, 0.8)),
        ("500 um wide is out of range", lambda: Stack().modes(500)),
        ("has no TM mode", lambda: flattening.fitted(Stack(0.05), "TM", 0.1, (1.55, 1.55), 0.02)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
