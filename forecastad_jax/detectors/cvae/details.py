"""What the decoder cannot draw, such as a streak one pixel wide, as a few principal components of its errors.

Without them, a generated frame that is labelled anomalous would seldom show a local fault.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from sklearn.utils.extmath import randomized_svd

Errors = Float[np.ndarray, "frames size size"]
Details = dict[str, np.ndarray]


def learn_details(errors: Errors, count: int) -> Details:
    """The errors' usual value, and at most `count` orthonormal patterns of the rest."""
    usual = np.median(errors, axis=0)
    patterns = randomized_svd(_flat(errors - usual), count, random_state=0)[2]
    return {"usual": usual, "patterns": patterns.reshape(-1, *usual.shape).astype(np.float32)}


def measure_details(details: Details, batches: Iterable[Errors]) -> Float[np.ndarray, "frames count"]:
    """How much of each pattern the errors hold."""
    return np.concatenate(
        [np.inner(_flat(errors - details["usual"]), _flat(details["patterns"])) for errors in batches]
    )


def draw_details(details: Details, amounts: Float[np.ndarray, "frames count"]) -> Errors:
    """What to add to the decoder's frames."""
    return details["usual"] + np.tensordot(amounts, details["patterns"], 1)


def _flat(images: Errors) -> Float[np.ndarray, "frames pixels"]:
    return images.reshape(len(images), -1)
