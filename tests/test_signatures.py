"""Public signatures read as they were written, and a type checker knows what each call returns."""

import importlib
import inspect
import re
import subprocess
import sys
import typing

import pytest
from support import ROOT

MODULES = ["fastmesh", "fastmesh.plot", "fdfd", "fdfd.devices"]
MODULES += [".".join(p.with_suffix("").parts[-3:]) for p in ROOT.glob("f*/interop/[a-z]*.py")]


def functions_of(module):
    for thing in (getattr(module, name) for name in module.__all__):
        members = [thing]
        if inspect.isclass(thing):
            called = "__init__", "__call__", "__getitem__"
            members = [v for k, v in inspect.getmembers(thing) if k[0] != "_" or k in called]
        members = [getattr(m, "fget", getattr(m, "py_func", m)) for m in members]
        yield from (m for m in members if inspect.isfunction(m) and m.__module__[0] == "f")


@pytest.mark.parametrize("name", sorted(MODULES))
def test_they_read_as_written(name):
    if extra := {"jax": "jax", "sax": "jax", "torch": "torch"}.get(name.rpartition(".")[2]):
        pytest.importorskip(extra)
    functions = [*functions_of(importlib.import_module(name))]
    assert functions
    for thing in (getattr(sys.modules[name], each) for each in sys.modules[name].__all__):
        assert not (thing.__doc__ or f"{thing.__name__}(").startswith(f"{thing.__name__}("), thing
    for function in functions:
        text = str(inspect.signature(function))
        assert not re.search(r"numpy\.(_|nd|dt)|typing\.|collections\.|fastmesh\.|fdfd\.", text), (
            function
        )
        assert typing.get_type_hints(function).get("return") is not typing.Any, function


@pytest.mark.slow
def test_a_type_checker_knows_the_results(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text("""
from typing import assert_type
import numpy as np, fastmesh as fm, fdfd
from matplotlib.figure import Figure

mesh, eye = fm.clements(4), np.eye(4)
chip = fm.SimulatedChip(mesh)
assert_type(fm.program(mesh, eye, steps=3), fm.Mesh)
assert_type(fm.program(mesh, eye, return_error=True), tuple[fm.Mesh, float])
assert_type(fm.calibrate(chip, mesh, pulses=99), fm.Mesh)
assert_type(fm.calibrate(chip, mesh, return_error=True), tuple[fm.Mesh, float])
twin = fm.fit_twin(mesh, eye, [0], eye)
assert_type(twin.program(eye, return_error=True)[1], float)
assert_type(fm.decompose(eye), fm.Mesh | fm.Ensemble)
assert_type(fm.correct(mesh), fm.Mesh)
assert_type(fm.fit(mesh, eye, eye).network, fm.Network)
assert_type(fm.plot.draw_mesh(mesh), Figure)
assert_type(fdfd.devices.mzi_mesh(2).simulation(), fdfd.Simulation)
fm.program(mesh, eye, stpes=3)  # type: ignore[call-overload]
fm.load("file").absent  # type: ignore[union-attr]
fm.absent  # type: ignore[attr-defined]
""")
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", "--follow-imports=silent"]
    done = subprocess.run(
        [*command, tmp_path / "user.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
