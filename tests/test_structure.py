"""Imports point one way, and private attributes stay in the file that has them."""

import ast
from collections import Counter

import pytest
from support import ROOT

FLOORS = {
    "fastmesh": "__init__ __main__ _released, cli, interop plot storage studies timing, paper, "
    "classifier, data, nn, insitu lab, programming, mesh, engine, kernels, parallel, simd, "
    "_archive _progress",
    "fdfd": "__init__ __main__ _released, cli, interop plot, devices, drawings, "
    "interference spectra sections, simulation, geometry ports, grid solver, doubts",
}
PACKAGES = [*FLOORS, "_fastmesh"]
SOURCES = [path.relative_to(ROOT) for name in PACKAGES for path in (ROOT / name).rglob("*.py")]
# Of named tuples, ctypes, Numba and PyTorch.
FOREIGN = {
    "_replace",
    "_make",
    "_fields",
    "_fields_",
    "_name",
    "_cache",
    "_getvalue",
    "_C",
    "_has_storage",
    "_functorch",
    "_lock",
    "_AutoDispatchBelowAutograd",
    "_current_autograd_node",
    "_get_sequence_nr",
    "_sequence_nr",
    "_are_functorch_transforms_active",
}


def nodes(path, kind):
    tree = ast.parse((ROOT / path).read_text("utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("package", FLOORS)
def test_imports_point_down(package):
    floors = enumerate(FLOORS[package].split(","))
    floor = {room: number for number, rooms in floors for room in rooms.split()}
    for path in (path for path in SOURCES if path.parts[0] == package):
        own = floor[path.parts[1].removesuffix(".py")]
        for node in nodes(path, ast.ImportFrom):
            if node.level == len(path.parts) - 1:
                rooms = [node.module] if node.module else [alias.name for alias in node.names]
                assert all(floor.get(room.split(".")[0], 99) >= own for room in rooms), path


def test_the_packages_keep_apart():
    barred = {"fastmesh": {"fdfd"}, "fdfd": {"fastmesh", "numba"}}
    barred["_fastmesh"] = {"fastmesh", "fdfd", "numba"}
    for path in (path for path in SOURCES if path.parts[:2] != ("fastmesh", "cli")):
        names = [node.module for node in nodes(path, ast.ImportFrom) if not node.level]
        names += [alias.name for node in nodes(path, ast.Import) for alias in node.names]
        assert not {name.partition(".")[0] for name in names} & barred[path.parts[0]], path


def test_each_folder_states_its_job_and_holds_about_a_dozen_files():
    for folder, count in Counter(path.parent for path in SOURCES if path.stem[:2] != "__").items():
        assert ast.get_docstring(nodes(folder / "__init__.py", ast.Module)[0]), folder
        assert count <= 12, folder


@pytest.mark.parametrize("package", PACKAGES)
def test_private_attributes_stay_at_home(package):
    for path in (path for path in SOURCES if path.parts[0] == package):
        used = {a.attr: a for a in nodes(path, ast.Attribute) if a.attr[0] == "_" != a.attr[1]}
        own = {a.attr for a in nodes(path, ast.Attribute) if getattr(a.value, "id", "") == "self"}
        own |= {getattr(field.target, "id", "") for field in nodes(path, ast.AnnAssign)}
        own |= {function.name for function in nodes(path, ast.FunctionDef)}
        assert not used.keys() - own - FOREIGN, path
