"""Imports point one way, and private attributes stay in the file that has them."""

import ast

import pytest
from support import ROOT

LEVELS = [
    "__init__ __main__ _released",
    "cli",
    "interop plot storage studies",
    *"paper classifier data nn insitu programming mesh engine kernels simd".split(),  # noqa: SIM905
    "_archive _progress",
]
LEVEL = {room: level for level, rooms in enumerate(LEVELS) for room in rooms.split()}
SOURCES = [
    path.relative_to(ROOT) for name in ("fastmesh", "fdfd") for path in (ROOT / name).rglob("*.py")
]
# Of named tuples, ctypes, Numba and PyTorch.
FOREIGN = {
    "_replace",
    "_fields",
    "_name",
    "_cache",
    "_getvalue",
    "_C",
    "_AutoDispatchBelowAutograd",
    "_current_autograd_node",
    "_get_sequence_nr",
    "_sequence_nr",
    "_are_functorch_transforms_active",
}


def nodes(path, kind):
    tree = ast.parse((ROOT / path).read_text("utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def test_imports_point_down():
    for path in (path for path in SOURCES if path.parts[0] == "fastmesh"):
        own = LEVEL[path.parts[1].removesuffix(".py")]
        for node in nodes(path, ast.ImportFrom):
            if node.level == len(path.parts) - 1:
                rooms = [node.module] if node.module else [alias.name for alias in node.names]
                assert all(LEVEL.get(room.split(".")[0], 99) >= own for room in rooms), (
                    path,
                    rooms,
                )


@pytest.mark.parametrize("package", ["fastmesh", "fdfd"])
def test_private_attributes_stay_at_home(package):
    for path in (path for path in SOURCES if path.parts[0] == package):
        used = {a.attr: a for a in nodes(path, ast.Attribute) if a.attr[0] == "_" != a.attr[1]}
        own = {a.attr for a in nodes(path, ast.Attribute) if getattr(a.value, "id", "") == "self"}
        own |= {getattr(field.target, "id", "") for field in nodes(path, ast.AnnAssign)}
        own |= {function.name for function in nodes(path, ast.FunctionDef)}
        assert not used.keys() - own - FOREIGN, path
