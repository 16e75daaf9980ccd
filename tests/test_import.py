"""Importing loads and starts little."""

from support import run_python


def test_import_is_quiet():
    run_python("""
        import os, sys, threading
        from numba.core import event
        before = dict(os.environ)
        with event.install_recorder("numba:compile") as compiles:
            import fastmesh
        assert not compiles.buffer
        assert threading.active_count() == 1
        assert dict(os.environ) == before
        assert not {"matplotlib", "torch", "jax", "pypardiso", "fdfd"} & set(sys.modules)
    """)


def test_submodules_load_on_first_use():
    run_python("""
        import sys, fastmesh as fm, fdfd
        assert not {"shapely", "matplotlib"} & set(sys.modules)
        assert fdfd.devices.box and fm.plot.draw_mesh
        assert fm.interop.scipy.objective and fdfd.interop
        assert not any(hasattr(fm, name) for name in ("absent", "__main__", "plot.mesh"))
    """)
