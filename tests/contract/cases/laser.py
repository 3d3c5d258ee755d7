from functools import cache

from forecastad_jax import Recording
from forecastad_jax.simulate.laser import simulate_video
from tests.contract.case import Case


@cache
def video(seed, fault=None):
    return Recording(simulate_video(seed, fault, 20, frames=400).frames)


def case(preset, overrides):
    return Case(
        "kde",
        preset,
        overrides,
        lambda: [video(seed) for seed in range(4)],
        lambda: video(4),
        lambda: video(5, "noise"),
        stream="verdict",
    )


CASES = [case(None, {"windows": 2, "rows": 4, "columns": 4, "max_points": 32}), case("paper", {"windows": 4})]
