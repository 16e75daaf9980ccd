"""Kernels that share out their own work."""

import ctypes
import itertools
import operator
import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, field, run_python, scrambled

import fastmesh as fm
from fastmesh.engine.products import products
from fastmesh.parallel import crew, threads
from fastmesh.parallel.tokens import never_cancelled
from fastmesh.simd.jit import allocating


@pytest.fixture
def helpers(monkeypatch):
    """Any work is cut into five parts. This sets how many threads there are to help."""
    monkeypatch.setattr(threads, "CREW_WORK", 1)
    monkeypatch.setattr(threads, "_LOOP_CALLS", 0)
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "5")

    def hire(count):
        monkeypatch.setattr(threads, "cores", lambda: count + 1)
        monkeypatch.setattr(threads, "_pool", threads._Pool())

    hire(3)
    return hire


def results(mesh, x, delta):
    mesh = mesh.with_phases(mesh.phases)
    y, pullback = mesh.vjp(x)
    return y, *pullback(delta), mesh(x), mesh.gradient(x, delta)


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize(("n", "batch"), [(7, 131), (24, 97), (45, 64), (70, 300), (9, 1400)])
@pytest.mark.usefixtures("method")
def test_the_bits_do_not_depend_on_who_helps(helpers, n, batch, dtype, rng):
    mesh = scrambled(fm.clements(n, dtype=dtype), rng, 0.1, 0.05)
    x, delta = field(rng, 2, batch, n)
    helped = [results(mesh, x, delta) for _ in range(4)]
    helpers(0)
    np.testing.assert_equal(helped, [results(mesh, x, delta)] * 4)
    assert_close(helped[0][0], x @ oracle.matrix(mesh).T, 1e-12 if dtype == "complex128" else 1e-4)


@given(st.integers(1, 80), st.integers(0, 700))
def test_products_in_parts(helpers, n, batch):
    rng = np.random.default_rng([n, batch])
    (x, partners), matrix = field(rng, 2, batch + 1, n), field(rng, n, n)
    out, sums = products(x, matrix, partners, copy := np.empty_like(x))
    assert_close(out, x @ matrix)
    assert_close(sums, partners.T @ x)
    assert np.array_equal(copy, x)


@pytest.mark.usefixtures("helpers")
def test_callers_at_once_with_tasks_of_python_between(rng):
    mesh, batches = fm.clements(40, seed=0), field(rng, 200, 2, 100, 40)

    def work(pair):
        return *results(mesh, *pair), threads.run(lambda part: part, 3)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(work, batches)), [*map(work, batches)])


@pytest.mark.usefixtures("helpers")
def test_helpers_come_and_go_home(rng):
    for _ in range(50):
        products(field(rng, 600, 16), field(rng, 16, 16))
    own, deadline = threads._pool.crew, time.monotonic() + 120
    while own.board[crew.LEFT] < own.summoned and time.monotonic() < deadline:
        time.sleep(0.01)
    assert own.board[crew.LEFT] == own.summoned >= 3


@pytest.mark.usefixtures("helpers")
@pytest.mark.parametrize(
    ("gap", "work", "first"), [(1e-2, 10**3, None), (1e-5, 10**3, 4), (1e-2, 10**7, 0)]
)
def test_little_work_wakes_helpers_only_in_a_loop(monkeypatch, gap, work, first):
    woken, clock = [], (1 + gap * call for call in range(9))
    monkeypatch.setattr(threads, "_LOOP_CALLS", 4)
    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=clock.__next__))
    monkeypatch.setattr(threads._pool, "summon", lambda _: woken.append(call))
    for call in range(9):  # noqa: B007
        threads.summon(2, work)
    assert woken == ([] if first is None else [*range(first, 9)])


@pytest.mark.parametrize("late", [1, crew._LOOKS, 3 * crew._LOOKS, crew._LOOKS_IF_DUE])
def test_a_helper_that_waited_for_its_caller_takes_the_task(monkeypatch, late):
    """The helper runs as plain Python, and the caller arrives during one of its pauses."""
    board, pauses, parts = crew.new_board(), itertools.count(1), []
    board[crew.DUE] = 1

    def pause():
        if next(pauses) == late:
            parts.append("the second")
            board[crew.DUE] = 0

    monkeypatch.setattr(crew, "published", operator.getitem)
    monkeypatch.setattr(crew, "count_up", operator.getitem)
    monkeypatch.setattr(crew, "give_way", pause)
    monkeypatch.setattr(crew, "_take_part", lambda _: parts and parts.pop())
    crew.serve.py_func(board, [0], 0)
    assert next(pauses) == late + crew._LOOKS + 1
    assert not parts


@pytest.mark.skipif(platform.machine() != "x86_64" or os.name == "nt", reason="x86's constants")
def test_helpers_round_as_their_caller_does(helpers, rng):
    x, matrix, library = field(rng, 3000, 32), field(rng, 32, 32), ctypes.CDLL(None)
    nearest = products(x, matrix)[0]
    library.fesetround(0x800)
    try:
        upward = [products(x, matrix)[0] for _ in range(20)]
        helpers(0)
        alone = products(x, matrix)[0]
    finally:
        library.fesetround(0)
    assert not np.array_equal(alone, nearest)
    np.testing.assert_equal(upward, [alone] * 20)


@allocating
def _allocate(given, part):
    sizes, done = given
    room = np.zeros(sizes[part], np.uint8)
    done[part] = 1 + room[sizes[0] - 1]


@pytest.mark.usefixtures("helpers")
def test_a_part_without_memory_fails_the_call():
    from numba import njit

    @njit(nogil=True)
    def run(sizes, done, board):
        crew.share_out(board, _allocate, (sizes, done), len(sizes), never_cancelled())

    with pytest.raises(MemoryError, match="no memory"):
        run(np.array([1, 1, 2**60, 1]), done := np.zeros(4), threads.summon(4, 0))
    assert done.tolist() == [1, 1, 0, 1]
    run(np.ones(4, int), done, threads.summon(4, 0))
    assert done.all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_fork_and_exit_while_a_helper_watches():
    code = """
        import os, warnings, numpy as np, fastmesh as fm
        warnings.simplefilter("ignore", DeprecationWarning)
        mesh, x = fm.clements(16, seed=0), np.ones((4000, 16))
        for _ in range(20):
            y = mesh(x)
            if not (child := os.fork()):
                os._exit(int(not np.array_equal(mesh(x), y)))
            assert os.waitpid(child, 0)[1] == 0
        print(mesh(x).shape)
    """
    assert run_python(code).strip() == "(4000, 16)"
