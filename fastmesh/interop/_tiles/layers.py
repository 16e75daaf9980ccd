"""Linear layers and convolutions whose inputs can be seen: their shot noise, and TRIM.

Each sample's part for a tile is scaled to the laser's full power, and the reading is scaled back.
Homodyne detection of a pulse of `N` photons has the variance `1/4N`. So a tile with the gain `g`
adds `g²·|x|²/4N` to the variance of each of its outputs. Summed over the tiles, that is the same
layer again, acting on `x²` with the weights `g²/4N`. The noise of an adjoint that is sent back
through the chip is the transpose of that, acting on `δ²`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .operators import gradient_by, tile_trim
from .weight import TiledWeight

_CONVOLVE = functional.conv1d, functional.conv2d, functional.conv3d
_CONVOLVE_TRANSPOSED = (
    functional.conv_transpose1d,
    functional.conv_transpose2d,
    functional.conv_transpose3d,
)


@dataclass  # the compiler of PyTorch 2.7 cannot call a frozen one
class DenseProduct:
    """What a linear layer does with its weight."""

    transposed: bool

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(x, weight.T if self.transposed else weight, bias)

    def samples(self, x: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        """What the matrices get, as (matrices, inputs, samples) and (matrices, outputs,
        samples).
        """
        return x.reshape(1, -1, x.shape[-1]).mT, delta.reshape(1, -1, delta.shape[-1]).mT


@dataclass
class ConvolutionProduct:
    """What a convolution does with its weight, in one call."""

    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int
    margins: tuple[int, ...]
    """The padding before and after each axis, from the last axis on, as `functional.pad`
    takes it.
    """
    padding_mode: str
    output_padding: tuple[int, ...] | None
    """None unless the convolution is transposed."""

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        axes = len(self.stride)
        padding = self.margins[::2][::-1]
        if self.output_padding is not None:
            steps = self.stride, padding, self.output_padding, self.groups, self.dilation
            return _CONVOLVE_TRANSPOSED[axes - 1](x, weight, bias, *steps)
        if self.padding_mode != "constant" or self.margins[::2] != self.margins[1::2]:
            x = functional.pad(x, self.margins, self.padding_mode)
            padding = (0,) * axes
        return _CONVOLVE[axes - 1](
            x, weight, bias, self.stride, padding, self.dilation, self.groups
        )

    def samples(self, x: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        """As `DenseProduct.samples`. Each position in each image is a sample.

        A convolution turns a patch into a pixel, and a transposed one a pixel into a patch.
        """
        axes = len(self.stride)
        if x.dim() == axes + 1:
            x, delta = x[None], delta[None]
        patches, pixels = (x, delta) if self.output_padding is None else (delta, x)
        patches = functional.pad(patches, self.margins, self.padding_mode)
        for axis in range(axes):
            span = self.dilation[axis] * (self.kernel_size[axis] - 1) + 1
            windows = patches.unfold(2 + axis, span, self.stride[axis])[..., :: self.dilation[axis]]
            patches = windows.narrow(2 + axis, 0, pixels.shape[2 + axis])
        patches = patches.permute(1, *range(2 + axes, 2 + 2 * axes), 0, *range(2, 2 + axes))
        pixels = pixels.transpose(0, 1).flatten(1).unflatten(0, (self.groups, -1))
        patches = patches.flatten(1 + axes).flatten(0, axes).unflatten(0, (self.groups, -1))
        return (patches, pixels) if self.output_padding is None else (pixels, patches)


def _convolution_of(layer: Any, x: Tensor, output_size: Any) -> ConvolutionProduct:
    spans = [
        step * (size - 1) for step, size in zip(layer.dilation, layer.kernel_size, strict=True)
    ]
    if isinstance(layer.padding, str):
        totals = spans if layer.padding == "same" else [0] * len(spans)
    else:
        totals = [2 * side for side in layer.padding]
    margins = tuple(side for total in totals[::-1] for side in (total // 2, total - total // 2))
    output_padding = tuple(layer.output_padding) if layer.transposed else None
    if output_size is not None:
        output_padding = tuple(
            output_size[axis]
            - (x.shape[axis] - 1) * layer.stride[axis]
            + totals[axis]
            - spans[axis]
            - 1
            for axis in range(-len(spans), 0)
        )
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    steps = layer.kernel_size, layer.stride, layer.dilation
    return ConvolutionProduct(*steps, layer.groups, margins, mode, output_padding)


def bias_of(layer: torch.nn.Module) -> Tensor | None:
    """The layer's bias, or None. In some classes `bias` is only a flag."""
    bias = getattr(layer, "bias", None)
    return bias if isinstance(bias, Tensor) else None


def _shot_noise(variance: Tensor) -> Tensor:
    """Normal noise of this variance, which a convolution's rounding can leave just below 0."""
    return variance.clamp(min=0).sqrt_() * torch.randn_like(variance)


class _AtTheInputs(torch.autograd.Function):
    """Gives `x` and `x²`. What comes back to them is the adjoint and the variance of its
    reading.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
        return x.view_as(x), x.to(precision).square()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor, variance: Tensor) -> tuple[Any, ...]:
        return adjoint + _shot_noise(variance.detach()).to(adjoint.dtype), None


class _AtTheOutputs(torch.autograd.Function):
    """Gives `y` plus its noise. Its backward pass measures the gradient by TRIM, and passes back
    `δ` for `y` and `δ²` for the `variance`, which is empty if there is no shot noise.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        product: Any,
        x: Tensor,
        y: Tensor,
        variance: Tensor,
        description: str,
        splitter_error: Tensor,
        loss_db: Tensor,
        gains: Tensor,
        phases: Tensor,
        attenuators: Tensor,
        noise: Tensor,
    ) -> Tensor:
        return y + _shot_noise(variance).to(y.dtype) if variance.numel() else y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.product, x, _, variance, ctx.description, *chip = inputs
        ctx.is_noisy = variance.numel() > 0
        ctx.save_for_backward(x, *chip)

    @staticmethod
    def backward(ctx: Any, delta: Tensor) -> tuple[Any, ...]:
        x, *chip = ctx.saved_tensors
        phases, attenuators = chip[3:5]
        precision = phases.dtype
        found: Any = None, None
        if ctx.needs_input_grad[8] or ctx.needs_input_grad[9]:
            inputs, adjoints = (
                part.to(precision).contiguous() for part in ctx.product.samples(x, delta)
            )
            seed = torch.randint(2**62, (), device="cpu") if ctx.is_noisy else x.new_empty(0)
            found = gradient_by(tile_trim, ctx.description, *chip, inputs, adjoints, seed)
        squares = delta.to(precision).square() if ctx.needs_input_grad[3] else None
        if torch.is_grad_enabled():  # the layer's product does not know its weight's derivative
            (delta,) = gradient_by(
                lambda adjoint, *_: (adjoint.clone(),), delta, phases, attenuators
            )
        return None, None, delta, squares, None, None, None, None, found[0], found[1], None


def measured_forward(layer: Any, tiles: TiledWeight, x: Tensor, output_size: Any = None) -> Tensor:
    """The output of a linear layer or a convolution, with its shot noise and its kind of
    gradient.
    """
    if x.is_nested:  # as in a TransformerEncoder that leaves out the padding
        pieces = x.unbind()
        joined = measured_forward(layer, tiles, torch.cat(pieces))
        return torch.nested.as_nested_tensor([*joined.split([*map(len, pieces)])], layout=x.layout)
    arrangement = tiles.arrangement
    product: Any = DenseProduct(arrangement.transposed)
    if len(arrangement.shape) > 2:
        product = _convolution_of(layer, x, output_size)
    bias = bias_of(layer)
    chip = tiles.arguments()
    by_trim = tiles.gradient == "trim" and torch.is_grad_enabled()
    precision = tiles.phases.dtype
    variance = tiles.phases.new_empty(0)
    sent = x
    if tiles.has_shot_noise:
        if by_trim and x.requires_grad:
            sent, squares = _AtTheInputs.apply(x, precision)
        else:
            squares = x.detach().to(precision).square()
        gains = tiles.attenuators.detach().abs().amax(1)[:, None, None]
        per_tile = gains.square() / (4 * tiles.imperfections.photons)  # type: ignore[operator]
        weights = arrangement.weight_of(per_tile.expand(-1, tiles.ports, tiles.ports))
        with torch.autocast("cpu", enabled=False):
            variance = product(squares, weights, None)
    if by_trim:
        with torch.no_grad():
            weight = tiles.realized(chip)
        return _AtTheOutputs.apply(
            product, x.detach(), product(sent, weight, bias), variance, *chip
        )
    y = product(x, tiles.realized(chip), bias)
    return y + _shot_noise(variance).to(y.dtype) if tiles.has_shot_noise else y
