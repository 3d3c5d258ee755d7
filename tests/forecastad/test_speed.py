import numpy as np
import pytest
from scipy import ndimage

from forecastad_jax.detectors.forecastad.speed import mean_contrast, movement

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48)), 2.5).astype(np.float32)
MIDDLE = np.s_[0, 12:-12, 12:-12]


@pytest.mark.parametrize("gain", [1, 0.1])
@pytest.mark.parametrize("shift", [(0, 0), (0.5, 0), (-0.6, 0.8)])
def test_the_speed_is_that_of_the_shift_whatever_the_contrast(shift, gain):
    earlier, later = gain * TEXTURE[None], gain * ndimage.shift(TEXTURE, shift, mode="nearest")[None]
    seen = movement(earlier, later, 4, 1e-4)
    np.testing.assert_allclose(seen.speed[MIDDLE], np.hypot(*shift), atol=0.1)
    assert seen.contrast[MIDDLE].mean() == pytest.approx(gain * mean_contrast(TEXTURE[None]), rel=0.25)


def test_a_blank_or_wild_picture_has_a_finite_speed():
    blank, edge = np.zeros((1, 16, 16), np.float32), 1e4 * np.tri(16, dtype=np.float32)[None]
    assert movement(blank, blank + 1, 2, 1e-3).speed.max() < 0.5
    assert np.isfinite(movement(blank, edge, 2, 1e-3).speed).all()
