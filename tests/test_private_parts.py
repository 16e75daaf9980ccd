"""A release of Numba or PyTorch that lacks a private part gets a fallback, or a clear error."""

import pytest
from support import run_python

HIDING = """
        import pkgutil
        resolve = pkgutil.resolve_name
        def without_hidden(name):
            if any(part in name for part in {hidden}):
                raise AttributeError(name)
            return resolve(name)
        pkgutil.resolve_name = without_hidden
"""
"""Hides names from us alone, since the libraries themselves still need them."""


def test_we_find_all_that_we_look_for_in_this_numba():
    from fastmesh.simd import numba_private

    assert "pipeline_class" in numba_private._HELPER_OPTIONS
    assert len(numba_private.compiler_locks()) == 2


def test_a_numba_without_a_part_that_is_needed():
    code = """
        import pytest
        with pytest.raises(ImportError, match="populate_array.*install 'numba>="):
            import fastmesh
    """
    run_python(HIDING.format(hidden=["populate_array"]) + code)


@pytest.mark.slow
def test_a_numba_without_the_parts_that_only_save_time(tmp_path):
    code = """
        import warnings, numpy as np, oracle
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("default")
            import fastmesh as fm
        assert "cannot cache" in str(said[0].message)
        mesh = fm.clements(5, seed=0)
        assert np.allclose(mesh.matrix(), oracle.matrix(mesh))
    """
    hidden = ["JITCodeLibrary", "CompileResult._rebuild", "_lock._lock"]
    run_python(HIDING.format(hidden=hidden) + code, NUMBA_CACHE_DIR=str(tmp_path))
    assert not [*tmp_path.rglob("*.nb*")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "hidden", ["dispatch_mode", "transforms_active", "_has_storage", "is_legacy_batchedtensor"]
)
def test_a_pytorch_without_a_part_that_only_allows_a_shortcut(hidden):
    pytest.importorskip("torch")
    code = """
        import numpy as np, torch, fastmesh as fm
        from fastmesh.interop.torch import MeshModule
        mesh, x = fm.clements(3, seed=0), np.eye(3) + 1j
        module = MeshModule(mesh)
        module(torch.tensor(x)).real.sum().backward()
        assert np.allclose(module.phases.grad, mesh.gradient(x, np.ones((3, 3))))
        assert np.allclose(torch.vmap(module)(torch.tensor(x)).detach(), mesh(x))
    """
    run_python(HIDING.format(hidden=[hidden]) + code)


@pytest.mark.slow
def test_a_pytorch_without_the_part_that_guards_a_checkpoint():
    pytest.importorskip("torch")
    code = """
        import pytest, torch
        from fdfd.interop.torch import s_matrix
        from support import small_device
        sim, ports = small_device()
        eps = torch.tensor(sim.eps)
        with pytest.raises(RuntimeError, match="_current_autograd_node.*install 'torch>="):
            s_matrix(sim, eps, ports)
        assert s_matrix(sim, eps, ports, wavelength=sim.wavelength).isfinite().all()
    """
    run_python(HIDING.format(hidden=["_current_autograd_node"]) + code)
