"""Threads that share a mesh must give the bits of one thread, however they interleave."""

import threading

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from support import check, field, scrambled

import fastmesh as fm
from fastmesh.engine import costs, planning
from fastmesh.mesh import engine_of, hardware_of
from fastmesh.parallel import groups, pipelines, threads


@pytest.fixture
def allow_threads(monkeypatch):
    """Small meshes go to groups, on a pool with more threads than this machine may have cores."""
    monkeypatch.setattr(threads, "THREAD_WORK", 1)
    monkeypatch.setattr(
        groups, "_History", type("History", (), {"was_poor": False, "resting_until": 0})
    )
    monkeypatch.setattr(groups, "_REST", 0)
    monkeypatch.setattr(threads, "cores", lambda: 5)
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    monkeypatch.setattr(costs, "SPAN_PER_THREAD", {"shears": 1, "columns": 1})
    monkeypatch.setattr(planning, "products_pay", lambda *_: False)
    return lambda count: monkeypatch.setenv("FASTMESH_NUM_THREADS", str(count))


def ragged(n, depth, cell, rng):
    """Each column is a run of neighbours that starts and ends anywhere."""
    ends = np.sort(rng.integers(0, n, (depth, 2)))
    return fm.from_columns(n, [[(p, p + 1) for p in range(a, b, 2)] for a, b in ends], cell=cell)


def results(mesh, x, delta):
    mesh = mesh.with_phases(mesh.phases)
    y, pullback = mesh.vjp(x)
    return y, *pullback(delta), mesh(x), mesh.backward(delta), mesh.gradient(x, delta)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["clements", "reck", "ragged"]),
    st.sampled_from([*oracle.CELLS]),
    st.sampled_from([0, 0.05, 0.4]),
    st.booleans(),
)
def test_a_group_gives_the_bits_of_one_thread(
    allow_threads, monkeypatch, seed, layout, cell, loss, with_shears
):
    rng = np.random.default_rng(seed)
    n, depth, batch = map(int, rng.integers([2, 1, 1], [260, 300, 100 if with_shears else 6]))
    monkeypatch.setattr(planning, "shears_pay", lambda *_: with_shears)
    if layout == "ragged":
        mesh = ragged(n, depth, cell, rng)
    else:
        mesh = fm.reck(n, cell=cell) if layout == "reck" else fm.clements(n, depth, cell=cell)
    mesh, (x, delta) = scrambled(mesh, rng, 0.1, loss), field(rng, 2, batch, n)
    allow_threads(1)
    expected = results(mesh, x, delta)
    for group_size in (2, 5):
        monkeypatch.setattr(planning, "_split", lambda *_, k=group_size: ([slice(0, batch)], k))
        np.testing.assert_equal(results(mesh, x, delta), expected)
    monkeypatch.setattr(planning, "_split", SPLIT)


SPLIT = planning._split


@pytest.mark.parametrize("batch", [3, 140])
def test_groups_side_by_side_against_the_dense_model(allow_threads, monkeypatch, batch, rng):
    allow_threads(4)
    monkeypatch.setattr(costs, "LEAST_PIPELINE_SPAN", 0)
    mesh = scrambled(fm.clements(70, 140), rng, 0.1, 0.1)
    plan = engine_of(mesh).plan(batch, "vjp")
    assert (len(plan.shares), plan.group_size) == ((1, 4) if batch == 3 else (2, 2))
    check(mesh, *field(rng, 2, batch, 70))


def test_only_columns_of_neighbours_go_to_a_group():
    far, gaps = [[(0, 3), (2, 5)]] * 9, [[(0, 1), (4, 5)]] * 9
    meshes = (
        fm.clements(8, 5),
        fm.reck(8),
        fm.butterfly(8),
        *(fm.from_columns(6, c) for c in (far, gaps)),
    )
    assert [hardware_of(mesh).architecture.sizes.span for mesh in meshes] == [5, 8, 0, 0, 0]


@pytest.mark.parametrize(("n", "batch"), [(1024, 64), (4096, 8), (4096, 64), (4096, 1)])
def test_sixteen_threads_hold_one_gradient(n, batch, monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "16")
    sizes = planning.Sizes(n, n, n * (n - 1) // 2, n * n, n, span=n)
    plan = planning.plan(sizes, 1, 16, batch, "vjp")
    assert len(plan.shares) == 1
    assert plan.group_size >= 12


@njit(nogil=True)
def wait_for_the_stage_before(shared, token):
    return pipelines.wait(shared, 1, 1, token)


@pytest.mark.compiles
def test_a_thread_that_fails_leaves_no_other_waiting(allow_threads):
    ended, started = [], threading.Event()

    def kernel(_, token):
        if threading.current_thread() is threading.main_thread():
            assert started.wait(60)
            raise MemoryError("in a stage")
        started.set()
        ended.append(wait_for_the_stage_before(pipelines.new_pipeline(2, 16), token))

    with pytest.raises(MemoryError, match="in a stage"):
        groups.run(2, 2, 16, kernel)
    assert ended == [False]


@pytest.mark.skipif(not groups._HAS_CLOCK, reason="needs a thread's time")
@pytest.mark.parametrize(("batch", "with_shears"), [(1, False), (30, True)])
def test_a_group_that_gets_no_second_core_rests(
    allow_threads, monkeypatch, batch, with_shears, rng
):
    allow_threads(2)
    monkeypatch.setattr(planning, "shears_pay", lambda *_: with_shears)
    monkeypatch.setattr(planning, "_split", lambda *_: ([slice(0, batch)], 2))
    mesh, (x, delta) = scrambled(fm.clements(150), rng, 0.1, 0.05), field(rng, 2, batch, 150)
    expected = results(mesh, x, delta)
    for name in ("_LEAST_CORES", "_REST", "_LONGEST_REST"):
        monkeypatch.setattr(groups, name, 1e6)
    np.testing.assert_equal(results(mesh, x, delta), expected)
    ran = []
    groups.run(2, 9, 16, lambda shared, _: ran.append(shared))
    assert [shared.chunk for shared in ran] == [pipelines.FINISHED]
