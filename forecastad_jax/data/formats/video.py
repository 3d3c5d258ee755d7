"""Video files, as grey frames of the depth they were stored in."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int, Real

from forecastad_jax.data import limits
from forecastad_jax.data.file_names import time_in_name
from forecastad_jax.data.formats.pictures import FALSE_COLOUR, to_grey
from forecastad_jax.data.formats.video_sizes import is_cut_off
from forecastad_jax.data.notes import Caution, counted
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError

# FFmpeg also reads playlists, which name other files and addresses to open.
_ONLY_VIDEO = {"format_whitelist": "avi,mov,matroska,asf,mpeg,mpegts,mpegvideo,gif", "protocol_whitelist": "none"}
_COLOUR_CHECK_EVERY = 100
UNCLIPPED = "video past its range"
"""The key in `Recording.spare` that marks values below 0 or above 255."""
_BLACK, _WHITE = 16, 235
_LEVELS = np.rint((np.arange(256) - _BLACK) * 255 / (_WHITE - _BLACK)).astype(np.int16)
"""Players take video that states no range to run from `_BLACK` to `_WHITE`. This is their scale, without clipping."""


def read_video(path: Path, options: ReadOptions) -> Recording:
    """The first video stream. Times count from the one in the file's name, or else from 0."""
    import av

    with path.open("rb") as file, tempfile.SpooledTemporaryFile(limits.RESIDENT_BYTES) as spool:
        is_cut = is_cut_off(file)
        with av.open(file, "r", options={**_ONLY_VIDEO, "max_pixels": str(limits.MAX_FRAME_PIXELS)}) as container:
            if not container.streams.video:
                raise InputError("it holds no video; export sound as WAV.")
            decoded = _Decoding(container, spool, options, is_cut)
        if decoded.first is None:
            raise ValueError("no frame can be decoded")
        if decoded.damage and not options.skip_corrupt:
            raise InputError(
                f"{decoded.damage}; copy the file again, or pass --skip-corrupt to keep the frames before."
            )
        values = _from_spool(spool, (len(decoded.times), *decoded.first.shape), decoded.first.dtype)
    times, notes, spare = decoded.times, list[str](), {}
    notes += [FALSE_COLOUR] * decoded.is_colour
    notes += [Caution(f"Kept {len(times)} frames only: {decoded.damage}.")] * bool(decoded.damage)
    notes += [f"Passed over {counted(decoded.early, 'frame')} before the first keyframe."] * bool(decoded.early)
    if decoded.lacks_range and (values.min() < _BLACK or values.max() > _WHITE):
        values, spare = looked_up(values, _LEVELS), {UNCLIPPED: np.ones(len(values))}
        notes.append("The video states no range and goes past black or white, so its values go past 0 or 255.")
    elif decoded.lacks_range:
        values = looked_up(values, _LEVELS.clip(0, 255).astype(np.uint8))
    # Containers that store no presentation times give them in decoding order.
    seconds = None if None in times else np.sort(times) - min(times) + (time_in_name(path, options) or 0.0)
    return Recording(values, seconds, str(path), notes=tuple(notes), spare=spare)


def looked_up(
    frames: Int[np.ndarray, "frames height width"], table: Int[np.ndarray, " 256"]
) -> Int[np.ndarray, "frames height width"]:
    """The table's entry for each pixel, or the nearest that it has."""
    result = limits.allocate(frames.shape, table.dtype)
    for converted, frame in zip(result, frames, strict=True):
        table.take(frame, out=converted, mode="clip")
    return result


def _from_spool(spool: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if spool.tell() > limits.RESIDENT_BYTES:
        spool.flush()
        return np.memmap(spool, dtype, "r", shape=shape)
    values = np.empty(shape, dtype)
    spool.seek(0)
    spool.readinto(values.data.cast("B"))
    return values


class _Decoding:
    """Writes a stream's frames to `spool`, up to the first damage.

    Attributes:
        early: How many frames precede the first keyframe, and so cannot be decoded.
        lacks_range: Whether the frames are 8-bit brightness as stored, with no word on which level is white.
    """

    def __init__(self, container: Any, spool: Any, options: ReadOptions, is_cut: bool) -> None:
        import av

        self.times: list[Any] = []
        self.first: np.ndarray | None = None
        self.is_colour = self.lacks_range = False
        self.early = 0
        stream, spans = container.streams.video[0], []
        limits.check_array((stream.frames, stream.codec_context.height, stream.codec_context.width), np.uint8, options)
        try:
            for packet in container.demux(stream):
                if is_cut and packet.is_corrupt:
                    raise ValueError("the file ends within it")
                if packet.size:
                    spans.append((packet.dts if packet.pts is None else packet.pts, packet.duration or 0))
                if packet.size and not packet.is_keyframe and len(spans) == self.early + 1:
                    self.early += 1
                    continue
                for frame in packet.decode():
                    spool.write(self._pixels(frame, options).tobytes())
                    self.times.append(frame.time)
        except InputError:
            raise
        except (av.FFmpegError, ValueError):
            self.damage = f"frame {len(self.times)} is truncated or damaged"
        else:
            self.damage = _shortfall(container, stream, spans)
            if is_cut and not self.damage and len(spans) != stream.frames:
                self.damage = f"it is truncated after {counted(len(self.times), 'frame')}"

    def _pixels(self, frame: Any, options: ReadOptions) -> Real[np.ndarray, "height width"]:
        if self.first is None:
            is_planar = frame.format.name.startswith(("yuv", "nv")) and not frame.format.name.startswith("yuvj")
            self.lacks_range = is_planar and frame.format.components[0].bits == 8 and not frame.color_range
        pixels = _plane(frame, "u1") if self.lacks_range else _grey(frame)
        self.first = pixels if self.first is None else self.first
        if frame.is_corrupt or pixels.shape != self.first.shape:
            raise ValueError("it is corrupt or of another size")
        limits.check_array((len(self.times) + 1, *pixels.shape), pixels.dtype, options)
        if len(self.times) % _COLOUR_CHECK_EVERY == 0 and not frame.format.name.startswith("gray"):
            self.is_colour |= to_grey(frame.to_ndarray(format="rgb24"))[1]
        return pixels


def _plane(frame: Any, dtype: str) -> Int[np.ndarray, "height width"]:
    """The brightness as stored."""
    return np.frombuffer(frame.planes[0], dtype).reshape(frame.height, -1)[:, : frame.width]


def _grey(frame: Any) -> Real[np.ndarray, "height width"]:
    name, depth = frame.format.name, frame.format.components[0].bits
    if depth <= 8:
        if frame.format.is_rgb or frame.format.has_palette:
            return to_grey(frame.to_ndarray(format="rgb24"))[0]
        return frame.to_ndarray(format="gray")
    if depth <= 16 and name.startswith(("gray", "yuv")):  # converting would rescale the counts
        return _plane(frame, ">u2" if frame.format.is_big_endian else "<u2").astype(np.uint16)
    if name.startswith("grayf32"):
        return frame.to_ndarray()
    return to_grey(frame.to_ndarray(format="rgb48le"))[0]


def _shortfall(container: Any, stream: Any, spans: list[tuple[Any, int]]) -> str:
    """A video that was cut off between two frames simply ends, earlier than its header says.

    `spans` has each packet's time and duration, in the stream's ticks.
    """
    rate = stream.average_rate or stream.guessed_rate
    if not spans or any(start is None for start, _ in spans) or not rate:
        return ""
    times, durations = np.array(sorted(spans), np.float64).T * float(stream.time_base)
    if container.format.name == "avi" and stream.frames:
        promised = float(stream.frames * stream.time_base)
    elif stream.duration:
        promised = float(stream.duration * stream.time_base)
    elif container.duration and len(container.streams) == 1:
        promised = container.duration / 1e6 - (min(times) if "matroska" in container.format.name else 0)
    else:
        return ""
    found = max(times) - min(times) + max(1 / float(rate), durations[-1], np.diff(times).max(initial=0))
    slack = 0.5 / rate + 1e-3 if "matroska" in container.format.name else 1.5 / rate  # the others' headers are rough
    is_whole = len(times) == stream.frames or found > promised - slack
    return "" if is_whole else f"it is truncated after {found:.3g} of {promised:.3g} s"
