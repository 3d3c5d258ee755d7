"""Laser surface hardening as a thermal camera sees it: a spot draws an eight on steel that keeps and loses heat.

Rate, spot size, step and brightness follow an excerpt of the real process (Atienza et al., 2016).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt16

from forecastad_jax.errors import InputError, unknown

FRAMES = 21_500
FRAME_RATE = 1000.0
FAULTS = ("shift", "noise", "dropout", "drift")
BEAM_FAULTS = ("power", "dip", "defocus")
"""Faults of the beam itself, which leave its path as it is."""

_SIDE = 32
_START, _START_SPREAD, _DETOUR = 800, 60, (2200, 6000)  # frames of a full-length video
_CENTRE, _REACH = np.array([15.5, 15.5]), np.array([4.0, 5.6])
_SEGMENT = np.array([12.0, 11.0])  # the place on the eight around which `shift_segment` moves points
_SPOT_SIGMA, _SPOT_HEAT, _BEAM_JITTER = 1.35, 150.0, 0.1
_EXPOSURE = np.array([-0.25, 0.0, 0.25])  # instants within a frame, which smear the spot along its path
_SURFACE_DECAY, _BULK_DECAY, _BULK_SHARE = 0.8, 0.995, 0.02
_AMBIENT, _READ_NOISE, _SPECKLE, _GAIN_SPREAD = 100.0, 2.0, 0.2, 0.15
_FREQUENCY, _FREQUENCY_SPREAD = 101.2, 0.02  # turns a second; the real excerpt fits the first, the second is a guess
_DIP_FRAMES = 300
_CHUNK = 128


class LaserVideo(NamedTuple):
    """10-bit frames, the beam's true (x, y) in each (NaN while it is off), and which frames the fault touches."""

    frames: UInt16[np.ndarray, "frames 32 32"]
    path: Float[np.ndarray, "frames 2"]
    faulty: Bool[np.ndarray, " frames"]


def simulate_video(
    seed: int,
    fault: str | None = None,
    severity: float = 1.0,
    *,
    frames: int = FRAMES,
    frequency: float | None = None,
    power_spread: float = 0.02,
) -> LaserVideo:
    """One workpiece, with its own rate, phase, start, power and alignment.

    Args:
        seed: The same seed gives the same workpiece with and without a fault.
        fault: At severity 1, "shift" moves one segment of the eight 1.5 pixels to the right for a tenth of the cycle,
            "noise" adds position noise of variance 0.05, "dropout" turns the beam off for 2% of the cycle, and
            "drift" moves the pattern slowly, by half a pixel at the end. Of the `BEAM_FAULTS`, "power" takes 20% of
            the power away throughout, "dip" takes 40% for 0.3 s, and "defocus" spreads the same power over a spot that
            is 20% wider.
        severity: Scales the distance, the variance, the dropout's duration, the lost power or the added width.
        frames: The start and the detour (frames 2,200 to 6,000 of 21,500) scale with the length.
        frequency: Turns a second; None draws about 101.2. At exactly 100, a video visits only ten places.
        power_spread: The standard deviation of the power from workpiece to workpiece, as a share of it.
    """
    if fault is not None and fault not in FAULTS + BEAM_FAULTS:
        raise unknown("laser fault", fault, FAULTS + BEAM_FAULTS)
    if not power_spread >= 0:
        raise InputError(f"`power_spread` is a standard deviation, such as 0.03, and cannot be {power_spread}.")
    if frames < 100 or severity < 0:
        raise InputError(f"A video needs 100 frames or more and a severity of 0 or more, not {frames} and {severity}.")
    rng, fault_rng, rate_rng = np.random.default_rng(seed).spawn(3)
    frequency = rate_rng.normal(_FREQUENCY, _FREQUENCY_SPREAD) if frequency is None else frequency
    frame, scale = np.arange(frames), frames / FRAMES
    delay = round(rng.uniform(-_START_SPREAD, _START_SPREAD) * scale)
    turns = rng.uniform() + (frame[:, None] + _EXPOSURE) * frequency / FRAME_RATE
    beam = _eight(turns, (frame - delay) / scale) + rng.normal(0, 0.03, 2) + rng.normal(0, _BEAM_JITTER, (frames, 1, 2))
    is_on = frame >= round(_START * scale) + delay

    onset = round(frames * fault_rng.uniform(0.4, 0.7))
    faulty = is_on & (fault is not None)
    share, width = np.ones(frames), 1.0  # of the usual power, and of the usual spot
    if fault == "shift":
        in_segment = np.abs(turns[:, 1] % 1 - 0.65) < 0.05
        faulty &= in_segment & (frame >= onset) & (frame < onset + frames // 10)
        beam[faulty, :, 0] += 1.5 * severity
    elif fault == "noise":
        beam += fault_rng.normal(0, np.sqrt(0.05 * severity), (frames, 1, 2))
    elif fault == "dropout":
        faulty &= (frame >= onset) & (frame < onset + round(0.02 * severity * frames))
        is_on &= ~faulty
    elif fault == "drift":
        beam[:, :, 0] += 0.5 * severity * frame[:, None] / frames
    elif fault == "power":
        share -= 0.2 * severity
    elif fault == "dip":
        faulty &= (frame >= onset) & (frame < onset + _DIP_FRAMES)
        share[faulty] -= 0.4 * severity
    elif fault == "defocus":
        width += 0.2 * severity

    peaks = is_on * _SPOT_HEAT * rng.normal(1, power_spread) * share.clip(0) / width**2
    return LaserVideo(
        _render(beam, peaks, _SPOT_SIGMA * width, rng), np.where(is_on[:, None], beam[:, 1], np.nan), faulty
    )


def _eight(turns: Float[np.ndarray, "frames instants"], program_frame: Float[np.ndarray, " frames"]) -> np.ndarray:
    """The beam's (x, y). During the detour the right lobe is pulled in, to pass an obstacle."""
    x, y = np.sin(2 * np.pi * turns), np.sin(4 * np.pi * turns)
    detour = np.clip(np.minimum(program_frame - _DETOUR[0], _DETOUR[1] - program_frame) / 20, 0, 1)
    pull = detour[:, None] * np.maximum(x, 0)
    return _CENTRE + _REACH * np.stack([x - 0.3 * pull, y * (1 - 0.5 * pull)], axis=-1)


def _render(
    beam: Float[np.ndarray, "frames instants 2"],
    peaks: Float[np.ndarray, " frames"],
    sigma: float,
    rng: np.random.Generator,
) -> UInt16[np.ndarray, "frames 32 32"]:
    pixels = np.arange(_SIDE, dtype=np.float32)
    gain = np.random.default_rng(0).normal(1, _GAIN_SPREAD, _SIDE**2).astype(np.float32)  # one camera for all videos
    # Each frame's noise is a random stretch of one long draw, at a tenth of the cost of drawing it anew.
    noise = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(2**20, np.float32), _SIDE**2)
    video = np.empty((len(beam), _SIDE**2), np.uint16)
    surface, bulk = np.zeros((2, _SIDE**2), np.float32)
    for start in range(0, len(beam), _CHUNK):
        part = slice(start, start + _CHUNK)
        distances = (pixels - beam[part, :, :, None].astype(np.float32)) / sigma
        profiles = np.exp(-0.5 * np.minimum(distances**2, 60))
        strength = (peaks[part, None, None] / len(_EXPOSURE)).astype(np.float32)
        heat = (profiles[:, :, 1].transpose(0, 2, 1) @ (profiles[:, :, 0] * strength)).reshape(-1, _SIDE**2)
        heat *= 1 + _SPECKLE * noise[rng.integers(len(noise), size=len(heat))]
        for deposit in heat:
            surface = _SURFACE_DECAY * surface + deposit
            bulk = _BULK_DECAY * bulk + _BULK_SHARE * deposit
            np.add(surface, bulk, out=deposit)
        heat = _AMBIENT + 0.5 + gain * heat + _READ_NOISE * noise[rng.integers(len(noise), size=len(heat))]
        video[part] = heat.clip(0, 1023)
    return video.reshape(-1, _SIDE, _SIDE)


def shift_segment(
    track: Float[np.ndarray, "frames 2"], rng: np.random.Generator, share: float = 0.062, distance: float = 1.5
) -> Float[np.ndarray, "frames 2"]:
    """The paper's first experiment: move `share` of the positions to the right, all from one segment of the eight.

    The segment holds 6.2% of the positions, or `share` if that is more; a smaller share is drawn from it at random.
    """
    seen = np.flatnonzero(np.isfinite(track[:, 0]))
    nearest = seen[np.argsort(np.linalg.norm(track[seen] - _SEGMENT, axis=1))]
    moved = rng.choice(nearest[: round(max(share, 0.062) * len(seen))], round(share * len(seen)), replace=False)
    shifted = track.copy()
    shifted[moved, 0] += distance
    return shifted
