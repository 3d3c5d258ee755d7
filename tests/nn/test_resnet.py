"""The `resnet` extractor against an obvious ResNet in PyTorch's layout, and the files that it must refuse."""

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from safetensors.numpy import save_file

import forecastad_jax as fad
from forecastad_jax.detectors.baselines.resnet import resnet_weights
from forecastad_jax.nn.resnet import resnet_features

DEPTHS = (1, 11, 2, 1)  # more than ten blocks do not sort as text


def random_resnet(bottleneck, depths=DEPTHS):
    rng, tensors = np.random.default_rng(0), {"fc.weight": np.zeros((10, 4))}

    def add(convolution, norm, before, after, size):
        tensors[f"{convolution}.weight"] = rng.normal(0, 0.8 / size / before**0.5, (after, before, size, size))
        tensors.update({f"{norm}.{name}": rng.uniform(0.5, 1.5, after) for name in ("weight", "running_var")})
        tensors.update({f"{norm}.{name}": rng.normal(0, 0.1, after) for name in ("bias", "running_mean")})
        tensors[f"{norm}.num_batches_tracked"] = np.array(7)

    add("conv1", "bn1", 3, before := 4, 7)
    for stage, depth in enumerate(depths, 1):
        for name in (f"layer{stage}.{number}" for number in range(depth)):
            width = 4 * stage
            after = 2 * width if bottleneck else width
            narrowing = [(before, width, 1), (width, width, 3), (width, after, 1)]
            for n, sizes in enumerate(narrowing if bottleneck else [(before, width, 3), (width, width, 3)], 1):
                add(f"{name}.conv{n}", f"{name}.bn{n}", *sizes)
            if before != after:
                add(f"{name}.downsample.0", f"{name}.downsample.1", before, after, 1)
            before = after
    return tensors


def obvious_features(tensors, image, bottleneck):
    def windows(values, size, stride):
        padded = np.pad(values, [(0, 0), (size // 2,) * 2, (size // 2,) * 2])
        return sliding_window_view(padded, (size, size), axis=(1, 2))[:, ::stride, ::stride]

    def layer(values, convolution, norm, stride):
        kernel = tensors[f"{convolution}.weight"]
        values = np.einsum("oiab,iyxab->yxo", kernel, windows(values, kernel.shape[-1], stride))
        values = (values - tensors[f"{norm}.running_mean"]) / np.sqrt(tensors[f"{norm}.running_var"] + 1e-5)
        return (values * tensors[f"{norm}.weight"] + tensors[f"{norm}.bias"]).transpose(2, 0, 1)

    colours = np.stack([(image - 0.485) / 0.229, (image - 0.456) / 0.224, (image - 0.406) / 0.225])
    values = windows(layer(colours, "conv1", "bn1", 2).clip(0), 3, 2).max((3, 4))
    for stage, depth in enumerate(DEPTHS[:3], 1):
        for number in range(depth):
            name, stride, inner = f"layer{stage}.{number}", 2 if stage > 1 and number == 0 else 1, values
            for n, step in enumerate((1, stride, 1) if bottleneck else (stride, 1), 1):
                inner = layer(inner.clip(0), f"{name}.conv{n}", f"{name}.bn{n}", step)
            if f"{name}.downsample.0.weight" in tensors:
                values = layer(values, f"{name}.downsample.0", f"{name}.downsample.1", stride)
            values = (values + inner).clip(0)
        yield values.transpose(1, 2, 0)


@pytest.mark.parametrize("bottleneck", [False, True])
def test_the_features_are_those_of_an_obvious_resnet(tmp_path, bottleneck):
    tensors, images = random_resnet(bottleneck), np.random.default_rng(1).random((2, 64, 64), np.float32)
    save_file(tensors, tmp_path / "model.safetensors")
    found = jax.jit(resnet_features)(resnet_weights(str(tmp_path)), images)
    assert [maps.shape[1] for maps in found] == [16, 8, 4]
    for maps, expected in zip(found, obvious_features(tensors, images[1], bottleneck), strict=True):
        np.testing.assert_allclose(maps[1], expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"layer2.0.se.fc1.weight": np.ones((1, 16, 1, 1))}, "has no layer2.0.se.fc1.weight"),
        ({"layer2.0.conv2.weight": np.ones((8, 2, 3, 3))}, "holds no plain ResNet"),
        ({"layer2.5.conv1.weight": None}, "has no layer2.10"),
        ({"layer3.0.bn2.running_var": None}, "has no tensor 'layer3.0.bn2.running_var'"),
        ({"conv1.weight": None}, "has no tensor 'conv1.weight'"),
    ],
)
def test_another_network_is_refused(tmp_path, changes, reason):
    tensors = {name: tensor for name, tensor in (random_resnet(True) | changes).items() if tensor is not None}
    save_file(tensors, tmp_path / "other.safetensors")
    with pytest.raises(fad.InputError, match=reason):
        resnet_weights(str(tmp_path / "other.safetensors"))


def test_a_missing_or_broken_file_is_refused(tmp_path):
    save_file(random_resnet(False), tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-100])
    (tmp_path / "text").write_text("weights")
    for name in ("cut", "text", "absent", "."):
        with pytest.raises(fad.InputError, match=r"holds no plain ResNet.*timm"):
            resnet_weights(str(tmp_path / name))
    with pytest.raises(fad.InputError, match="needs the setting `extractor_weights`"):
        resnet_weights(None)


def test_a_model_scores_alike_once_the_file_is_gone(tmp_path):
    save_file(random_resnet(False, (1, 1, 1, 1)), file := tmp_path / "weights.safetensors")
    frames = np.random.default_rng(0).normal(300, 1, (204, 64, 64))
    frames[-1, 20:40, 30:34] += 25
    model = fad.create("padim", extractor="resnet", extractor_weights=str(file), set_aside=False).fit(frames[:200])
    model.save(tmp_path / "model")
    file.unlink()
    scores = fad.load(tmp_path / "model").decision_function(frames[200:])
    np.testing.assert_array_equal(scores, model.decision_function(frames[200:]))
    assert scores[-1] > 2 * scores[:-1].max()
