"""WAV, for vibration and sound."""

import warnings
from pathlib import Path

import numpy as np

from forecastad_jax.data.limits import check_size
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording


def read_wav(path: Path, options: ReadOptions) -> Recording:
    """(samples, channels) as fractions of full scale, so that recordings of different depths compare."""
    from scipy.io import wavfile

    check_size(path.stat().st_size, options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # recorders add chunks of their own
        warnings.filterwarnings("error", "Reached EOF prematurely")
        rate, samples = wavfile.read(path)
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples.astype(np.float32) / half - (samples.dtype.kind == "u")
    return Recording(samples[:, None] if samples.ndim == 1 else samples, np.arange(len(samples)) / rate, str(path))
