"""Whatever points into an array keeps that array alive. `.ci/run` also turns off LLVM's pruning."""

import ast

import numba
import numpy as np
import pytest
from support import ROOT

from fastmesh.parallel.primitives import closure
from fastmesh.simd.jit import allocating
from fastmesh.simd.views import onward, window


def test_a_view_keeps_its_array():
    @numba.njit
    def views():
        first, second = window(np.arange(50.0), (1, 2, 3)), onward(np.arange(50.0), 47)
        return first, second, np.full(50, -1.0), np.full(50, -1.0)  # which would take their places

    first, second, *_ = views()
    assert (first.tolist(), second.tolist()) == ([[1, 2, 3], [4, 5, 6]], [47, 48, 49])


def test_a_closure_is_refused_where_its_arrays_could_be_freed():
    task = allocating(lambda given, part: None)
    with pytest.raises(TypeError, match="counts no references"):
        numba.njit(lambda: closure(task, (np.ones(3),)))()


def test_bare_addresses_and_borrowed_views_stay_in_helpers_that_count_no_references():
    """A helper that counts none gives a view no reference, so its caller must count none either."""
    paths = [*ROOT.glob("fastmesh/kernels/**/*.py"), *ROOT.glob("fastmesh/parallel/*.py")]
    nodes = [node for path in paths for node in ast.parse(path.read_text("utf-8")).body]
    holders = {"Array"} | {
        node.name
        for node in nodes
        if isinstance(node, ast.ClassDef) and ": Array" in ast.unparse(node)
    }

    def compiled(*ways):
        functions = (node for node in nodes if isinstance(node, ast.FunctionDef))
        return [f for f in functions if {*map(ast.unparse, f.decorator_list)} & {*ways}]

    def names(node):
        return {getattr(n, "id", getattr(n, "attr", None)) for n in ast.walk(node)}

    lenders = {f.name for f in compiled("inline", "routine") if names(f.returns) & holders}
    counting = compiled("kernel", "allocating")
    assert lenders
    assert len(counting) > 30
    assert not [f.name for f in counting if names(f) & {"ctypes", "closure", *lenders}]
