"""Pictures of a mesh."""

import oracle
import pytest
from support import assert_close, field

import fastmesh as fm
from fastmesh.plot import draw_mesh
from fastmesh.plot.mesh import _guide_powers


@pytest.mark.parametrize(
    "mesh",
    [fm.clements(1), fm.reck(1), fm.reck(5), fm.clements(150)]
    + [fm.butterfly(8, cell=cell).with_hardware(0.1) for cell in oracle.CELLS]
    + [fm.clements(5, cell="symmetric")],
    ids=repr,
)
def test_pictures_show_the_right_values(mesh, rng, tmp_path):
    x, delta = field(rng, 2, mesh.n)
    shown = {"phase": mesh.phases, "power": abs(mesh.amplitudes(x)) ** 2}
    for color, values in (shown | {"gradient": mesh.gradient(x, delta)}).items():
        figure = draw_mesh(mesh, color, x=x, delta=delta)
        assert_close(figure.axes[0].collections[-1].get_array().data, values)
        figure.savefig(tmp_path / "mesh.png")
    if mesh.depth:
        assert_close(_guide_powers(mesh, x)[-1, -1], abs(mesh(x)) ** 2)
    with pytest.raises(ValueError, match="needs x and delta"):
        draw_mesh(mesh, "gradient", x=x)
