"""The weights of a ResNet, read from a safetensors file of the user's."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from forecastad_jax.errors import InputError
from forecastad_jax.nn.resnet import fold_weights, resnet_features

_FILE = "model.safetensors"
_REMEDY = f"give the {_FILE} of a plain ResNet with timm's or torchvision's names, such as timm/resnet18.a1_in1k"


def resnet_weights(file: str | None) -> dict[str, Any]:
    """Those of `resnet_features`, from a file or from the folder that holds it."""
    if not file:
        raise InputError(f"A ResNet needs the setting `extractor_weights`, and nothing is downloaded; {_REMEDY}.")
    source = Path(file).expanduser()
    source = source / _FILE if source.is_dir() else source
    try:
        weights = fold_weights(safetensors.numpy.load_file(source))
        jax.eval_shape(resnet_features, weights, np.zeros((1, 64, 64), np.float32))  # a ResNeXt differs in shapes only
    except KeyError as error:
        raise InputError(f"{source} has no tensor {error}; {_REMEDY}.") from error
    except (OSError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"{source} holds no plain ResNet ({error}); {_REMEDY}.") from error
    return weights
