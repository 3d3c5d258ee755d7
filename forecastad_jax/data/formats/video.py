"""Video files, as grey frames of the depth they were stored in."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Real

from forecastad_jax.data import limits
from forecastad_jax.data.file_names import time_in_name
from forecastad_jax.data.formats.pictures import FALSE_COLOUR, to_grey
from forecastad_jax.data.notes import Caution
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError

# FFmpeg also reads playlists, which name other files and addresses to open.
_ONLY_VIDEO = {"format_whitelist": "avi,mov,matroska,asf,mpeg,mpegts,mpegvideo,gif", "protocol_whitelist": "none"}
_COLOUR_CHECK_EVERY = 100


def read_video(path: Path, options: ReadOptions) -> Recording:
    """The first video stream. Times count from the one in the file's name, or else from 0."""
    import av

    with path.open("rb") as file, tempfile.SpooledTemporaryFile(limits.RESIDENT_BYTES) as spool:
        with av.open(file, "r", options={**_ONLY_VIDEO, "max_pixels": str(limits.MAX_FRAME_PIXELS)}) as container:
            if not container.streams.video:
                raise InputError("it holds no video; export sound as WAV.")
            stream = container.streams.video[0]
            codec = stream.codec_context
            limits.check_array((stream.frames, codec.height, codec.width), np.uint8, options)
            times, first, is_colour, damage = list[Any](), None, False, ""
            try:
                for frame in container.decode(stream):
                    pixels = _grey(frame)
                    first = pixels if first is None else first
                    if frame.is_corrupt or pixels.shape != first.shape:
                        raise ValueError("it is corrupt or of another size")
                    limits.check_array((len(times) + 1, *pixels.shape), pixels.dtype, options)
                    if len(times) % _COLOUR_CHECK_EVERY == 0 and not frame.format.name.startswith("gray"):
                        is_colour |= to_grey(frame.to_ndarray(format="rgb24"))[1]
                    spool.write(pixels.tobytes())
                    times.append(frame.time)
            except InputError:
                raise
            except (av.FFmpegError, ValueError):
                damage = f"frame {len(times)} is truncated or damaged"
            damage = damage or _shortfall(container, stream, times)
        if first is None:
            raise ValueError("no frame can be decoded")
        if damage and not options.skip_corrupt:
            raise InputError(f"{damage}; copy the file again, or pass --skip-corrupt to keep the frames before.")
        shape = (len(times), *first.shape)
        if spool.tell() > limits.RESIDENT_BYTES:
            spool.flush()
            values: np.ndarray = np.memmap(spool, first.dtype, "r", shape=shape)
        else:
            values = np.empty(shape, first.dtype)
            spool.seek(0)
            spool.readinto(values.data.cast("B"))
    notes = [FALSE_COLOUR] * is_colour + [Caution(f"Kept {len(times)} frames only: {damage}.")] * bool(damage)
    # Containers that store no presentation times give them in decoding order.
    seconds = None if None in times else np.sort(times) - min(times) + (time_in_name(path, options) or 0.0)
    return Recording(values, seconds, str(path), notes=tuple(notes))


def _grey(frame: Any) -> Real[np.ndarray, "height width"]:
    name, depth = frame.format.name, frame.format.components[0].bits
    if depth <= 8:
        if frame.format.is_rgb or frame.format.has_palette:
            return to_grey(frame.to_ndarray(format="rgb24"))[0]
        return frame.to_ndarray(format="gray")
    if depth <= 16 and name.startswith(("gray", "yuv")):  # converting would rescale the counts
        plane = np.frombuffer(frame.planes[0], ">u2" if frame.format.is_big_endian else "<u2")
        return plane.reshape(frame.height, -1)[:, : frame.width].astype(np.uint16)
    if name.startswith("grayf32"):
        return frame.to_ndarray()
    return to_grey(frame.to_ndarray(format="rgb48le"))[0]


def _shortfall(container: Any, stream: Any, times: list[Any]) -> str:
    """A video that was cut off between two frames simply ends, earlier than its header says."""
    rate = stream.average_rate or stream.guessed_rate
    if len(times) < 1 or None in times or not rate:
        return ""
    if container.format.name == "avi" and stream.frames:
        promised = float(stream.frames * stream.time_base)
    elif stream.duration:
        promised = float(stream.duration * stream.time_base)
    elif container.duration and len(container.streams) == 1:
        promised = container.duration / 1e6 - (min(times) if "matroska" in container.format.name else 0)
    else:
        return ""
    found = max(times) - min(times) + max(1 / float(rate), np.diff(np.sort(times)).max(initial=0))
    slack = 0.5 / rate + 1e-3 if "matroska" in container.format.name else 1.5 / rate  # the others' headers are rough
    is_whole = len(times) == stream.frames or found > promised - slack
    return "" if is_whole else f"it is truncated after {found:.3g} of {promised:.3g} s"
