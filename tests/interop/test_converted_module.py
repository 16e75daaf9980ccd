"""A converted model is an ordinary module."""

import copy
import io

import pytest
from support import ROOT, assert_close, run_python

import fastmesh as fm

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from fastmesh.interop.torch import convert, summary, to_plain  # noqa: E402

FIXED = fm.Imperfections(0.03, 0.01, 0.005, 8, loss_db=0.05, uneven_loss_db=0.1)
NOISY = fm.Imperfections(0.03, 0.01, 0.005, 8, 1e4, uneven_loss_db=0.1, phase_noise=0.01)
GRADIENTS = "exact", "ideal", "trim"
X = torch.arange(50.0).sin().reshape(5, 2, 5)


def converted(process=FIXED, gradient="exact", seed=0, ports=4):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(2, 3, 3), nn.ReLU(inplace=True), nn.Flatten(), nn.Linear(9, 4))
    return convert(model, ports, imperfections=process, seed=seed, gradient=gradient)


def step(model, run=None, seed=1):
    """The output and all gradients, as one array."""
    torch.manual_seed(seed)
    model.zero_grad()
    x = X.clone().requires_grad_()
    y = (run or model)(x)
    y.square().sum().backward()
    parts = y, x.grad, *(p.grad for p in model.parameters())
    return torch.cat([part.flatten().float() for part in parts]).numpy(force=True)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_noise_follows_the_generator(gradient):
    model = converted(NOISY, gradient)
    first = step(model)
    assert (step(model) == first).all()
    assert (step(copy.deepcopy(model)) == first).all()
    assert (step(model, seed=2) != first)[:20].all()  # the outputs
    for reentrant in (False, True):
        found = step(model, lambda x, r=reentrant: checkpoint(model, x, use_reentrant=r))
        assert_close(found, first, 1e-6)


def test_phase_noise_has_its_size():
    layer = nn.Linear(1, 1, bias=False, dtype=torch.complex128)
    layer = convert(layer, 1, imperfections=fm.Imperfections(phase_noise=0.01))
    angles = torch.stack([layer.weight for _ in range(2000)]).div(to_plain(layer).weight).angle()
    assert angles.std().item() == pytest.approx(0.01 * 2**0.5, rel=0.06)  # a shifter in each mesh


@pytest.mark.parametrize("other", [None, FIXED, fm.Imperfections(loss_db=1)])
@pytest.mark.parametrize("assign", [False, True])
def test_a_saved_state_restores_the_chip(other, assign):
    model = converted(NOISY, "trim")
    torch.save(model.state_dict(), file := io.BytesIO())
    restored = converted(other, "trim", seed=5)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue())), assign=assign)
    assert (step(restored) == step(model)).all()
    assert summary(restored) == summary(model)
    restored.load_state_dict(converted(other).state_dict())
    assert (step(restored) == step(converted(other, "trim"))).all()


def test_the_state_of_other_tiles_is_refused():
    model = converted()
    with pytest.raises(ValueError, match=r"not of a weight of shape .* tiles of 4 ports"):
        model.load_state_dict(converted(ports=8).state_dict())
    state = converted().state_dict()
    state["0.parametrizations.weight.0.gains"] = torch.ones(3)
    model.load_state_dict(state)
    with pytest.raises(ValueError, match="gains must have shape"):
        model(X)
    state["0.parametrizations.weight.0._extra_state"][0] = 99
    with pytest.raises(ValueError, match="version 99; upgrade"):
        model.load_state_dict(state)


def test_the_first_version_of_the_state():
    saved = torch.load(ROOT / "tests/fixtures/v1-tiles.pt")
    model = converted(None)
    model.load_state_dict(saved["state"])
    assert model[0].parametrizations.weight[0].imperfections == NOISY
    assert_close(to_plain(model)(X).numpy(force=True), saved["output"].numpy(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize(("process", "backend"), [(FIXED, "inductor"), (NOISY, "aot_eager")])
def test_it_compiles_whole(gradient, process, backend):
    torch.compiler.reset()
    model = converted(process, gradient)
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    assert_close(step(model, compiled), step(model), 1e-4)
    with torch.no_grad():
        found = [(torch.manual_seed(0), run(X))[1].numpy() for run in (compiled, model)]
    assert_close(*found, 1e-4)
    model.load_state_dict(converted(fm.Imperfections(0.1), seed=3).state_dict())
    assert_close(step(model, compiled), step(model), 1e-4)


@pytest.mark.slow
def test_it_can_be_exported():
    model = converted()
    assert torch.equal(torch.export.export(model, (X,)).module()(X), model(X))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_gradients_for_each_sample(gradient):
    model = converted(FIXED, gradient)
    values = dict(model.named_parameters())

    def loss(values, x):
        return torch.func.functional_call(model, values, (x[None],)).square().sum()

    found = torch.vmap(torch.func.grad(loss), (None, 0))(values, X)
    expected = torch.autograd.grad(loss(values, X[3]), [*values.values()])
    for each, own in zip(found.values(), expected, strict=True):
        assert_close(each[3].numpy(force=True), own.numpy(), 1e-4)


def test_derivatives_that_it_lacks_are_refused():
    model = converted()
    phases = model[3].parametrizations.weight[0].phases
    (slope,) = torch.autograd.grad(model(X).square().sum(), phases, create_graph=True)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        slope.square().sum().backward()
    name = "3.parametrizations.weight.0.phases"
    with pytest.raises(NotImplementedError, match="jvp"):
        torch.func.jvp(
            lambda p: torch.func.functional_call(model, {name: p}, (X,)), (phases,), (phases,)
        )


@pytest.mark.parametrize("gradient", ["exact", "trim"])
def test_a_penalty_on_the_inputs_gradient(gradient):
    """Its derivative by the phases comes from no pass that TRIM could measure."""

    def penalized(model):
        x = X.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)
        model.zero_grad()
        slope.square().sum().backward()

    model = converted(None, gradient)
    if gradient == "trim":
        with pytest.raises(NotImplementedError, match="TRIM"):
            penalized(model)
        return
    penalized(model)
    penalized(plain := to_plain(model))
    tiles = model[3].parametrizations.weight[0]
    (expected,) = torch.autograd.grad(model[3].weight, tiles.phases, plain[3].weight.grad)
    assert_close(tiles.phases.grad.numpy(), expected.numpy(), 1e-4)


@pytest.mark.parametrize("gradient", ["exact", "trim"])
def test_low_precision_does_not_round_the_phases(gradient):
    model = converted(fm.Imperfections(0.03, photons=1e9), gradient)
    expected = step(model)

    def autocast(x):
        with torch.autocast("cpu"):
            return model(x)

    assert_close(step(model, autocast), expected, 0.03)
    low = copy.deepcopy(model).bfloat16()
    assert_close(step(low, lambda x: low(x.bfloat16())), expected, 0.03)
    assert torch.equal(*(m[0].parametrizations.weight[0].phases for m in (low, model)))
    assert convert(to_plain(low), 4)(X.bfloat16()).dtype == torch.bfloat16
    assert_close(step(model.double(), lambda x: model(x.double())), expected, 1e-3)


def test_assigning_a_weight_programs_the_same_chip():
    model = converted()
    layer, wanted = model[3], torch.randn(4, 9)
    layer.weight = wanted
    other = to_plain(model)
    other[3].weight.data = wanted
    assert torch.equal(layer.weight, convert(other, 4, imperfections=FIXED, seed=0)[3].weight)
    for bad, message in [(wanted.T, "must have shape"), (wanted / 0, "must be finite")]:
        with pytest.raises(ValueError, match=message):
            layer.weight = bad


def test_only_the_plain_model_leaves_the_cpu_and_pickles():
    model = converted(NOISY, "trim")
    torch.save(to_plain(model), file := io.BytesIO())
    assert b"fastmesh" not in file.getvalue()
    assert to_plain(model).to("meta")(X.to("meta")).shape == (5, 4)
    with pytest.raises(ValueError, match="on meta, but they run on the CPU; to_plain"):
        model.to("meta")(X.to("meta"))


def test_settings_that_have_diverged_are_named():
    for name in ("phases", "attenuators"):
        model = converted()
        getattr(model[0].parametrizations.weight[0], name).data[0, 0] = torch.nan
        with pytest.raises(ValueError, match=f"{name} must be finite"):
            model(X)


@pytest.mark.slow
def test_data_parallel_ranks_share_one_chip(tmp_path):
    (tmp_path / "ranks.py").write_text("""
import torch, torch.distributed as dist, fastmesh as fm
from fastmesh.interop.torch import convert

def run(rank):
    dist.init_process_group("gloo", store=dist.FileStore("store", 2), rank=rank, world_size=2)
    x = torch.arange(24.0).sin().reshape(4, 6)
    for gradient in ("exact", "trim"):
        def model(seed):
            torch.manual_seed(seed)
            layers = torch.nn.Sequential(torch.nn.Linear(6, 5), torch.nn.Linear(5, 3))
            return convert(layers, 4, imperfections=fm.Imperfections(0.1, 0.02), gradient=gradient)
        shared, alone = torch.nn.parallel.DistributedDataParallel(model(rank)), model(0)
        for _ in range(2):
            shared(x.chunk(2)[rank]).square().mean().backward()
            alone(x).square().mean().backward()
        for a, b in zip(shared.parameters(), alone.parameters(), strict=True):
            torch.testing.assert_close(a.grad, b.grad, atol=1e-5, rtol=1e-4)
    dist.destroy_process_group()
""")
    code = "import ranks, torch; torch.multiprocessing.spawn(ranks.run, nprocs=2); print('same')"
    assert "same" in run_python(code, cwd=tmp_path, GLOO_SOCKET_IFNAME="lo")
