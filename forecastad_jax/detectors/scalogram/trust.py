"""How much a channel's standard scores count: by how much training saw of it, and by what kind of channel it is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.scalogram.autocorrelation import independent_share
from forecastad_jax.detectors.scalogram.habits import Habits

_FEWEST_MOVES = 4  # that a channel is credited with
_NOISE_LEVEL_WEIGHT = 5  # of the level of white noise, which has little else to show
_AT_A_STATE = 1e-3  # of the way from 0 to 1


class Trust(NamedTuple):
    """A factor on each channel's blame in some windows, and a bound on its degrees of freedom."""

    weight: Float[Array, "batch channels"] | float = 1.0
    most_freedom: Float[Array, "batch channels"] | float = np.inf

    def blame(
        self, score: Float[AnyArray, "batch channels"], freedom: Float[Array, "1 channels"]
    ) -> Float[Array, "batch channels"]:
        """The squared normal score that is about as rare as z is under Student's t: n log(1 + z^2 / n), for n degrees.

        A channel that only drifted in training gave few independent values, so its further drift is little surprise.
        """
        freedom = jnp.minimum(freedom, self.most_freedom)
        return self.weight * freedom * jnp.log1p(score**2 / freedom)


def trust_in(normal: PyTree, windows: Float[Array, "batch channels window"]) -> Trust:
    """Switches, the channels of zeros and ones, count as one channel together, for as long as they keep to 0 and 1.

    A rare command lies hundreds of deviations from its channel's mean, and would drown every measured value.
    """
    if "switches" not in normal:
        return Trust()
    switches = normal["switches"]
    values = (windows - switches["off"]) / (switches["on"] - switches["off"])
    is_switch = (jnp.minimum(abs(values), abs(values - 1)) < _AT_A_STATE).all(2) & (switches["is_switch"] > 0)
    return Trust(jnp.where(is_switch, switches["weight"], 1), jnp.where(is_switch, switches["freedom"], jnp.inf))


def fit_trust(
    habits: Habits, units: PyTree, stretch: Float[np.ndarray, "steps channels"], rows: int, window: int
) -> dict[str, Any]:
    """The `freedom`, the `level_weight` and any `switches`, from the longest `stretch` of so many training rows.

    The freedom is how many independent values training saw of a channel's level (slow), of its movements (fast), and
    of whole windows, and no more than the channel moved. A flat channel's spread is no estimate, so it has no bound.
    """
    share, has_moved = independent_share(stretch), habits.moves > 0
    slow, windows, moves = np.maximum(share * rows - 1, 1), rows / window, _FEWEST_MOVES + habits.moves
    counts = {"slow": slow, "fast": np.maximum(slow, windows), "windows": windows}
    trust: dict[str, Any] = {
        "freedom": {name: np.where(has_moved, np.minimum(count, moves), rows)[None] for name, count in counts.items()},
        "level_weight": (1 + (_NOISE_LEVEL_WEIGHT - 1) * share * has_moved)[None],
    }
    if habits.is_switch.any():
        trust["switches"] = {
            "is_switch": habits.is_switch[None],
            "off": (0 - units["mean"]) / units["deviation"],
            "on": (1 - units["mean"]) / units["deviation"],
            "weight": np.full((1, 1), 1 / max((habits.is_switch & has_moved).sum(), 1)),
            "freedom": moves[None],
        }
    return trust
