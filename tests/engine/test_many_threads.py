"""A vjp on a large node: its result, and the memory that its threads add."""

import tracemalloc

import pytest
from support import assert_close, field

import fastmesh as fm
from fastmesh.parallel import threads


@pytest.mark.parametrize(
    ("n", "batch"), [(256, 256), (200, 40), (512, 64), (700, 4), (64, 4096), (300, 900)]
)
@pytest.mark.slow
def test_128_threads_give_the_same_in_half_as_much_memory_again(n, batch, rng, monkeypatch):
    """The pool has fewer threads, but all that outlasts a part is counted."""
    monkeypatch.setattr(threads, "cores", lambda: 8)
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    mesh = fm.clements(n, seed=0)
    x, delta = field(rng, 2, batch, n)

    def run(count):
        monkeypatch.setenv("FASTMESH_NUM_THREADS", str(count))
        mesh.with_phases(mesh.phases).vjp(x)[1](delta)  # which may compile
        tracemalloc.start()
        y, pullback = mesh.with_phases(mesh.phases).vjp(x)
        results = y, *pullback(delta)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return results, peak

    (expected, alone), (found, shared) = run(1), run(128)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)
    assert shared <= 1.5 * alone
