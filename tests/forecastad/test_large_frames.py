"""Large frames travel in their stored type, are shrunk once for training, and are divided between devices."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.frames import shrunk
from forecastad_jax.detectors.frames.mask import PixelMask
from forecastad_jax.detectors.frames.scaling import FrameScaler, resize, resize_on_host
from forecastad_jax.detectors.frames.timeline import Timeline
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part

FRAMES = np.random.default_rng(0).integers(20_000, 21_000, (30, 45, 70), np.uint16)
CHOSEN = np.array([[3, 29, 3], [0, 15, 16]])


def training_frames(shape, mask=None, types=(np.uint16, np.uint16)):
    parts = [part.astype(kind) for part, kind in zip(np.split(FRAMES, 2), types, strict=True)]
    recordings = [fad.Recording(part) for part in parts]
    scaler = FrameScaler.fit(parts, shape, PixelMask.of(mask, FRAMES.shape[1:]))
    return TrainingFrames.of(recordings, recordings, None, scaler, Timeline.fit(recordings, None))


@pytest.mark.parametrize(
    ("types", "sent"),
    [((np.uint16, np.uint16), np.uint16), ((np.uint16, np.int16), np.int32), ((np.uint16, np.float64), np.float32)],
)
def test_frames_keep_their_type_unless_it_takes_64_bits(types, sent):
    batch = training_frames((64, 64), types=types).to_train_on(CHOSEN)
    assert batch.dtype == sent
    np.testing.assert_array_equal(batch, FRAMES[CHOSEN])


@pytest.mark.parametrize("mask", [None, np.indices(FRAMES.shape[1:]).sum(0) < 30])
def test_the_scaler_makes_the_same_of_shrunk_frames(mask):
    training = training_frames((16, 24), mask)
    small, scale = training.to_train_on(CHOSEN), jax.jit(jax.vmap(training.scaler))
    assert small.shape == (*CHOSEN.shape, 16, 24)
    np.testing.assert_allclose(scale(small), scale(FRAMES[CHOSEN]), atol=2e-5)


@pytest.mark.parametrize(("camera", "shape"), [((240, 320), (69, 92)), ((256, 20), (64, 64)), ((201, 9), (200, 9))])
def test_a_cpu_shrinks_tall_frames_as_the_plain_products_do(camera, shape):
    frames = np.random.default_rng(0).random((2, *camera), np.float32)
    np.testing.assert_allclose(
        jax.jit(resize, static_argnums=1)(frames, shape), resize_on_host(frames, shape), atol=1e-5
    )


def test_each_frame_is_read_once():
    read, scaler = [], FrameScaler(0.0, 1e5, (16, 24))
    frames = shrunk.ShrunkFrames(lambda at: read.extend(at) or FRAMES[at], len(FRAMES), FRAMES.shape[1:], scaler)
    np.testing.assert_array_equal(frames(CHOSEN), frames(np.arange(len(FRAMES)))[CHOSEN])
    assert sorted(read) == list(range(len(FRAMES)))


def test_without_room_training_takes_the_frames_as_they_are(monkeypatch):
    def refuse(shape, dtype):
        raise fad.InputError("no room")

    monkeypatch.setattr(shrunk, "allocate", refuse)
    assert training_frames((16, 24)).examples(Part.FIT).fetch(np.arange(2)).shape == (2, *FRAMES.shape[1:])


VIDEO_ON_TWO_DEVICES = """
import jax, numpy as np
from forecastad_jax.detectors.forecastad import motion
from forecastad_jax.detectors.frames import batches, scaling, timeline
from forecastad_jax.training.sharding import Devices

frames, times = np.random.default_rng(0).random((32, 24, 24), np.float32), np.ones(32, np.float32)
fields = (24, 24), scaling.FrameScaler(0.0, 1.0, (24, 24)), timeline.Timeline(False, 1.0, 60.0)
scorer = motion.MotionScorer(*fields, motion.MotionForecaster(), 2)
params = {"weights": jax.device_get(motion._initial_weights(scorer.network, 2, jax.random.key(0)))}
params |= {"unit": times[0], "background": frames[0], "contrast": times[0], "tops": times[:3]}
inputs = params, scorer.initial_context(params), frames, timeline.FrameTimes(times, times, np.arange(32) == 0, times)
for devices in Devices(tuple(jax.devices()[:1])), Devices.local():
    kernel = batches._judge.lower(scorer, devices, False, *devices.replicate(inputs)).compile()
    print(kernel.cost_analysis()["flops"], kernel(*devices.replicate(inputs))[1]["score"].sum())
"""


def test_two_devices_each_do_half_of_videos_work():
    variables = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", VIDEO_ON_TWO_DEVICES], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (alone, scores), (each, shared_scores) = np.array(done.stdout.split(), float).reshape(2, 2)
    assert each < 0.6 * alone and shared_scores == pytest.approx(scores, rel=1e-4)
