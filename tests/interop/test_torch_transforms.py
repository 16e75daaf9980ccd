"""Our operators under PyTorch's transforms, against the same mesh in plain PyTorch."""

import copy
import functools
import gc
import tracemalloc

import numpy as np
import oracle
import pytest
from support import architecture, assert_close, field, scrambled, small_device

import fastmesh as fm

torch = pytest.importorskip("torch")

from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402

from fastmesh.interop.torch import MeshModule, propagate  # noqa: E402
from fastmesh.mesh import hardware_of  # noqa: E402
from fdfd.interop._host import setting_of  # noqa: E402
from fdfd.interop.torch import s_matrix  # noqa: E402

func, functional, plain = (
    torch.func,
    torch.autograd.functional,
    functools.partial(oracle.plain, torch),
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def close(actual, expected, tolerance=1e-9):
    assert_close(actual.numpy(force=True), expected.numpy(force=True), tolerance)


def along(f):
    return lambda t: func.jvp(f, (t,), (t.cos(),))[1]


def with_duals(f):
    def slope(t):
        with torch.autograd.forward_ad.dual_level():
            dual = f(torch.autograd.forward_ad.make_dual(t, t.cos()))
            return torch.autograd.forward_ad.unpack_dual(dual).tangent

    return slope


def recorded_gradient(f):
    def slope(t):
        t = t if t.requires_grad else t.clone().requires_grad_()
        return torch.autograd.grad(f(t), t, create_graph=True)[0]

    return slope


def penalty(f):
    return recorded_gradient(lambda t: recorded_gradient(f)(t).square().sum())


FIRST = {
    "backward": recorded_gradient,
    "grad": func.grad,
    "jacrev": func.jacrev,
    "jacfwd": func.jacfwd,
    "dual tensors": with_duals,
    "traced": lambda f: lambda t: make_fx(recorded_gradient(f))(2 * t)(t),
    "functional jvp": lambda f: lambda t: functional.jvp(f, t, t.cos())[1],
    "vmap of grad": lambda f: lambda t: func.vmap(func.grad(f))(torch.stack([t, 2 * t])),
    "grad of vmap": lambda f: func.grad(lambda t: func.vmap(f)(torch.stack([t, 2 * t])).prod()),
}
HIGHER = {
    "hessian": func.hessian,
    "functional hessian": lambda f: functools.partial(functional.hessian, f),
    "hvp": lambda f: lambda t: functional.hvp(f, t, t.cos())[1],
    "penalty": penalty,
    "duals over backward": lambda f: with_duals(recorded_gradient(f)),
    "reverse twice": lambda f: func.jacrev(func.jacrev(f)),
    "reverse over forward": lambda f: func.grad(along(f)),
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f)),
    "forward thrice": lambda f: along(along(along(f))),
    "forward twice over reverse": lambda f: func.jacfwd(func.hessian(f)),
}


@pytest.mark.parametrize("flaws", [(), ("splitter_error", "loss_db")])
@pytest.mark.parametrize("name", FIRST | HIGHER)
def test_transforms(name, flaws, rng):
    mesh = scrambled(fm.clements(3), rng, 0.1, 1)
    function, point = oracle.through_every_input(torch, mesh, flaws, rng), rng.normal(size=3)
    transform = (FIRST | HIGHER)[name]
    close(
        *(
            transform(functools.partial(function, f))(torch.tensor(point))
            for f in (propagate, plain)
        )
    )


@pytest.mark.parametrize("cell", oracle.CELLS)
def test_gradcheck_twice_by_every_input(cell, rng):
    mesh = scrambled(architecture("random", 3, cell, rng), rng, 0.1, 1)
    values = mesh.phases, field(rng, 2, 3), mesh.splitter_error, np.zeros(3)
    tensors = [torch.tensor(value, requires_grad=True) for value in values]

    def function(phases, x, errors, loss):
        return propagate(mesh, phases, x, splitter_error=errors, loss_db=loss)

    assert torch.autograd.gradcheck(function, tensors, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, tensors, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize(
    ("n", "batch", "loss_db"), [(12, 5, 60), (12, 90, 0.3), (48, 45, 3), (4, 2, 4000)]
)
def test_second_derivatives_with_heavy_loss_and_many_samples(n, batch, loss_db, rng):
    mesh = scrambled(fm.clements(n), rng, 0.1, min(loss_db, 60))
    if loss_db > 60:  # one opaque waveguide
        mesh = mesh.with_hardware(mesh.splitter_error, np.diag([0, 2 * loss_db, 0, 0]))
    function = oracle.through_every_input(torch, mesh, ("loss_db",), rng, batch)
    point = torch.tensor(rng.normal(size=3))
    close(*(penalty(functools.partial(function, f))(point) for f in (propagate, plain)))


@pytest.mark.parametrize("axes", [(0, None), (None, 1), (0, 1)])
def test_vmap_of_a_module_and_its_gradients(axes, rng):
    mesh = scrambled(fm.reck(4), rng, 0.1, 1)
    module, stacks = MeshModule(mesh), (rng.random((3, 16)), field(rng, 2, 3, 4))
    tensors = [
        torch.tensor(a if x is not None else a[0]) for a, x in zip(stacks, axes, strict=True)
    ]

    def ours(phases, x):
        return func.functional_call(module, {"phases": phases}, x)

    for wrap in (lambda f: f, lambda f: func.grad(lambda *a: f(*a)[0, 1].abs())):
        close(*(func.vmap(wrap(f), axes)(*tensors) for f in (ours, functools.partial(plain, mesh))))


@pytest.mark.parametrize("name", ["fields", "transposed", "gradient", "pull"])
def test_opcheck(name, rng):
    mesh = fm.clements(3)
    x = field(rng, 2, 3)
    rest = {"gradient": [x, x, mesh.phases], "pull": [x, mesh(x), x]}.get(name, [x])
    tensors = [torch.tensor(value, requires_grad=True) for value in (mesh.phases, *rest)]
    operators, number = torch.ops.fastmesh, torch.tensor([hardware_of(mesh).number])
    state = MeshModule(mesh).get_extra_state()
    torch.library.opcheck(operators.handle, (number,))
    torch.library.opcheck(
        operators.operate, (name, "", [operators.handle(number), state, *tensors])
    )


def test_opcheck_of_the_s_matrix(rng):
    sim, ports = small_device()
    number, setting = setting_of(sim, sim.eps.shape, ports, False)
    operate, eps = torch.ops.fdfd.operate, torch.tensor(sim.eps)
    at = torch.tensor(1.5, dtype=eps.dtype)
    s, state = operate("solve", number, setting, [at, eps])
    torch.library.opcheck(operate, ("solve", number, setting, [at, eps]))
    torch.library.opcheck(operate, ("pull", number, setting, [at, state, s.requires_grad_()]))
    torch.library.opcheck(operate, ("push", number, setting, [at, state, eps.requires_grad_()]))


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.slow
def test_compile(backend, rng):
    x, weights = torch.tensor(field(rng, 2, 5, 4))

    @torch.compile(fullgraph=True, backend=backend)
    def loss(module, mesh, x):
        return (propagate(mesh, module.phases, module(x)) * weights).real.sum()

    for _ in range(10):  # each has its own hardware, and more than eight compilations would raise
        mesh = scrambled(fm.clements(4), rng, 0.1, 1)
        module, phases = (
            MeshModule(copy.deepcopy(mesh)),
            torch.tensor(mesh.phases, requires_grad=True),
        )
        expected = (plain(mesh, phases, plain(mesh, phases, x)) * weights).real.sum()
        value, parameter = loss(module, mesh, x), module.phases
        del mesh, module
        gc.collect()
        close(value, expected)
        close(torch.autograd.grad(value, parameter)[0], torch.autograd.grad(expected, phases)[0])


@pytest.mark.parametrize("transform", [func.grad, func.jacfwd, func.hessian])
@pytest.mark.slow
def test_compiled_transforms(transform, rng):
    mesh, x = fm.clements(3, seed=rng), torch.tensor(field(rng, 3))
    ours, theirs = (transform(lambda p, f=f: f(mesh, p, x)[0].real) for f in (propagate, plain))
    phases = torch.tensor(mesh.phases)
    close(torch.compile(ours, fullgraph=True, backend="aot_eager")(phases), theirs(phases))


def test_a_captured_graph_keeps_its_tangents(rng):
    module = MeshModule(fm.clements(3, seed=rng)).requires_grad_(False)
    x = torch.tensor(field(rng, 2, 3))
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for captured in (compiled, torch.export.export(module, (x,)).module()):
        close(with_duals(captured)(x), module(x.cos()))


def test_a_compiled_s_matrix_follows_the_wavelength():
    sim, ports = small_device()
    compiled = torch.compile(lambda e: s_matrix(sim, e, ports), fullgraph=True, backend="aot_eager")
    for wavelength in (1.5, 1.52, 1.54):
        sim.update(wavelength=wavelength)
        expected = sim.s_matrix(ports)
        assert_close(compiled(torch.tensor(sim.eps)).numpy(), expected)


def test_zeros_without_memory():
    mesh, x = fm.clements(3), torch._efficientzerotensor((50, 3), dtype=torch.complex128)
    for _ in range(5):
        np.full((50, 3), 1j)  # what NumPy would find in their place
        assert not propagate(mesh, torch.tensor(mesh.phases), x).any()


def test_autocast(rng):
    before, module = torch.nn.Linear(3, 4), MeshModule(fm.clements(4, dtype=np.complex64))
    with torch.autocast("cpu"):
        x = before(torch.ones(2, 3))
        y = module(x)
    assert (x.dtype, y.dtype) == (torch.bfloat16, torch.complex64)
    assert_close(y.detach().numpy(), module.to_mesh()(x.detach().float().numpy()), 1e-6)
    y[:, 0].abs().sum().backward()
    assert before.weight.grad.any()
    assert module.phases.grad.any()


def test_the_input_and_the_output_may_change_in_place(rng):
    mesh, (x, delta) = fm.clements(4, seed=rng), field(rng, 2, 30, 4)
    module, tensor = MeshModule(mesh), torch.tensor(x)
    y = module(tensor)
    tensor.zero_()
    y.mul_(torch.tensor(delta)).real.sum().backward()
    assert_close(module.phases.grad.numpy(), oracle.gradient(mesh, x, delta))


def test_a_kept_loss_holds_no_arrays():
    module, x = MeshModule(fm.clements(64)), torch.ones(100, 64)
    sim, ports = small_device()
    eps = torch.tensor(sim.eps, requires_grad=True)

    def step():
        loss = module(x).abs().sum() + s_matrix(sim, eps, ports).abs().sum()
        loss.backward()
        return loss

    step()
    tracemalloc.start()
    kept = [step() for _ in range(10)]
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < len(kept) * sim.eps.nbytes / 2


@pytest.fixture(params=[1, 1 + 0.3j], ids=["real", "complex"])
def transmission(request, rng):
    sim, ports = small_device()
    base = torch.tensor(sim.eps)
    change = torch.tensor(
        np.pad(request.param * rng.random((2, 4, 10)), [(0, 0), (16, 16), (23, 23)])
    )
    weights = torch.tensor(field(rng, 2, 2))

    def function(t):
        return (
            s_matrix(sim, base + t[0] * change[0] + t[1] * change[1], ports) * weights
        ).real.sum()

    return function, torch.tensor([0.1, 0.2], dtype=torch.float64)


@pytest.mark.parametrize("name", [*FIRST, "compiled"])
def test_first_derivatives_of_the_s_matrix(name, transmission):
    function, point = transmission

    def slope(t):
        steps = 1e-5 * torch.eye(2, dtype=t.dtype)
        return torch.stack([function(t + step) - function(t - step) for step in steps]) / 2e-5

    if name == "compiled":
        leaf = point.clone().requires_grad_()
        torch.compile(function, fullgraph=True, backend="aot_eager")(leaf).backward()
        found = leaf.grad
    else:
        found = FIRST[name](function)(point)
    expected = slope(point)
    if name in ("dual tensors", "functional jvp"):
        expected = expected @ point.cos()
    elif name == "vmap of grad":
        expected = torch.stack([expected, slope(2 * point)])
    elif name == "grad of vmap":
        expected = expected * function(2 * point) + 2 * function(point) * slope(2 * point)
    close(found, expected, 1e-7)


@pytest.mark.parametrize("name", HIGHER)
def test_higher_derivatives_of_the_s_matrix_raise(name, transmission):
    function, point = transmission
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        HIGHER[name](function)(point)


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize(
    ("layout", "n", "batch", "loss_db"),
    [
        ("clements", 37, 3, 0),
        ("random", 19, 40, 4),
        ("reck", 9, 1, 60),
        ("butterfly", 16, 200, 1),
        ("clements", 70, 90, 0.1),
    ],
)
@pytest.mark.slow
def test_first_derivatives_by_flaws_across_panels(layout, n, batch, loss_db, cell, rng):
    mesh = scrambled(architecture(layout, n, cell, rng), rng, 0.1, offsets=True)
    x, delta = torch.tensor(field(rng, 2, batch, n))
    loss = rng.uniform(-0.1, 1, mesh.loss_db.shape) * loss_db
    point = [torch.tensor(values) for values in (mesh.phases, mesh.splitter_error, loss)]

    def slopes(f):
        def value(p, errors, loss, x):
            return (f(mesh, p, x, splitter_error=errors, loss_db=loss) * delta).real.sum()

        return func.grad(value, (0, 1, 2, 3))(*point, x)

    for pair in zip(slopes(propagate), slopes(plain), strict=True):
        close(*pair)
