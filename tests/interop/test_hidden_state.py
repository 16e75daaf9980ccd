"""A result depends on what its call was given, however a framework replays, stacks or caches it."""

import copy
import functools

import numpy as np
import pytest
from support import ROOT, assert_close, field, run_python, scrambled, small_device

import fastmesh as fm

BAND = [1.5, 1.55, 1.6]


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    module.config.update("jax_enable_x64", True)
    yield module
    module.config.update("jax_enable_x64", False)


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.compiler.reset()
    return module


@pytest.fixture
def problem(rng):
    """A simulation at another wavelength, its ports, a map, weights, and the loss's gradient."""
    sim, ports = small_device(wavelength=1.45, polarization="Hz")
    eps, weights, value, gradient = sim.eps.copy(), field(rng, 2, 2), 0, 0
    eps[17:19, 24:28] += 1
    for wavelength in BAND:
        fresh = small_device(wavelength=wavelength, polarization="Hz")[0]
        fresh.update(eps)
        s, pullback = fresh.s_matrix_vjp(ports)
        value, gradient = value + (s * weights).real.sum(), gradient + pullback(weights)
    return sim, ports, eps, weights, value, gradient


def assert_untouched(sim, ports):
    fresh = small_device(wavelength=1.45, polarization="Hz")[0]
    assert (sim.wavelength, np.array_equal(sim.eps, fresh.eps)) == (1.45, True)
    assert_close(sim.s_matrix(ports), fresh.s_matrix(ports))


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("way", ["array", "loop", "vmap", "map", "checkpoint", "all"])
def test_a_loss_over_wavelengths_in_jax(way, jit, jax, problem):
    from fdfd.interop.jax import s_matrix

    (sim, ports, eps, weights, value, gradient), band = problem, np.array(BAND)

    def one(eps, wavelength):
        return (s_matrix(sim, eps, ports, wavelength=wavelength) * weights).real.sum()

    loss = {
        "array": lambda e: one(e, BAND),
        "loop": lambda e: sum(one(e, w) for w in BAND),
        "vmap": lambda e: jax.vmap(one, (None, 0))(e, band).sum(),
        "map": lambda e: jax.lax.map(functools.partial(one, e), band).sum(),
        "checkpoint": lambda e: sum(jax.checkpoint(one)(e, w) for w in BAND),
        "all": lambda e: jax.vmap(jax.checkpoint(jax.jit(one)))(
            jax.numpy.stack([e] * 3), band
        ).sum(),
    }[way]
    both = jax.value_and_grad(loss)
    found = (jax.jit(both) if jit else both)(eps)
    assert_close(found[0], value)
    assert_close(found[1], gradient, 1e-9)
    assert_untouched(sim, ports)


@pytest.mark.parametrize("way", ["array", "vmap", "checkpoint", "reentrant", "compiled"])
def test_a_loss_over_wavelengths_in_pytorch(way, torch, problem):
    from torch.utils.checkpoint import checkpoint

    from fdfd.interop.torch import s_matrix

    sim, ports, eps, weights, value, gradient = problem
    leaf, weights = torch.tensor(eps, requires_grad=True), torch.tensor(weights)
    band = torch.tensor(BAND, dtype=torch.float64)

    def one(eps, wavelength):
        return (s_matrix(sim, eps, ports, wavelength=wavelength) * weights).real.sum()

    compiled = torch.compile(one, fullgraph=True, backend="aot_eager")
    loss = {
        "array": lambda: one(leaf, BAND),
        "vmap": lambda: torch.vmap(one, (None, 0))(leaf, band).sum(),
        "checkpoint": lambda: sum(checkpoint(one, leaf, w, use_reentrant=False) for w in BAND),
        "reentrant": lambda: sum(checkpoint(one, leaf, w, use_reentrant=True) for w in BAND),
        "compiled": lambda: compiled(leaf, BAND[0]) + sum(compiled(leaf, w) for w in band[1:]),
    }[way]()
    loss.backward()
    assert_close(loss.item(), value)
    assert_close(leaf.grad.numpy(), gradient, 1e-9)
    assert_untouched(sim, ports)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_that_meets_another_wavelength(reentrant, torch, problem):
    from torch.utils.checkpoint import checkpoint

    from fdfd.interop.torch import s_matrix

    sim, ports, eps, weights, _, gradient = problem
    leaf = torch.tensor(eps, requires_grad=True)
    replay = functools.partial(checkpoint, use_reentrant=reentrant)

    def one(eps, *wavelength):
        sim.update(None, *wavelength)
        return (s_matrix(sim, eps, ports) * torch.tensor(weights)).real.sum()

    sum(replay(one, leaf, w) for w in BAND).backward()  # each replay sets its own
    replay(lambda e: sum(one(e, w) for w in BAND), leaf).backward()
    for wavelength in BAND:  # and here none is replayed late
        sim.update(wavelength=wavelength)
        replay(one, leaf).backward()
    assert_close(leaf.grad.numpy(), 3 * gradient, 1e-9)
    loss = sum(sim.update(wavelength=w) or replay(one, leaf) for w in BAND)
    with pytest.raises(RuntimeError, match=r"wavelength 1\.55, but on its replay sim has 1\.6"):
        loss.backward()


def test_a_traced_program_keeps_its_wavelength_and_leaves_that_of_sim(jax):
    from fdfd.interop.jax import s_matrix

    (sim, ports), eps = small_device(wavelength=1.5), 1.01 * small_device()[0].eps
    traced = jax.jit(lambda e: s_matrix(sim, e, ports))
    first = np.array(traced(eps))
    sim.update(sim.eps / 1.01, 1.6)
    with pytest.warns(RuntimeWarning, match=r"still solves at 1\.5.*wavelength="):
        assert_close(np.array(traced(eps)), first)
    fresh = small_device(wavelength=1.6)[0]
    fresh.update(eps)
    assert sim.wavelength == 1.6
    assert_close(sim.s_matrix(ports), fresh.s_matrix(ports))


def test_bad_wavelengths(jax, torch):
    from fdfd.interop import jax as in_jax
    from fdfd.interop import torch as in_torch

    sim, ports = small_device()
    ours = functools.partial(in_jax.s_matrix, sim, sim.eps, ports)
    theirs = functools.partial(in_torch.s_matrix, sim, torch.tensor(sim.eps), ports)
    for call in (ours, theirs):
        with pytest.raises(ValueError, match="wavelength must be positive"):
            call(wavelength=[1.5, -1])
        with pytest.raises(TypeError, match="wavelength must"):
            call(wavelength=1j)
        assert call(wavelength=[]).shape == (0, 2, 2)
    with pytest.raises(NotImplementedError, match="no derivative by the wavelength"):
        jax.grad(lambda w: ours(wavelength=w)[0, 0].real)(1.5)
    for slope in (torch.func.grad, torch.func.jacfwd):
        with pytest.raises(NotImplementedError, match="no derivative by the wavelength"):
            slope(lambda w: theirs(wavelength=w)[0, 0].real)(torch.tensor(1.5))


def modules_of(rng, n=4, loss_db=1.0, **options):
    from fastmesh.interop.torch import MeshModule

    design = fm.clements(n, seed=0, **options)
    chips = [design, *(scrambled(design, rng, 0.1, loss_db, offsets=True) for _ in range(2))]
    return chips, [*map(MeshModule, chips)]


@pytest.mark.parametrize(("n", "loss_db"), [(4, 1), (4, 30), (130, 0.01)])
def test_stacked_modules_keep_their_hardware(n, loss_db, torch, rng):
    (chips, modules), (x, delta) = modules_of(rng, n, loss_db), field(rng, 2, 5, n)
    parameters, buffers = torch.func.stack_module_state(modules)
    base, func = copy.deepcopy(modules[0]).to("meta"), torch.func

    def loss(parameters, buffers, x=torch.tensor(x), delta=torch.tensor(delta)):  # noqa: B008
        return (func.functional_call(base, (parameters, buffers), x) * delta).real.sum()

    slopes = [chip.gradient(x, delta) for chip in chips]
    assert_close(
        func.vmap(func.grad(loss))(parameters, buffers)["phases"].numpy(force=True), slopes
    )
    func.vmap(loss)(parameters, buffers).sum().backward()
    assert_close(parameters["phases"].grad.numpy(), slopes)
    shared = {"phases": modules[1].phases}  # one design's phases, sent to every chip
    func.vmap(loss, (None, 0))(shared, buffers).sum().backward()
    tuned = [chip.with_phases(chips[1].phases) for chip in chips]
    assert_close(shared["phases"].grad.numpy(), sum(chip.gradient(x, delta) for chip in tuned))
    table = [[(c.with_phases(d.phases)(x) * delta).real.sum() for c in chips] for d in chips[:2]]
    two = {"phases": parameters["phases"][:2].detach()}
    assert_close(func.vmap(func.vmap(loss, (None, 0)), (0, None))(two, buffers).numpy(), table)
    assert_close(func.vmap(func.vmap(loss, (0, None)), (None, 0))(two, buffers).numpy().T, table)


def test_functional_call_with_the_state_of_any_release(torch, rng):
    from fastmesh.interop.torch import MeshModule

    (chips, modules), x = modules_of(rng), torch.eye(4)

    def call(*arguments):
        return torch.func.functional_call(*arguments)

    for compiled in (call, torch.compile(call, fullgraph=True, backend="aot_eager")):
        for own, other in [(0, 1), (1, 0), (1, 2)]:
            y = compiled(modules[own], modules[other].state_dict(), x)
            assert_close(y.numpy(force=True), chips[other].matrix().T)
    saved = torch.load(ROOT / "tests/fixtures/v1-torch.pt", weights_only=False)
    y = call(MeshModule(fm.reck(3)), saved["states"]["flawed"], x[:3, :3])
    assert_close(y.numpy(), saved["whole"].to_mesh().matrix().T)
    with pytest.raises(ValueError, match="another layout or cell"):
        call(modules[0], modules_of(rng, cell="mzi-input")[1][0].state_dict(), x)


def test_the_buffer_is_what_counts(torch, rng):
    (chips, modules), x = modules_of(rng), torch.eye(4)
    (target,), (source,) = modules[0].buffers(), modules[1].buffers()
    target.data.numpy()[:] = source.numpy()
    expected = chips[1].with_phases(chips[0].phases).matrix()
    assert_close(modules[0](x).numpy(force=True).T, expected)
    assert_close(modules[0].to_mesh().matrix(), expected)
    for slope in (torch.func.grad, torch.func.jacfwd):
        with pytest.raises(NotImplementedError, match="buffer has no derivative"):
            slope(lambda b: torch.func.functional_call(modules[0], b, x)[0, 0].real)(
                dict(modules[0].named_buffers())
            )


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.slow
def test_distributed_checkpoints(torch, rng, tmp_path):
    import torch.distributed.checkpoint as checkpoint
    from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

    chips, modules = modules_of(rng)
    for own, other in [(0, 1), (2, 0)]:
        checkpoint.save(modules[other].state_dict(), checkpoint_id=tmp_path / str(own))
        module = copy.deepcopy(modules[own])
        checkpoint.load(state := module.state_dict(), checkpoint_id=tmp_path / str(own))
        module.load_state_dict(state)
        assert_close(module(torch.eye(4)).numpy(force=True), chips[other].matrix().T)
    old = {"phases": modules[0].phases.detach(), "_extra_state": torch.tensor([4.0, 4.0])}
    checkpoint.save(old, checkpoint_id=tmp_path / "old")
    dcp_to_torch_save(tmp_path / "old", tmp_path / "old.pt")
    modules[1].load_state_dict(torch.load(tmp_path / "old.pt"))
    assert_close(modules[1].to_mesh().matrix(), chips[0].matrix())


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("start", [np.complex64, np.complex128])
@pytest.mark.parametrize("name", ["complex64", "complex128"])
def test_a_model_made_complex(start, name, torch, rng):
    (chips, modules), dtype = modules_of(rng, dtype=start), getattr(torch, name)
    model = torch.nn.Sequential(modules[1], torch.nn.Linear(4, 2)).to(dtype)
    y = model(torch.eye(4, dtype=dtype))
    expected = model[1](torch.tensor(chips[1].matrix().T, dtype=dtype))
    assert_close(y.numpy(force=True), expected.numpy(force=True), 1e-5)
    y.abs().sum().backward()
    assert modules[1].phases.grad.dtype == dtype.to_real()
    assert np.array_equal(modules[1].half().to_mesh().loss_db, chips[1].loss_db)


def test_a_module_made_on_the_meta_device(torch, rng):
    chips, modules = modules_of(rng)
    modules[0].to("meta").load_state_dict(modules[1].state_dict(), assign=True)
    modules[2].to("meta").to_empty(device="cpu").load_state_dict(modules[1].state_dict())
    for module in modules:
        assert_close(module(torch.eye(4)).numpy(force=True), chips[1].matrix().T)


@pytest.mark.slow
def test_xla_leaves_no_floating_point_mode_behind():
    pytest.importorskip("jax")
    code = """
        import jax, numpy as np, fastmesh as fm
        from fastmesh.interop.jax import propagate

        mesh, x = fm.clements(200, seed=0, dtype=np.complex64), np.ones((256, 200), np.complex64)
        jax.jit(lambda p: propagate(mesh, p, x))(mesh.phases).block_until_ready()
        assert all(mesh(x * np.float32(1e-39)).any(axis=1).all() for _ in range(20))
    """
    run_python(code, FASTMESH_NUM_THREADS="2")


def test_workers_take_the_floating_point_mode_of_their_caller(torch):
    import threading

    from fastmesh.parallel import threads

    def tiny(part):
        (started.set if part else functools.partial(started.wait, 1))()
        return bool(np.float32(1e-30) * np.float32(1e-10))

    for flush in (True, False):
        started, flushing = threading.Event(), torch.set_flush_denormal(flush) and flush
        try:
            assert threads.run(tiny, 2) == [not flushing] * 2
        finally:
            torch.set_flush_denormal(False)


@pytest.mark.slow
def test_explicit_sharding_and_placement():
    if not hasattr(pytest.importorskip("jax"), "set_mesh"):
        pytest.skip("this JAX has no explicit sharding")
    code = """
        import jax, jax.numpy as jnp, numpy as np, fastmesh as fm
        from jax.sharding import AxisType, PartitionSpec as P
        from fastmesh.interop.jax import propagate
        from fdfd.interop.jax import s_matrix
        from support import assert_close, small_device

        mesh, (sim, ports) = fm.clements(4, seed=0), small_device()
        x, stack = np.arange(24.0).reshape(6, 4), np.stack([mesh.phases, 2 * mesh.phases])
        eps, band = sim.eps, np.array([1.5, 1.6])
        power = lambda p, x: (propagate(mesh, p, x).real ** 2).sum()
        many = lambda p, x: jax.vmap(power, (0, None))(p, x).sum()
        rows = lambda p, x: jax.vmap(power, (None, 0))(p, x).sum()
        s = lambda e, w: (s_matrix(sim, e, ports, wavelength=w).real ** 2).sum()
        mapped = lambda e, w: jax.vmap(s, (None, 0))(e, w).sum()
        cases = [
            (jax.grad(power, (0, 1)), (mesh.phases, x), (P(), P("d"))),
            (jax.grad(power, (0, 1)), (mesh.phases, x), (P("d"), P(None, "d"))),
            (jax.grad(many, (0, 1)), (stack, x), (P("d"), P())),
            (jax.grad(rows, (0, 1)), (mesh.phases, x), (P(), P("d"))),
            (jax.value_and_grad(s), (eps, band), (P(), P("d"))),
            (jax.value_and_grad(mapped), (eps, band), (P(), P("d"))),
            (jax.value_and_grad(s), (eps, band), (P("d"), P())),
        ]
        for function, arguments, specs in cases:
            expected = function(*arguments)
            for kind in (AxisType.Explicit, AxisType.Auto):
                with jax.set_mesh(jax.make_mesh((2,), ("d",), (kind,))):
                    placed = [*map(jax.device_put, arguments, specs)]
                    for found in (function(*placed), jax.jit(function)(*placed)):
                        for pair in zip(found, expected):
                            assert_close(*map(np.asarray, pair), 1e-4)
        second = jax.devices()[1]
        assert propagate(mesh, mesh.phases, jax.device_put(x, second)).devices() == {second}
    """
    run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")
