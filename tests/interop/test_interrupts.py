"""Ctrl-C and the end of a script, while another library runs our code. Each signals only itself."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from support import ROOT, assert_close, run_python, small_device

import fastmesh as fm

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")

PRESSES = """
    import gc, os, random, signal, threading, time
    import numpy as np, fastmesh as fm
    from support import small_device

    signal.signal(signal.SIGINT, signal.default_int_handler)
    def press(call, count):
        right = np.array(call())
        gc.collect()
        gc.disable()  # JAX's own hook on the collector drops a Ctrl-C
        for _ in range(count):
            timer = threading.Timer(0.001 + 0.003 * random.random(), os.kill, (os.getpid(), 2))
            try:
                timer.start()
                stop = time.time() + 20
                while time.time() < stop:
                    assert np.allclose(np.array(call()), right, 1e-4, 1e-6), "a wrong result"
                raise SystemExit("a press was lost")
            except KeyboardInterrupt:
                pass
        assert np.allclose(np.array(call()), right, 1e-4, 1e-6)
"""
JAX_CALLS = """
    import jax, jax.numpy as jnp
    from fastmesh.interop.jax import propagate
    from fdfd.interop.jax import s_matrix

    small, large, (sim, ports) = fm.clements(4, seed=0), fm.clements(130, seed=0), small_device()
    def power(mesh, **flaws):
        return lambda p: abs(propagate(mesh, p, jnp.ones(mesh.n), **flaws)[0])
    functions = {
        "small": (power(small), small.phases),
        "large": (lambda p: propagate(large, p, jnp.ones(130)), large.phases),
        "gradient": (jax.grad(power(large)), large.phases),
        "flaws": (power(small, loss_db=0.1, splitter_error=0.1), small.phases),
        "hessian": (jax.hessian(power(small)), small.phases),
        "s": (lambda e: s_matrix(sim, e, ports), sim.eps),
        "spectrum": (
            jax.grad(lambda e: abs(s_matrix(sim, e, ports, wavelength=[1.5, 1.6])).sum()), sim.eps
        ),
    }
"""


@pytest.mark.slow
def test_ctrl_c_in_a_jitted_call():
    pytest.importorskip("jax")
    code = """
    for function, argument in functions.values():
        function, argument = jax.jit(function), jnp.asarray(argument)
        press(lambda: function(argument), int(os.environ.get("PRESSES", 60)))
    """
    run_python(PRESSES + JAX_CALLS + code)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGALRM"])
def test_a_signal_at_every_line_of_a_jitted_call(name):
    pytest.importorskip("jax")
    code = f"""
    import itertools, sys
    signal.signal(signal.SIGALRM, lambda *_: 1 / 0)
    function, argument = jax.jit(functions["large"][0]), jnp.asarray(large.phases)
    right, results = np.array(function(argument)), []
    for stop in itertools.count(1):
        lines = itertools.count(1)
        def trace(*_):
            if next(lines) == stop:
                signal.raise_signal(signal.{name})
            return trace
        try:
            sys.settrace(trace)
            results.extend(map(function, [argument]))  # no Python runs before it is stored
            sys.settrace(None)
            break
        except (KeyboardInterrupt, ZeroDivisionError):
            sys.settrace(None)
        assert np.array_equal(results.pop(), right)
    assert 100 < stop == next(lines)
    """
    run_python(PRESSES + JAX_CALLS + code)


@pytest.mark.slow
def test_a_large_jitted_call_leaves_the_main_thread_free_and_ends_with_the_script():
    """The main thread can take Ctrl-C only if XLA runs the call on another."""
    pytest.importorskip("jax")
    program = """
        import threading
        from fastmesh.engine.propagator import Propagator

        x, forward, started = jnp.ones((3000, 130)), Propagator.forward, threading.Event()
        function = jax.jit(lambda p, x: propagate(large, p, x))
        arguments = jnp.asarray(large.phases), x.astype("F")
        assert np.allclose(function(*arguments), large(x), atol=1e-4)
        def endless(self, x):
            assert threading.current_thread() is not threading.main_thread()
            started.set()
            while True:
                forward(self, x)
        Propagator.forward = endless
        result = function(*arguments)
        started.wait()
    """
    done = run_to_its_end(program)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_ctrl_c_in_pytorch():
    pytest.importorskip("torch")
    code = """
    import torch
    from fastmesh.interop.torch import MeshModule
    from fdfd.interop.torch import s_matrix

    module, (sim, ports) = MeshModule(fm.clements(130, seed=0)), small_device()
    x, eps = torch.ones(99, 130), torch.tensor(sim.eps, requires_grad=True)
    for f, leaf in [(lambda: module(x), module.phases), (lambda: s_matrix(sim, eps, ports), eps)]:
        press(lambda: torch.autograd.grad(f().real.sum(), leaf)[0].numpy(), 60)
    """
    run_python(PRESSES + code)


@pytest.mark.slow
def test_ctrl_c_while_llvm_calls_back(tmp_path):
    """It does so to store machine code when it compiles, and to fetch that from the cache."""
    code = """
        import signal, sys, numpy as np, fastmesh as fm

        signal.signal(signal.SIGINT, signal.default_int_handler)
        def press(frame, event, _):
            if event == "call" and frame.f_code.co_name.startswith("_raw_object_cache"):
                sys.setprofile(None)
                signal.raise_signal(signal.SIGINT)

        mesh = fm.clements(2)
        sys.setprofile(press)
        try:
            mesh.with_phases(np.ones(4))
        except KeyboardInterrupt:
            print(mesh.with_phases(np.ones(4)).phases.sum())
    """
    for _ in range(2):
        assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "4.0"


def test_ctrl_c_while_the_factors_are_freed():
    pytest.importorskip("pypardiso")
    code = """
        import signal, time
        from fdfd.solver import mkl
        from support import small_device

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sim, ports = small_device()
        sim.s_matrix(ports)
        mkl.call = lambda *_: signal.raise_signal(signal.SIGINT)
        try:
            del sim
            for _ in range(2000):
                time.sleep(0.01)
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert run_python(code).strip() == "interrupted"


def run_to_its_end(*parts):
    head = """
    import sys, numpy as np, fastmesh as fm
    from support import small_device
    """
    code = "".join(map(textwrap.dedent, (head, JAX_CALLS, *parts)))
    path = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | path, capture_output=True, text=True, timeout=200
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ending", "code"),
    [
        ("small", "sys.exit(3)", 3),
        ("gradient", "", 0),
        ("gradient", "del result, loop; 1 / 0", 1),
        ("hessian", "del result", 0),
        ("spectrum", "sys.exit(3)", 3),
    ],
)
def test_a_script_ends_with_days_of_work_queued(name, ending, code):
    pytest.importorskip("jax")
    program = f"""
        function, start = functions[{name!r}]
        step = lambda _, a: (a[0] + 1e-9 * function(a[0]).sum(), a[1] + 1)
        loop = jax.jit(lambda a, steps: jax.lax.fori_loop(0, steps, step, a))
        ballast = jnp.ones(5000)  # JAX queues a program only if it sees enough arithmetic
        result = jax.block_until_ready(loop((start, ballast), 2))
        for _ in range(5):
            result = loop(result, 10**9)
        {ending}
    """
    done = run_to_its_end(program)
    assert done.returncode == code, done.stderr
    assert done.stderr.count("Traceback") == ("1 / 0" in ending)


@pytest.mark.slow
def test_a_script_ends_inside_one_long_call():
    pytest.importorskip("jax")
    program = """
        import time
        band = np.linspace(1.5, 1.6, 20_000)
        result = jax.jit(lambda e: s_matrix(sim, e @ jnp.eye(56), ports, wavelength=band))(sim.eps)
        while sim.stats.solves < 4:
            time.sleep(0.01)
        class Last:
            def __del__(self, sim=sim, write=sys.stdout.write):
                write(str(sim.stats.factorizations))
        last = Last()
    """
    done = run_to_its_end(program)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 2000


@pytest.mark.slow
def test_what_a_queued_program_prints_is_not_lost():
    pytest.importorskip("jax")
    program = """
        function, p = functions["gradient"]
        def step(k, p):
            p = p - 1e-3 * function(p)
            jax.debug.print("{} {}", k, jnp.isfinite(p).all(), ordered=True)
            return p
        jax.jit(lambda p: jax.lax.fori_loop(0, 50, step, p))(p)
    """
    done = run_to_its_end(program)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "49 True"), done.stderr


@pytest.mark.parametrize("version", [(0, 99), (1, 0), ()])
def test_an_unknown_interface_is_not_read(version, monkeypatch):
    jax = pytest.importorskip("jax")
    from _fastmesh.xla import lowering
    from fastmesh.interop.jax import propagate
    from fdfd.interop.jax import s_matrix

    monkeypatch.setattr(lowering, "_VERSION", version)
    monkeypatch.setattr(lowering, "lower_work", None)
    mesh, x, (sim, ports) = fm.clements(3, seed=0), np.ones(3), small_device()
    slope = jax.grad(lambda p: propagate(mesh, p, x).real.sum())
    both = jax.jit(lambda p, e: (slope(p), s_matrix(sim, e, ports)))
    with pytest.warns(RuntimeWarning, match="does not know"):
        gradient, s = both(mesh.phases, sim.eps)
    assert_close(gradient, mesh.gradient(x, x), 1e-5)
    assert_close(s, sim.s_matrix(ports), 1e-5)


def test_the_installed_jax_is_known(tmp_path):
    jax = pytest.importorskip("jax")
    from _fastmesh.xla import abi

    assert abi.declared_version(jax.ffi.include_dir()) in abi.KNOWN
    assert abi.declared_version(str(tmp_path)) == ()
