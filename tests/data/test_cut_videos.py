import io

import av
import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.data.formats.video_sizes import is_cut_off

KINDS = {
    "ffv1.avi": ("ffv1", "gray"),
    "mjpeg.avi": ("mjpeg", "yuvj420p"),
    "h264.avi": ("libx264", "yuv420p"),
    "h264.mp4": ("libx264", "yuv420p"),
    "mjpeg.mov": ("mjpeg", "yuvj420p"),
    "ffv1.mkv": ("ffv1", "gray"),
    "wmv2.wmv": ("wmv2", "yuv420p"),
}


def record(target, name, **opening):
    with av.open(target, "w", **opening) as container:
        stream = container.add_stream(KINDS[name][0], rate=10, width=32, height=32, pix_fmt=KINDS[name][1])
        for frame in np.random.default_rng(0).integers(255, size=(5, 32, 32), dtype=np.uint8):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())


@pytest.mark.parametrize("name", KINDS)
def test_a_video_that_lacks_only_its_last_frame_is_refused(tmp_path, name):
    path = tmp_path / name
    record(str(path), name, options={"movflags": "faststart"})
    with av.open(str(path)) as container:
        last = [packet for packet in container.demux() if packet.size][-1]
    content, whole = path.read_bytes(), fad.read(path).values.copy()
    assert len(whole) == 5
    for length in (last.pos - 4, last.pos, last.pos + 2, last.pos + last.size // 2):
        path.write_bytes(content[:length])
        with pytest.raises(fad.InputError, match="truncated"):
            fad.read(path)
    kept = fad.read(path, skip_corrupt=True).values
    assert len(kept) >= 2  # an H.264 decoder holds two back
    np.testing.assert_array_equal(kept, whole[: len(kept)])


def test_an_avi_that_lacks_only_its_index_is_whole(tmp_path):
    record(str(path := tmp_path / "a.avi"), "ffv1.avi")
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(b"idx1")])
    assert len(fad.read(path)) == 5


def box(kind, size, content=b""):
    return size.to_bytes(4) + kind + content


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"RIFF\xff\xff\xff\xffAVI ", False),
        (b"RIFF\x04\0\0\0AVI RIFF\x04\0\0\0AVIX", False),
        (b"RIFF\x04\0\0\0AVI RIFF\x08\0\0\0AVIX", True),
        (box(b"ftyp", 8) + box(b"mdat", 0, b"frames"), False),
        (box(b"ftyp", 8) + box(b"mdat", 14, b"frames") + b"a camera's trailer", False),
        (box(b"ftyp", 8) + box(b"mdat", 1, (2**40).to_bytes(8)), True),
        (b"", False),
    ],
)
def test_only_a_stated_size_beyond_the_end_is_a_cut(content, expected):
    file = io.BytesIO(content)
    assert is_cut_off(file) == expected and file.tell() == 0
