"""The training frames under one index, divided between fitting, early stopping and calibration."""

import functools
from collections.abc import Sequence
from enum import IntEnum

import jax
import numpy as np
from jaxtyping import Float, Int, Real

from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.timeline import Ticks
from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import map_batches

_FEWEST_FRAMES = 20
_HELD_OUT = 0.2  # the share of each held-out part


class Role(IntEnum):
    """What a frame is used for."""

    FIT = 0
    VALIDATE = 1
    CALIBRATE = 2


class Footage:
    """Frames are fetched as they are needed, so a memory-mapped recording is never loaded whole.

    Neighbouring frames are nearly copies, so whole cycles are held out, spread evenly over the data. Where there are
    too few, stretches of each cycle are.

    Attributes:
        roles: Each frame's `Role`.
        first: For each frame, the first of its run of frames that share a cycle and a role. No context in training
            reaches further back.
        basis: In words, what calibration gets.
    """

    def __init__(self, parts: Sequence[Real[np.ndarray, "frames height width"]], ticks: Ticks, lens: Lens) -> None:
        self.parts, self.ticks, self.lens = parts, ticks, lens
        self.cycles = np.cumsum(ticks.opens) - 1
        self._starts = np.cumsum([0, *map(len, parts)])
        if len(self) < _FEWEST_FRAMES:
            raise InputError(f"Training needs at least {_FEWEST_FRAMES} frames, and got {len(self)}; give more.")
        self.roles = np.full(len(self), Role.FIT)
        whole = self._hold_out(Role.CALIBRATE, phase=0.9)
        self._hold_out(Role.VALIDATE, phase=0.5)
        begins = ticks.opens | (np.diff(self.roles, prepend=-1) != 0)
        self.first = np.maximum.accumulate(np.where(begins, np.arange(len(self)), 0))
        held = self.where(Role.CALIBRATE)
        origin = f"{len(set(self.cycles[held]))} whole cycle(s)" if whole else "stretches of the training cycles"
        self.basis = f"{len(held)} held-out frames in {origin}"

    def __len__(self) -> int:
        return len(self.cycles)

    def _hold_out(self, role: Role, phase: float) -> bool:
        """Give a share of the fitting frames to `role`, and say whether as whole cycles."""
        free = self.where(Role.FIT)
        cycles = np.unique(self.cycles[free])
        count = max(1, round(_HELD_OUT * len(cycles)))
        chosen = free[
            np.isin(self.cycles[free], cycles[((np.arange(count) + phase) * len(cycles) / count).astype(int)])
        ]
        whole = len(cycles) >= 3 and _HELD_OUT / 2 <= len(chosen) / len(free) <= 0.45
        if not whole:
            tenth = np.arange(len(free)) * 10 // len(free)
            chosen = free[tenth % 5 == int(5 * phase)]
        self.roles[chosen] = role
        return whole

    def where(self, *roles: Role) -> Int[np.ndarray, " chosen"]:
        """The frames that have one of the roles."""
        return np.flatnonzero(np.isin(self.roles, roles))

    def raw(self, indices: Int[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch height width"]:
        """Frames as the camera gave them."""
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        frames = np.empty((*indices.shape, *self.parts[0].shape[1:]), np.float32)
        for owner in np.unique(owners):
            frames[owners == owner] = self.parts[owner][indices[owners == owner] - self._starts[owner]]
        return frames

    def prepared(self, indices: Int[np.ndarray, " frames"]) -> Float[np.ndarray, "frames rows columns"]:
        """Frames as the model sees them."""
        return map_batches(functools.partial(_look, self.lens), lambda at: self.raw(indices[at]), len(indices), 32)

    def sample(self, most: int, *roles: Role, run: int = 1) -> Int[np.ndarray, " chosen"]:
        """At most `most` frames of these roles, as evenly spread runs of `run` frames."""
        frames = self.where(*roles)
        if len(frames) <= most:
            return frames
        starts = np.linspace(0, len(frames) - run, most // run).astype(int)
        return frames[(starts[:, None] + np.arange(run)).ravel()]

    def contexts(self, targets: Int[np.ndarray, " batch"], offsets: Int[np.ndarray, " steps"]) -> np.ndarray:
        """The frames at `offsets` from each target; those before the target's run become the run's first."""
        return np.maximum(targets[:, None] + offsets, self.first[targets, None])


@functools.partial(jax.jit, static_argnums=0)
def _look(lens: Lens, frames: jax.Array) -> jax.Array:
    return lens(frames)
