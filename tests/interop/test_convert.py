"""Which weights `convert` puts on tiles, and what the chip then computes."""

import copy
import warnings

import numpy as np
import pytest
from support import assert_close

import fastmesh as fm

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402

from fastmesh.interop.torch import convert, get_tile, summary, to_plain  # noqa: E402

FLAWS = fm.Imperfections(0.03, 0.01, 0.005, 8, loss_db=0.05, uneven_loss_db=0.1)


class RightProduct(nn.Module):
    """As GPT-2's `Conv1D`, with a name that gives no hint."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.matrix = nn.Parameter(torch.randn(inputs, outputs))
        self.bias = nn.Parameter(torch.randn(outputs))

    def forward(self, x):
        return x @ self.matrix + self.bias


class Activated(nn.Linear):
    def forward(self, x):
        return super().forward(x).tanh()


class Attending(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x[..., : self.kdim], x[..., : self.vdim])


SEEN = {
    "linear": (lambda: nn.Linear(11, 7), (2, 3, 11)),
    "one sample": (lambda: nn.Linear(1, 1, bias=False), (1,)),
    "another library's": (lambda: RightProduct(5, 9), (3, 5)),
    "a square one": (lambda: RightProduct(6, 6), (3, 6)),
    "conv1d": (lambda: nn.Conv1d(3, 5, 4, padding="same", padding_mode="reflect"), (2, 3, 9)),
    "conv2d": (lambda: nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), (1, 2), groups=2), (2, 4, 7, 6)),
    "depthwise": (lambda: nn.Conv2d(3, 3, 3, 1, 1, groups=3, padding_mode="circular"), (3, 5, 5)),
    "conv3d": (lambda: nn.Conv3d(2, 3, 2, padding="valid"), (2, 2, 3, 4, 3)),
    "transposed 1d": (lambda: nn.ConvTranspose1d(3, 2, 3, 1, 1, 1, dilation=2), (2, 3, 5)),
    "transposed 2d": (lambda: nn.ConvTranspose2d(4, 6, 3, 2, (1, 0), (1, 0), 2), (2, 4, 3, 4)),
    "transposed 3d": (lambda: nn.ConvTranspose3d(2, 2, 2, 2), (2, 2, 3, 2)),
}
HIDDEN = {
    "attention": (lambda: Attending(6, 2, add_bias_kv=True), (4, 2, 6)),
    "narrow keys": (lambda: Attending(6, 2, kdim=3, vdim=5), (4, 2, 6)),
    "transformer": (lambda: nn.TransformerEncoderLayer(6, 2, 9, 0, batch_first=True), (2, 4, 6)),
    "lstm": (lambda: nn.LSTM(3, 5, 2, bidirectional=True, proj_size=2), (4, 2, 3)),
    "gru": (lambda: nn.GRU(3, 5), (4, 2, 3)),
    "cell": (lambda: nn.RNNCell(3, 5), (2, 3)),
    "subclass": (lambda: Activated(4, 5), (3, 4)),
    "complex": (lambda: nn.Linear(3, 5, dtype=torch.complex128), (2, 3)),
}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def made(name):
    make, shape = (SEEN | HIDDEN)[name]
    dtype = torch.complex128 if name == "complex" else torch.float64
    return make() if name == "complex" else make().double(), torch.randn(shape, dtype=dtype)


def output(model, x):
    y = model(x)
    return y[0] if isinstance(y, tuple) else y


def close(actual, expected, tolerance=1e-11):
    assert_close(actual.numpy(force=True), expected.numpy(force=True), tolerance)


def gradient(model, x):
    """By the input and by all parameters, as one vector."""
    x = x.clone().requires_grad_()
    y = output(model, x)
    weights = torch.arange(y.numel()).reshape(y.shape).cos()
    found = torch.autograd.grad((y * weights).sum().real, [x, *model.parameters()])
    return torch.cat([part.flatten() for part in found])


@pytest.mark.parametrize("name", SEEN | HIDDEN)
def test_an_ideal_chip_computes_what_the_model_does(name):
    model, x = made(name)
    before = copy.deepcopy(model.state_dict())
    photonic = convert(model, 4)
    close(output(photonic, x), output(model, x))
    with torch.no_grad():
        close(output(photonic.eval(), x), output(model, x))
    for own, parameter in photonic.named_parameters():
        assert own.endswith(("phases", "attenuators")) or "bias" in own or "norm" in own, own
        assert parameter.requires_grad
    assert all(torch.equal(before[key], value) for key, value in model.state_dict().items())


@pytest.mark.parametrize("ports", [8, 32])
def test_single_precision_has_no_error_that_all_cells_share(ports):
    """Independent rounding errors grow as the square root of the depth."""
    (row,) = summary(convert(nn.Linear(64, 64), ports))
    assert row.error < 3 * ports**0.5 * torch.finfo().eps


@pytest.mark.parametrize("name", SEEN | HIDDEN)
def test_the_exact_gradient_and_the_plain_model(name):
    model, x = made(name)
    process = fm.Imperfections(0.03, 0.01, 0.005, uneven_loss_db=0.1)
    photonic = convert(model, 3, imperfections=process, seed=0)
    y = output(photonic, x)
    assert (y - output(model, x)).norm() > 1e-4 * y.norm()
    plain = to_plain(photonic)  # just after a pass, when a recurrent layer holds a graph
    close(output(plain, x), y)
    assert [type(part) for part in plain.modules()] == [type(part) for part in model.modules()]
    assert plain.state_dict().keys() == model.state_dict().keys()

    start = {key: p.detach() for key, p in photonic.named_parameters()}

    def moved(steps):
        values = {key: p + steps[0] * moves[key] for key, p in start.items()}
        found = torch.func.functional_call(photonic, values, (x,))
        return found[0] if isinstance(found, tuple) else found

    moves = {key: torch.randn_like(p) for key, p in start.items()}
    assert torch.autograd.gradcheck(moved, torch.zeros(1, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("name", SEEN)
def test_without_noise_or_uneven_loss_trim_is_exact(name):
    model, x = made(name)
    options = {"imperfections": fm.Imperfections(0.05, loss_db=0.2), "seed": 0}
    exact, trim = (convert(model, 4, gradient=kind, **options) for kind in ("exact", "trim"))
    close(trim(x), exact(x))
    close(gradient(trim, x), gradient(exact, x), 1e-9)


def test_a_transposed_convolution_takes_its_output_size():
    model, x = made("transposed 2d")
    photonic = convert(model, 4, gradient="trim")
    close(photonic(x, output_size=(5, 10)), model(x, output_size=(5, 10)))
    close(photonic(input=x), model(x))
    with pytest.raises((ValueError, RuntimeError), match="output"):
        photonic(x, (50, 10))


@pytest.mark.parametrize("name", HIDDEN)
def test_trim_says_where_it_cannot_see_the_inputs(name):
    model, x = made(name)
    with pytest.warns(UserWarning, match="cannot be seen, since .* exact gradient in place"):
        photonic = convert(model, 4, gradient="trim")
    assert "no TRIM: " in str(summary(photonic))
    with warnings.catch_warnings(action="error"):
        close(gradient(photonic, x), gradient(convert(model, 4), x), 1e-9)
    with pytest.warns(UserWarning, match="gets no shot noise"):
        convert(model, 4, imperfections=fm.Imperfections(photons=1e4))


def test_trim_says_so_if_a_weight_is_used_behind_its_layers_back():
    layer = convert(nn.Linear(3, 3), 4, gradient="trim")
    with pytest.warns(UserWarning, match="outside its layer's forward"):
        layer.weight.sum().backward()


def test_the_ideal_gradient_is_that_of_the_design():
    model, x = made("linear")
    photonic = convert(model, 4, imperfections=FLAWS, seed=0, gradient="ideal")
    chip = convert(model, 4, imperfections=FLAWS, seed=0)
    close(photonic(x), chip(x))
    ours, exact, design = (gradient(m, x)[x.numel() :] for m in (photonic, chip, convert(model, 4)))
    close(ours, design)
    assert (ours - exact).norm() > 0.02 * exact.norm()


@pytest.mark.parametrize("name", ["linear", "conv2d", "transposed 1d"])
@pytest.mark.parametrize("kind", ["exact", "trim"])
def test_shot_noise_of_the_outputs_and_of_the_adjoints(name, kind):
    """Each tile adds `gain²·|x|²/4N`. With equal gains, that is the layer with weights of 1."""
    model, x = made(name)
    photonic = convert(model, 4, imperfections=fm.Imperfections(photons=100), gradient=kind)
    with torch.no_grad():
        photonic.parametrizations.weight[0].attenuators[:, 0] = -3
        ones = copy.deepcopy(model)
        ones.weight.fill_(9 / 400), ones.bias.zero_()
    many = x[:1].repeat_interleave(20_000, 0).requires_grad_()
    y = photonic(many)
    squares = x[:1].square().requires_grad_()
    close(y.var(0), ones(squares)[0], 0.05)
    close(y.mean(0), to_plain(photonic)(x)[0], 0.02)
    delta = torch.randn_like(y[:1])
    y.backward(delta.expand_as(y))
    if kind == "trim":
        close(many.grad.var(0), torch.autograd.grad(ones(squares), squares, delta**2)[0][0], 0.05)
    else:
        close(many.grad[0], many.grad[1])


@pytest.mark.filterwarnings("ignore:.*cannot be seen", "ignore:.*nested tensors")
@pytest.mark.parametrize("padded", [False, True])
def test_a_transformers_fast_path_does_not_skip_the_shot_noise(padded):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 8, batch_first=True), 2).eval()
    photonic = convert(model, 4, imperfections=fm.Imperfections(photons=1e6))
    x = torch.randn(2, 3, 8)
    mask = torch.tensor([[False] * 3, [False, False, True]]) if padded else None
    with torch.no_grad():
        noisy, clean = (m(x, src_key_padding_mask=mask)[:, :2] for m in (photonic, model))
    assert 1e-4 < (noisy - clean).abs().max() < 1e-2


@pytest.mark.parametrize("start", ["zeros", "rank 1", "identity"])
@pytest.mark.parametrize("kind", ["exact", "trim"])
def test_degenerate_weights_train(start, kind):
    model = nn.Linear(10, 7, bias=False)
    weights = {"zeros": torch.zeros, "rank 1": torch.ones, "identity": torch.eye}[start](7, 10)
    model.weight.data = 0.3 * weights
    photonic = convert(model, 4, gradient=kind)
    target = 0.3 * torch.randn(10, 7)
    optimizer = torch.optim.Adam(photonic.parameters(), 0.03)
    for _ in range(300):
        optimizer.zero_grad()
        (loss := (photonic(torch.eye(10)) - target).square().mean()).backward()
        optimizer.step()
    assert loss < 1e-3 * target.square().mean()


def language_model():
    model = nn.ModuleDict({"embed": nn.Embedding(9, 6), "norm": nn.LayerNorm((2, 6))})
    model["block"] = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6), nn.Conv1d(2, 2, 3))
    model["again"], model["head"] = model["block"][2], nn.Linear(6, 9)
    model.head.weight, model.block[1].weight = model.embed.weight, model.block[0].weight
    model.position = nn.Parameter(torch.zeros(2, 6))
    return model


def test_tied_weights_stay_tied_and_the_summary_tells_all():
    model = language_model()
    model.again.weight.requires_grad_(False)
    photonic = convert(model, 4, imperfections=FLAWS, seed=0)
    plain = to_plain(copy.deepcopy(photonic))
    assert (
        photonic.block[0].parametrizations.weight[0] is photonic.block[1].parametrizations.weight[0]
    )
    assert plain.block[0].weight is plain.block[1].weight
    for each in (photonic, plain):
        assert each.head.weight is each.embed.weight
        assert not each.again.weight.requires_grad
    rows = {row.name: row for row in summary(photonic)}
    error = (plain.block[0].weight - model.block[0].weight).norm() / model.block[0].weight.norm()
    assert rows["block.0.weight"][1:] == (4, 4, 4 * 16, pytest.approx(error.item(), rel=1e-4), "")
    assert rows["block.1.weight"].note == "tied to block.0.weight"
    for name, words in [("embed", "looked up"), ("head", "tied to embed"), ("norm", "normaliz")]:
        assert words in rows[f"{name}.weight"].note
    assert "name it in layers" in rows["position"].note
    assert str(summary(photonic)).splitlines()[-1].split() == ["all", "6", "96"]


def test_weights_that_are_tied_by_a_view_get_a_message():
    model = nn.Sequential(nn.Linear(3, 5), nn.Linear(5, 3))
    model[1].weight = nn.Parameter(model[0].weight.T)
    with pytest.warns(UserWarning, match="1.weight shares its memory with 0.weight"):
        convert(model, 4)


def test_layers_makes_exceptions():
    def ports(layers):
        return {
            r.name: r.ports for r in summary(convert(language_model(), 4, layers=layers)) if r.ports
        }

    assert ports({nn.Conv1d: None}) == {"block.0.weight": 4, "block.1.weight": 4}
    assert ports({"block.1": None}) == {"block.2.weight": 4}
    found = ports({"*": 2, "*.[01]": {"ports": 8, "layout": "reck"}, "position": 3})
    assert found == {"position": 3, "block.0.weight": 8, "block.1.weight": 8, "block.2.weight": 2}
    with pytest.warns(UserWarning, match="no weight of this model"):
        assert ports({"block": None}) == {}
    for layers, message in [
        ({"blok": None}, "'blok', which fits no part of the model; its parts are embed"),
        ({"block.0": 8}, "are tied"),
        ({"head": 0}, r"layers\['head'\]: ports must be at least 1"),
        ({"head": {"size": 3}}, "no option 'size'"),
        (["head"], "must be a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ports(layers)


def test_a_seed_draws_each_layer_and_each_kind_by_itself():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))

    def state(process=FLAWS, **options):
        found = convert(model, 4, imperfections=process, **options).state_dict()
        return {key.replace("parametrizations.weight.0.", ""): v for key, v in found.items()}

    both = state(seed=1)
    assert not torch.equal(both["0.gains"], both["1.gains"])
    assert not torch.equal(both["1.gains"], state(seed=2)["1.gains"])
    assert torch.equal(both["1.gains"], state(seed=1, layers={"0": None})["1.gains"])
    assert torch.equal(both["1.gains"], state(fm.Imperfections(gain_std=0.01), seed=1)["1.gains"])
    unseeded = [(torch.manual_seed(k), state()["1.gains"])[1] for k in (0, 0, 1)]
    assert torch.equal(*unseeded[:2])
    assert not torch.equal(*unseeded[1:])


@pytest.mark.parametrize(("ports", "layout"), [(8, "clements"), (16, "butterfly")])
def test_correcting_counts_only_real_weights(ports, layout):
    model = nn.Linear(35, 19)
    options = {"imperfections": fm.Imperfections(0.02), "seed": 0, "layout": layout}
    before, after = (summary(convert(model, ports, correct=c, **options))[0] for c in (False, True))
    assert after.error < before.error / 4


def test_a_tile_as_ordinary_meshes():
    photonic = convert(made("conv2d")[0], 4, imperfections=FLAWS, seed=0, correct=True)
    tile = get_tile(photonic, "weight", 0, 2, group=1)
    close(torch.tensor(tile.matrix().real[:3]), photonic.weight[3:].flatten(1)[:, 8:12])
    phases = photonic.parametrizations.weight[0].phases[0, 5].detach().numpy()
    assert_close(fm.from_settings(tile.first.settings()).phases, phases % (2 * np.pi))
    assert tile.second.splitter_error.all()
    with pytest.raises(IndexError, match="column must be below 3"):
        get_tile(photonic, "weight", 0, 3)
    with pytest.raises(ValueError, match="this model has weight"):
        get_tile(photonic, "bias", 0, 0)


def test_other_parametrizations_and_a_second_conversion_leave_the_original_alone():
    model = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(5, 3)))
    x = torch.randn(2, 5)
    once = convert(model, 4, gradient="trim")
    twice = convert(once, 2)
    for each in (once, twice, to_plain(once), once):
        close(each(x), model(x), 1e-5)
    assert [summary(each)[0].ports for each in (once, twice)] == [4, 2]


def test_a_weight_that_a_hook_computes_stays_digital():
    from torch.nn.utils import prune

    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    prune.l1_unstructured(model[0], "weight", 0.5)
    photonic = convert(model, 4)
    assert "a hook computes" in summary(photonic)[0].note
    close(photonic(torch.eye(4)), model(torch.eye(4)), 1e-5)


def test_bad_models_are_refused_by_name():
    def refused(layer, error, message, ports=4, **options):
        with pytest.raises(error, match=message):
            convert(nn.ModuleDict({"good": nn.Linear(2, 2), "bad": layer}), ports, **options)

    refused(nn.Linear(2, 2, device="meta"), ValueError, "bad.weight is on meta")
    refused(nn.LazyLinear(2), ValueError, "bad.weight is not initialized")
    with warnings.catch_warnings(action="ignore"):
        refused(torch.jit.script(nn.Linear(2, 2)), TypeError, "bad is TorchScript")
    layer = nn.Linear(3, 3)
    refused(layer, MemoryError, "good.weight, with 1000000 ports", 10**6)
    refused(layer, ValueError, "power of two", 6, layout="butterfly")
    refused(layer, ValueError, "to be universal", 8, layout="butterfly", cell="symmetric")
    refused(layer, ValueError, "gradient must be one of", gradient="adjoint")
    refused(layer, TypeError, "ports must be an integer", 4.0)
    layer.weight.data[1, 2] = torch.nan
    refused(layer, ValueError, r"bad.weight\[1, 2\] is not")
    layer.weight = nn.Parameter(torch.zeros(1).expand(2**22, 2**22))
    refused(layer, MemoryError, "bad.weight")
    with pytest.raises(TypeError, match="must be a torch"):
        convert(fm.clements(4), 4)


@pytest.mark.slow
def test_gpt2_from_transformers():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=50, n_embd=12, n_layer=2, n_head=2)
    model = transformers.GPT2LMHeadModel(config).double().eval()
    exact, trim = (convert(model, 8, gradient=kind) for kind in ("exact", "trim"))
    assert sum(bool(row.tiles) for row in summary(trim)) == 8
    tokens = torch.randint(50, (2, 7))
    close(trim(tokens).logits, model(tokens).logits)
    for each in (exact, trim):
        each(tokens, labels=tokens).loss.backward()
    close(*(torch.cat([p.grad.flatten() for p in m.parameters()]) for m in (trim, exact)), 1e-9)
