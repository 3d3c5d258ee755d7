"""The first three stages of a ResNet (He et al., 2016), as fixed features of grey images.

The depth, the width and the kind of block follow from the weights, which have the names of torchvision and timm.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

STAGES = ("layer1", "layer2", "layer3")
"""They end at a quarter, an eighth and a sixteenth of the image's size."""

_UNUSED = ("layer4.", "fc.")
_EPSILON = 1e-5  # of the batch norms
_MEANS = np.array([[[[0.485, 0.456, 0.406]]]], np.float32)  # of ImageNet's red, green and blue
_SPREADS = np.array([[[[0.229, 0.224, 0.225]]]], np.float32)

Weights = Mapping[str, Any]
Maps = Float[Array, "batch down across channels"]


def fold_weights(stored: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Each convolution as (height, width, in, out), with its batch norm folded in.

    Raises:
        KeyError: A tensor is missing.
        ValueError: A tensor is left over, so this is a variant that would give other features.
    """
    left = {
        name: np.asarray(tensor, np.float32)
        for name, tensor in stored.items()
        if not name.startswith(_UNUSED) and not name.endswith("num_batches_tracked")
    }

    def folded(convolution: str, norm: str) -> dict[str, np.ndarray]:
        kernel = left.pop(f"{convolution}.weight").transpose(2, 3, 1, 0)
        gain = left.pop(f"{norm}.weight") / np.sqrt(left.pop(f"{norm}.running_var") + _EPSILON)
        bias = left.pop(f"{norm}.bias") - gain * left.pop(f"{norm}.running_mean")
        return {"kernel": kernel * gain, "bias": bias[None, None, None]}

    def block(name: str) -> dict[str, Any]:
        depth = 3 if f"{name}.conv3.weight" in left else 2
        parts = {f"conv{n}": folded(f"{name}.conv{n}", f"{name}.bn{n}") for n in range(1, depth + 1)}
        if f"{name}.downsample.0.weight" in left:
            parts["shortcut"] = folded(f"{name}.downsample.0", f"{name}.downsample.1")
        return parts

    def stage(name: str) -> dict[str, Any]:
        later = itertools.takewhile(lambda number: f"{name}.{number}.conv1.weight" in stored, itertools.count(1))
        return {str(number): block(f"{name}.{number}") for number in (0, *later)}

    weights = {"stem": folded("conv1", "bn1"), **{name: stage(name) for name in STAGES}}
    if left:
        raise ValueError(f"a plain ResNet has no {min(left)}")
    return weights


def resnet_features(weights: Weights, images: Float[Array, "batch size size"]) -> list[Array]:
    """The outputs of the `STAGES`, for images within about [0, 1]."""
    colours = (images[..., None] - _MEANS) / _SPREADS
    values, maps = _max_pool(jax.nn.relu(_convolve(weights["stem"], colours, stride=2))), []
    for name in STAGES:
        for number in range(len(weights[name])):
            stride = 2 if number == 0 and name != STAGES[0] else 1
            values = _block(weights[name][str(number)], values, stride)
        maps.append(values)
    return maps


def _block(block: Weights, values: Maps, stride: int) -> Float[Array, "batch rows columns features"]:
    """The first 3 x 3 convolution has the stride. A bottleneck has a 1 x 1 convolution before it."""
    shortcut = _convolve(block["shortcut"], values, stride) if "shortcut" in block else values
    if "conv3" in block:
        narrow = jax.nn.relu(_convolve(block["conv1"], values))
        residual = _convolve(block["conv3"], jax.nn.relu(_convolve(block["conv2"], narrow, stride)))
    else:
        residual = _convolve(block["conv2"], jax.nn.relu(_convolve(block["conv1"], values, stride)))
    return jax.nn.relu(shortcut + residual)


def _convolve(layer: Weights, values: Maps, stride: int = 1) -> Float[Array, "batch rows columns features"]:
    """Padded alike on both sides, as in PyTorch. XLA's `SAME` would shift a strided convolution by a pixel."""
    kernel, layout = layer["kernel"], ("NHWC", "HWIO", "NHWC")
    edges = [(len(kernel) // 2, len(kernel) // 2)] * 2
    return lax.conv_general_dilated(values, kernel, (stride, stride), edges, dimension_numbers=layout) + layer["bias"]


def _max_pool(values: Maps) -> Float[Array, "batch rows columns channels"]:
    return lax.reduce_window(values, -np.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), [(0, 0), (1, 1), (1, 1), (0, 0)])
