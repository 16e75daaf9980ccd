"""One table of behaviours, over every kind of input, on the eager path and on the general one.

A behaviour takes a function of the phases and the fields, and gives tensors. What it gives for our
function must be what it gives for the same mesh in plain PyTorch.
"""

import functools
import warnings

import numpy as np
import oracle
import pytest
from support import assert_close, field, scrambled, small_device

import fastmesh as fm

torch = pytest.importorskip("torch")

from torch.autograd import forward_ad, functional  # noqa: E402
from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from fastmesh.interop import _torch_eager  # noqa: E402
from fastmesh.interop.torch import MeshModule, propagate  # noqa: E402
from fdfd.interop.torch import s_matrix  # noqa: E402

FIELDS = {
    "complex": lambda x: x,
    "single": lambda x: x.to(torch.complex64),
    "strided": lambda x: x.T.contiguous().T,
    "one sample": lambda x: x[:1].clone(),
    "real": lambda x: x.real.clone(),
    "conjugated": lambda x: x.conj(),
    "vector": lambda x: x[0].clone(),
    "three axes": lambda x: x[:, None].clone(),
    "empty": lambda x: x[:0].clone(),
}
EAGER = "complex", "single", "strided", "one sample"
"""The kinds that the eager path takes."""

WANTED = {"phases": (True, False), "fields": (False, True), "both": (True, True)}


def loss(y):
    """Not linear in `y`, so that a second derivative passes through the output too."""
    return ((y + 0.3j).abs().square() * y.real).sum()


def leaves(*tensors):
    return [tensor for tensor in tensors if tensor.requires_grad]


def slopes(value, p, x, **options):
    return torch.autograd.grad(value, leaves(p, x), **options)


def of_leaves(f, p, x):
    """The loss as a function of two steps, which move `p` and `x` if those have a gradient."""
    moves = [t.detach().cos() * t.requires_grad for t in (p, x)]

    def moved(steps):
        each = zip((p, x), steps, moves, strict=True)
        return loss(f(*(t.detach() + step * m if t.requires_grad else t for t, step, m in each)))

    return moved, torch.full((2,), 0.1, dtype=p.dtype)


def derivative(order):
    def behaviour(f, p, x):
        value = loss(f(p, x))
        for _ in range(order - 1):
            value = sum(loss(slope) for slope in slopes(value, p, x, create_graph=True))
        return slopes(value, p, x)

    return behaviour


def transformed(transform):
    return lambda f, p, x: [transform(*of_leaves(f, p, x))]


def second_of_a_linear_loss(f, p, x):
    """No gradient reaches the output the second time, only what the way back has saved."""
    first = slopes(f(p, x).real.sum() + loss(x), p, x, create_graph=True)
    return slopes(sum(map(loss, first)), p, x)


def twice_through_one_graph(f, p, x):
    y = f(p, x)
    return *slopes(y.imag.sum(), p, x, retain_graph=True), *slopes(loss(y), p, x)


def duals(f, p, x):
    with forward_ad.dual_level():
        given = [
            forward_ad.make_dual(t, t.detach().cos()) if t.requires_grad else t for t in (p, x)
        ]
        return [forward_ad.unpack_dual(f(*given)).tangent]


def duals_on_the_way_back(f, p, x):
    y = f(p, x)
    with forward_ad.dual_level():
        grad = forward_ad.make_dual(torch.ones_like(y), y.detach().cos())
        return [forward_ad.unpack_dual(s).tangent for s in slopes(y, p, x, grad_outputs=grad)]


def mapped_way_back(f, p, x):
    y = f(p, x)
    grads = torch.stack([y.detach().cos(), y.detach().sin()])
    return torch.func.vmap(lambda g: slopes(y, p, x, grad_outputs=g, retain_graph=True))(grads)


def traced_way_back(f, p, x):
    y = f(p, x)
    graph = make_fx(lambda g: slopes(y, p, x, grad_outputs=g, retain_graph=True))(y.detach() * 0)
    return graph(y.detach().cos())


def tensor_hooks(f, p, x):
    seen, y = [], f(p, x)
    y.register_hook(lambda grad: 2j * grad.conj())
    for leaf in leaves(p, x):
        leaf.register_hook(seen.append)
    loss(y).backward()
    assert len(seen) == len(leaves(p, x))
    return [leaf.grad for leaf in leaves(p, x)]


def saved_tensor_hooks(f, p, x):
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        return *derivative(1)(f, p, x), *derivative(2)(f, p, x)


def checkpointed(reentrant):
    def behaviour(f, p, x):
        loss(checkpoint(f, p, x, use_reentrant=reentrant)).backward()
        return [leaf.grad for leaf in leaves(p, x)]

    return behaviour


def changed_before_backward(change, order):
    def behaviour(f, p, x):
        def changing(p, x):
            y = f(p, x)
            for tensor in (p, x):
                change(tensor)
            return y

        return derivative(order)(changing, p, x)

    return behaviour


def fused_step(tensor):
    if not tensor.is_complex() and tensor.is_leaf:
        tensor.grad = torch.ones_like(tensor)
        torch.optim.SGD([tensor], 0.5, fused=True).step()


def output_changed(f, p, x):
    y = f(p, x)
    y.mul_(2j)
    return slopes(loss(y), p, x)


def without_a_graph(mode):
    def behaviour(f, p, x):
        with mode():
            y = f(p, x)
        assert not y.requires_grad
        return [y]

    return behaviour


def jit_traced(mode):
    """The plain mesh is not traced: TorchScript cannot differentiate its complex arithmetic."""

    def behaviour(f, p, x):
        if getattr(f, "func", None) is not propagate:
            return f(p, x), *derivative(1)(f, p, x)
        with mode(), warnings.catch_warnings(action="ignore"):
            traced = torch.jit.trace(lambda p, x: f(p, x), (2 * p, 2 * x), check_trace=False)
        return traced(p, x), *derivative(1)(traced, p, x)

    return behaviour


def fx_traced(f, p, x):
    examples = [(2 * t).detach().requires_grad_(t.requires_grad) for t in (p, x)]
    return make_fx(lambda p, x: derivative(1)(f, p, x))(*examples)(p, x)


def storage_can_grow(f, p, x):
    y = f(p, x)
    grad = torch.ones_like(y)
    found = slopes(y, p, x, grad_outputs=grad)
    with torch.no_grad():
        f(p, x)
    for tensor in (p, x, grad):
        tensor.untyped_storage().resize_(10**4)
    return found


BEHAVIOURS = {
    "first derivative": derivative(1),
    "second derivative": derivative(2),
    "third derivative": derivative(3),
    "second of a linear loss": second_of_a_linear_loss,
    "twice through one graph": twice_through_one_graph,
    "functional hessian": transformed(functional.hessian),
    "functional hvp": transformed(lambda f, t: functional.hvp(f, t, t)[1]),
    "functional jvp": transformed(lambda f, t: functional.jvp(f, t, t)[1]),
    "func grad": transformed(lambda f, t: torch.func.grad(f)(t)),
    "func hessian": transformed(lambda f, t: torch.func.hessian(f)(t)),
    "vmap": transformed(lambda f, t: torch.func.vmap(f)(torch.stack([t, -t]))),
    "duals": duals,
    "duals on the way back": duals_on_the_way_back,
    "mapped way back": mapped_way_back,
    "traced way back": traced_way_back,
    "tensor hooks": tensor_hooks,
    "saved tensor hooks": saved_tensor_hooks,
    "checkpoint": checkpointed(False),
    "reentrant checkpoint": checkpointed(True),
    "changed in place": changed_before_backward(lambda t: t.detach().mul_(2), 1),
    "changed through data": changed_before_backward(lambda t: t.data.mul_(2), 1),
    "changed before a second derivative": changed_before_backward(lambda t: t.data.mul_(2), 2),
    "fused step": changed_before_backward(fused_step, 1),
    "output changed": output_changed,
    "no_grad": without_a_graph(torch.no_grad),
    "inference_mode": without_a_graph(torch.inference_mode),
    "jit.trace": jit_traced(torch.enable_grad),
    "jit.trace under no_grad": jit_traced(torch.no_grad),
    "make_fx": fx_traced,
    "storage can grow": storage_can_grow,
}


def compiled_way_back(f, p, x):
    value = loss(f(p, x))
    torch.compiler.reset()
    compiler = torch.compile(backend="aot_eager", fullgraph=True)
    with torch._dynamo.compiled_autograd._enable(compiler):
        value.backward()
    return [leaf.grad for leaf in leaves(p, x)]


def compiled(f, p, x):
    torch.compiler.reset()
    return derivative(1)(torch.compile(f, backend="aot_eager", fullgraph=True), p, x)


def as_module(mesh):
    module = MeshModule(mesh)
    return lambda p, x: torch.func.functional_call(module, {"phases": p}, x)


def compare(behaviour, kind, wanted, monkeypatch, through_a_module=False, expected=None):
    """`expected` is another behaviour that must give the same in plain PyTorch."""
    rng, is_single = np.random.default_rng(0), kind == "single"
    mesh = scrambled(fm.clements(3, 2, dtype="F" if is_single else "D"), rng, 0.1, 1, True)
    x = field(rng, 2, 3)

    def run(behaviour, f):
        phases = torch.tensor(mesh.phases, dtype=torch.float32 if is_single else torch.float64)
        given = zip((phases, FIELDS[kind](torch.tensor(x))), WANTED[wanted], strict=True)
        return behaviour(f, *(tensor.requires_grad_(wants) for tensor, wants in given))

    def plain(p, x):
        return oracle.plain(torch, mesh, p.clone(), x).to(
            torch.cfloat if is_single else torch.cdouble
        )

    ours = as_module(mesh) if through_a_module else functools.partial(propagate, mesh)
    right, paths = run(expected or behaviour, plain), [run(behaviour, ours)]
    assert run(lambda _, p, x: _torch_eager.serves(mesh, p, x), None) == (kind in EAGER)
    if kind in EAGER:
        with monkeypatch.context() as patch:
            patch.setattr(_torch_eager, "serves", lambda *_: False)
            paths.append(run(behaviour, ours))
    for found in paths:
        for actual, value in zip(found, right, strict=True):
            assert actual.dtype == value.dtype
            tolerance = 1e-4 if is_single else 1e-10
            assert_close(actual.numpy(force=True), value.numpy(force=True), tolerance)


@pytest.mark.parametrize(
    "kind", ["complex", *(pytest.param(k, marks=pytest.mark.slow) for k in [*FIELDS][1:])]
)
@pytest.mark.parametrize("name", BEHAVIOURS)
def test_both_paths_behave_as_plain_pytorch(name, kind, monkeypatch):
    for wanted in WANTED:
        compare(BEHAVIOURS[name], kind, wanted, monkeypatch)


@pytest.mark.parametrize("name", [name for name in BEHAVIOURS if "jit" not in name])
def test_a_module_does_too(name, monkeypatch):
    """`functional_call` refuses to run under `jit.trace`."""
    compare(BEHAVIOURS[name], "complex", "phases", monkeypatch, through_a_module=True)


@pytest.mark.parametrize("behaviour", [compiled, compiled_way_back])
@pytest.mark.parametrize(
    ("kind", "wanted"), [("complex", "phases"), ("single", "both"), ("real", "fields")]
)
@pytest.mark.slow
def test_the_compiler_on_both_paths(behaviour, kind, wanted, monkeypatch):
    compare(behaviour, kind, wanted, monkeypatch, expected=derivative(1))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
@pytest.mark.parametrize("kind", ["complex", "real"])
@pytest.mark.filterwarnings("ignore")
def test_a_traced_module_follows_its_input_phases_and_hardware(kind, mode, rng):
    module, other = (MeshModule(scrambled(fm.clements(3), rng, 0.1, 1)) for _ in range(2))
    example, x = (FIELDS[kind](torch.tensor(values)) for values in field(rng, 2, 2, 3))
    with mode():
        traced = torch.jit.trace(module, example)
    module.load_state_dict(other.state_dict())
    assert_close(traced(x).numpy(force=True), other.to_mesh()(x.numpy()))


@pytest.mark.parametrize("kind", ["complex", "real"])
def test_hardware_that_changes_before_backward(kind, rng):
    meshes = [scrambled(fm.clements(3), rng, 0.1, 1) for _ in range(3)]
    module, x = MeshModule(meshes[0]), FIELDS[kind](torch.tensor(field(rng, 2, 3)))
    states = [MeshModule(mesh).get_extra_state() for mesh in meshes]
    for own in (0, 1):
        module.get_extra_state().copy_(states[own])
        value = module(x).real.sum()
        module.get_extra_state().data.copy_(states[2])
        expected = oracle.gradient(
            meshes[own].with_phases(meshes[0].phases), x.numpy(), np.ones((2, 3))
        )
        assert_close(torch.autograd.grad(value, module.phases)[0].numpy(), expected)
    module.get_extra_state().untyped_storage().resize_(10**4)


def mesh_and_maxwell():
    """Functions of a real tensor, each with its argument: the eager path, the general, and fdfd."""
    mesh, (sim, ports) = fm.clements(3, seed=0), small_device()
    phases = torch.tensor(mesh.phases)
    return [
        (lambda p: propagate(mesh, p, torch.eye(3, dtype=torch.cdouble)).real, phases),
        (lambda p: propagate(mesh, p, torch.eye(3)).real, phases),
        (lambda eps: s_matrix(sim, eps, ports).real, torch.tensor(sim.eps)),
    ]


def test_batched_gradients_name_the_way():
    for function, argument in mesh_and_maxwell():
        with pytest.raises(NotImplementedError, match=r"vectorize=True.*torch\.func\.jacrev"):
            functional.jacobian(function, argument, vectorize=True)
        with pytest.raises(NotImplementedError, match=r"is_grads_batched.*torch\.func\.vmap"):
            functional.jacobian(function, argument, vectorize=True, strategy="forward-mode")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("convert", "way"),
    [
        (lambda t: t.to_sparse(), "to_dense"),
        (lambda t: t.to_sparse_csr(), "to_dense"),
        (lambda t: t.real.float().to_mkldnn(), "to_dense"),
        (lambda t: torch.nested.nested_tensor([t, t[:1]]), "unbind"),
        (lambda t: torch.nested.nested_tensor([t, t[:1]], layout=torch.jagged), "unbind"),
        (lambda t: torch.quantize_per_tensor(t.real.float(), 0.1, 0, torch.qint8), "dequantize"),
    ],
)
def test_tensors_that_are_not_dense_name_the_way(convert, way):
    (sim, ports), x = small_device(), convert(torch.eye(3, dtype=torch.cdouble))
    with pytest.raises(TypeError, match=f"^x .*{way}"):
        MeshModule(fm.clements(3))(x)
    with pytest.raises(TypeError, match=f"^eps .*{way}"):
        s_matrix(sim, x, ports)


@pytest.mark.parametrize("kind", ["complex", "real"])
def test_a_sparse_gradient_from_the_next_layer(kind, rng):
    module, x = MeshModule(fm.clements(3, seed=0)), FIELDS[kind](torch.tensor(field(rng, 2, 3)))
    grad = torch.tensor(field(rng, 2, 3))
    sparse, dense = (
        torch.autograd.grad(module(x), module.phases, g)[0] for g in (grad.to_sparse(), grad)
    )
    assert_close(sparse.numpy(), dense.numpy())


def test_the_s_matrix_leaves_its_tensors_resizable_and_keeps_its_own_wavelength():
    sim, ports = small_device()
    eps, at = torch.tensor(sim.eps, requires_grad=True), torch.tensor(1.5, dtype=torch.float64)
    values = [s_matrix(sim, eps, ports, wavelength=w).abs().sum() for w in (at, 1.5)]
    at.data.fill_(1.6)
    eps.data.mul_(1.1)
    assert_close(*(torch.autograd.grad(value, eps)[0].numpy() for value in values))
    for tensor in (eps, at):
        assert tensor.untyped_storage().resizable()


@pytest.mark.slow
def test_compiled_autograd_as_the_manual_of_pytorch_turns_it_on():
    for function, argument in mesh_and_maxwell():
        leaf = argument.clone().requires_grad_()
        expected = torch.autograd.grad(function(leaf).square().sum(), leaf)[0]
        torch.compiler.reset()
        with torch._dynamo.config.patch(compiled_autograd=True):
            backward = torch.compile(lambda value: value.backward(), backend="aot_eager")
            backward(function(leaf).square().sum())
        assert_close(leaf.grad.numpy(), expected.numpy(), 1e-9)
