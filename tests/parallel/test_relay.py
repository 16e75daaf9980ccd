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
from fastmesh.engine import methods
from fastmesh.mesh import hardware_of
from fastmesh.parallel import relay, teams, threads


@pytest.fixture
def crew(monkeypatch):
    """Small meshes go to teams, on a pool with more threads than this machine may have cores."""
    monkeypatch.setattr(threads, "THREAD_WORK", 1)
    monkeypatch.setattr(teams, "_Record", type("Record", (), {"failed": False, "resting_until": 0}))
    monkeypatch.setattr(teams, "_REST", 0)
    monkeypatch.setattr(threads, "cores", lambda: 5)
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    monkeypatch.setattr(methods, "SPAN_PER_THREAD", {True: 1, False: 1})
    monkeypatch.setattr(methods, "is_dense", lambda *_: False)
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
def test_a_team_gives_the_bits_of_one_thread(crew, monkeypatch, seed, layout, cell, loss, tiled):
    rng = np.random.default_rng(seed)
    n, depth, batch = map(int, rng.integers([2, 1, 1], [260, 300, 100 if tiled else 6]))
    monkeypatch.setattr(methods, "is_tiled", lambda *_: tiled)
    if layout == "ragged":
        mesh = ragged(n, depth, cell, rng)
    else:
        mesh = fm.reck(n, cell=cell) if layout == "reck" else fm.clements(n, depth, cell=cell)
    mesh, (x, delta) = scrambled(mesh, rng, 0.1, loss), field(rng, 2, batch, n)
    crew(1)
    expected = results(mesh, x, delta)
    for team in (2, 5):
        monkeypatch.setattr(methods, "split", lambda *_, k=team: (tiled, [slice(0, batch)], k))
        np.testing.assert_equal(results(mesh, x, delta), expected)
    monkeypatch.setattr(methods, "split", SPLIT)


SPLIT = methods.split


@pytest.mark.parametrize("batch", [3, 140])
def test_teams_side_by_side_against_the_dense_model(crew, batch, rng):
    crew(4)
    mesh = scrambled(fm.clements(70, 140), rng, 0.1, 0.1)
    _, shares, team = methods.split(batch > 3, mesh.n_mzi, batch, "vjp", 8, batch, 70)
    assert (len(shares), team) == ((1, 4) if batch == 3 else (2, 2))
    check(mesh, *field(rng, 2, batch, 70))


def test_only_columns_of_neighbours_go_to_a_team():
    far, gaps = [[(0, 3), (2, 5)]] * 9, [[(0, 1), (4, 5)]] * 9
    meshes = (
        fm.clements(8, 5),
        fm.reck(8),
        fm.butterfly(8),
        *(fm.from_columns(6, c) for c in (far, gaps)),
    )
    assert [hardware_of(mesh).architecture.span for mesh in meshes] == [5, 8, 0, 0, 0]


@pytest.mark.parametrize(("n", "batch"), [(1024, 64), (4096, 8), (4096, 64), (4096, 1)])
def test_sixteen_threads_hold_one_gradient(n, batch, monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "16")
    _, shares, team = methods.split(batch == 64, n * (n - 1) // 2, batch, "vjp", 8, batch, n)
    assert len(shares) == 1
    assert team >= 12


@njit(nogil=True)
def wait_for_the_leg_before(shared, token):
    return relay.wait(shared, 1, 1, token)


def test_a_thread_that_fails_leaves_no_other_waiting(crew):
    ended, started = [], threading.Event()

    def kernel(_, token):
        if threading.current_thread() is threading.main_thread():
            assert started.wait(60)
            raise MemoryError("in a leg")
        started.set()
        ended.append(wait_for_the_leg_before(relay.new_relay(2, 16), token))

    with pytest.raises(MemoryError, match="in a leg"):
        teams.run(2, 2, 16, kernel)
    assert ended == [False]


@pytest.mark.skipif(not teams._HAS_CLOCK, reason="needs a thread's time")
@pytest.mark.parametrize(("batch", "tiled"), [(1, False), (30, True)])
def test_a_team_that_gets_no_second_core_rests(crew, monkeypatch, batch, tiled, rng):
    crew(2)
    monkeypatch.setattr(methods, "is_tiled", lambda *_: tiled)
    monkeypatch.setattr(methods, "split", lambda *_: (tiled, [slice(0, batch)], 2))
    mesh, (x, delta) = scrambled(fm.clements(150), rng, 0.1, 0.05), field(rng, 2, batch, 150)
    expected = results(mesh, x, delta)
    for name in ("_WORTH", "_REST", "_LONGEST_REST"):
        monkeypatch.setattr(teams, name, 1e6)
    np.testing.assert_equal(results(mesh, x, delta), expected)
    ran = []
    teams.run(2, 9, 16, lambda shared, _: ran.append(shared))
    assert [shared.chunk for shared in ran] == [relay.FINISHED]
