import io
import pickle
import struct
import wave
import zipfile
import zlib

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from forecastad_jax import InputError, read
from forecastad_jax.data import limits


def save_video(path, frames, codec="ffv1", stored="gray16le", given=None):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *frames.shape[1:3], stored
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format=given or stored)))
        container.mux(stream.encode())


def save_hdf5(path, frames, **keywords):
    with h5py.File(path, "w") as file:
        file.create_dataset("camera/ir", data=frames, **keywords)


def fff(counts, second=1_700_000_000):
    """A FLIR container of a black body seen from no distance."""
    camera = bytearray(0x390)
    struct.pack_into("<H30x6f4xf", camera, 0, 2, 1, 0, 293, 293, 293, 1, 0.5)
    struct.pack_into("<3f12x5f", camera, 0x58, 16000, 1400, 1, 0.006, 0.012, -0.002, -0.006, 2)
    struct.pack_into("<if", camera, 0x308, 1000, 0.0625)
    struct.pack_into("<II", camera, 0x384, second, 250)
    raw = struct.pack("<HHH26x", 2, *counts.shape[::-1]) + counts.astype("<u2").tobytes()
    directory = struct.pack(">H10xII12x", 0x20, 128, len(camera)) + struct.pack(
        ">H10xII12x", 1, 128 + len(camera), len(raw)
    )
    return b"FFF\0" + struct.pack(">16xIII32x", 100, 64, 2) + directory + camera + raw


def black_body(counts):
    return 1400 / np.log(16000 / (0.0625 * (counts + 1000.0)) + 1) - 273.15


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, frames: np.savez_compressed(path, frames=frames, masks=frames > 9),
    "image.npz": lambda path, frames: np.savez(path, image=np.asfortranarray(frames), other=frames[:2]),
    "a.h5": lambda path, frames: save_hdf5(path, frames.astype(">u2")),
    "packed.hdf5": lambda path, frames: save_hdf5(path, frames, compression="gzip"),
    "a.tif": lambda path, frames: tifffile.imwrite(path, frames),
    "lzw.TIFF": lambda path, frames: tifffile.imwrite(path, frames, compression="lzw", metadata=None),
    "imagej.tif": lambda path, frames: tifffile.imwrite(path, frames, imagej=True, truncate=True),
    "a.mkv": save_video,
    "a.avi": save_video,
    "a.raw": lambda path, frames: frames.tofile(path),
    **{
        f"{protocol}.pickle": lambda path, frames, protocol=protocol: path.write_bytes(pickle.dumps(frames, protocol))
        for protocol in (0, 2, 4, 5)
    },
}
RAW = {"frame_shape": "18x24", "dtype": "uint16"}


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_sixteen_bits_come_back_exactly(tmp_path, frames, name, on_disk, monkeypatch):
    if on_disk:
        monkeypatch.setattr(limits, "RESIDENT_BYTES", 100)
        monkeypatch.setattr(limits, "MAPPED_BYTES", 100)
    WRITERS[name](tmp_path / name, frames)
    assert_array_equal(read(tmp_path / name, **RAW).values, frames, strict=True)


@pytest.mark.parametrize("name", [*WRITERS, "a.png", "a.jpg", "a.seq"])
def test_a_truncated_file_never_reads_as_less(tmp_path, frames, name):
    path = tmp_path / name
    if name in WRITERS:
        WRITERS[name](path, frames)
    elif name == "a.seq":
        path.write_bytes(b"".join(map(fff, frames)))
    else:
        Image.fromarray(frames[0].astype(np.uint8)).save(path)
    content, whole, refused = path.read_bytes(), read(path, **RAW).values.copy(), 0
    for length in range(0, len(content), len(content) // 23):
        path.write_bytes(content[:length])
        try:
            values = read(path, **RAW).values
        except InputError as error:
            refused += str(error).startswith(f"{path}: ")
        else:  # only what follows the last frame was lost
            assert_array_equal(values, whole, f"cut at {length} of {len(content)}")
    assert refused > 15


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.bmp", "u1"), ("a.tif", "u2"), ("a.tif", "f4")]
)
def test_one_image_is_one_frame(tmp_path, frames, name, dtype):
    Image.fromarray(frames[0].astype(dtype)).save(tmp_path / name)
    recording = read(tmp_path / name)
    assert_array_equal(recording.values, frames[:1].astype(dtype), strict=True)
    assert not recording.notes


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_three_or_four_tiff_frames_are_not_colours(tmp_path, frames, count):
    tifffile.imwrite(tmp_path / "a.tif", frames[:count])
    assert_array_equal(read(tmp_path / "a.tif").values, frames[:count])


@pytest.mark.parametrize("planes", [2, 3, 4])
def test_grey_stored_as_sixteen_bit_colour_keeps_its_depth(write, frames, planes):
    recording = read(write(imagecodecs.png_encode(np.stack([frames[0]] * planes, -1)), "a.png"))
    assert_array_equal(recording.values, frames[:1], strict=True)
    assert not recording.notes


@pytest.mark.parametrize("name", ["a.png", "palette.png", "a.jpg", "a.tif", "palette.tif", "a.mp4"])
def test_false_colour_gets_a_warning(tmp_path, name, caplog):
    pixels = np.broadcast_to(np.array([255, 102, 0], np.uint8), (16, 32, 3)).copy()
    if name == "a.mp4":
        save_video(tmp_path / name, np.stack([pixels] * 3), "mpeg4", "yuv420p", "rgb24")
    else:
        Image.fromarray(pixels).convert("P" if "palette" in name else "RGB").save(tmp_path / name)
    assert_allclose(read(tmp_path / name).values[0], np.full((16, 32), 136), atol=3)
    assert [record.levelname for record in caplog.records if "holds no temperatures" in record.message] == ["WARNING"]


def test_video_times_start_at_the_name(tmp_path, frames):
    save_video(tmp_path / "1700000000.mkv", frames)
    assert_allclose(read(tmp_path / "1700000000.mkv").times - 1700000000, np.arange(5) / 25, atol=1e-6)


def test_a_playlist_is_not_followed(tmp_path, write, frames):
    save_video(tmp_path / "other.mkv", frames)
    with pytest.raises(InputError, match="not what its name says"):
        read(write("ffconcat version 1.0\nfile other.mkv\n", "a.mp4"))


def test_times_in_metadata(tmp_path, frames):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({36867: "2023:11:14 23:13:20", 37521: "5", 36881: "+01:00"})
    Image.fromarray(frames[0].astype(np.uint8)).save(tmp_path / "a.jpg", exif=exif)
    assert read(tmp_path / "a.jpg").times == 1700000000.5
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for second in (20, 25):
            tiff.write(frames[0], datetime=f"2023:11:14 22:13:{second}")
    assert_array_equal(read(tmp_path / "a.tif").times, [1700000000, 1700000005])


@pytest.mark.parametrize(
    "stamps",
    [
        np.array([1700000000, 1700000060]),
        np.array([1700000000000, 1700000060000]),
        np.array([1700000000, 1700000060], "M8[s]"),
        np.array(["2023-11-14T22:13:20", "2023-11-14T22:14:20"]),
    ],
)
def test_times_beside_arrays(tmp_path, write, frames, stamps):
    np.savez(tmp_path / "a.npz", frames=frames[:2], timestamps=stamps)
    pickled = write(pickle.dumps({"frames": list(frames[:2]), "timestamps": stamps, "gain": np.float32(2)}), "a.pkl")
    for path in (tmp_path / "a.npz", pickled):
        assert_array_equal(read(path).times, [1700000000, 1700000060])
        assert_array_equal(read(path).values, frames[:2])


def test_several_arrays_need_a_key(tmp_path, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["left/ir"], file["right/ir"], file["right/time"] = frames, frames[:2], [5, 6]
        file["right/ir"].attrs["units"] = "degC"
    with pytest.raises(InputError, match=r"'left/ir'.*--key"):
        read(tmp_path / "a.h5")
    recording = read(tmp_path / "a.h5", key="/right/ir")
    assert (len(recording), recording.times.tolist(), recording.unit) == (2, [5, 6], "°C")


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_is_in_fractions_of_full_scale(tmp_path, width):
    levels = np.array([[0, 0.5], [-0.25, -1]])
    counts = (levels * 2 ** (8 * width - 1)).astype(int).ravel() + 128 * (width == 1)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(int(count).to_bytes(width, "little", signed=width > 1) for count in counts))
    recording = read(tmp_path / "a.wav")
    assert_array_equal(recording.values, levels)
    assert_array_equal(recording.times, [0, 1 / 8000])
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes()[: -2 * width])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.wav")


def test_flir_frames_are_found_by_their_directories(write, frames):
    frames[1, 3, :2] = np.frombuffer(b"FFF\0", "<u2")
    recording = read(write(b"".join(fff(frame, 1_700_000_000 + n) for n, frame in enumerate(frames)), "a.seq"))
    assert_allclose(recording.values, black_body(frames), atol=1e-3)
    assert_array_equal(recording.times, 1_700_000_000.25 + np.arange(5))
    assert recording.unit == "°C"


@pytest.mark.parametrize("lost", [slice(0, 4), slice(20, 100)])
@pytest.mark.parametrize("number", [0, 2, 4])
def test_a_damaged_flir_frame_is_named_and_can_be_skipped(write, frames, lost, number):
    parts = [bytearray(fff(frame, 1_700_000_000 + n)) for n, frame in enumerate(frames)]
    parts[number][lost] = bytes(lost.stop - lost.start)
    path = write(b"".join(parts), "a.seq")
    with pytest.raises(InputError, match=rf"frame {number} .*--skip-corrupt"):
        read(path)
    assert_allclose(read(path, skip_corrupt=True).values, black_body(np.delete(frames, number, 0)), atol=1e-3)


def test_raw_frames_need_their_layout(write, frames):
    with pytest.raises(InputError, match="--frame-shape"):
        read(write(frames.tobytes(), "a.raw"))
    cut = write(frames.astype(">u2").tobytes()[:-1], "a.bin")
    assert_array_equal(read(cut, frame_shape=(18, 24), dtype=">u2", skip_corrupt=True).values, frames[:4], strict=True)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_run_nothing(tmp_path, write):
    payload = Touch(tmp_path / "touched")
    np.save(tmp_path / "a.npy", np.array([payload]))
    np.savez(tmp_path / "a.npz", frames=np.array([payload]))
    pickles = [write(pickle.dumps(item), f"{n}.pickle") for n, item in enumerate([payload, np.array([1, None])])]
    for path in (tmp_path / "a.npy", tmp_path / "a.npz", *pickles):
        with pytest.raises(InputError, match="arrays of numbers"):
            read(path)
    assert not payload.path.exists()


def npy_header(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def test_oversized_headers_are_refused(tmp_path, write):
    """None of these could be allocated, so a refusal that names the limit came first."""
    header = b"IHDR" + struct.pack(">IIBBBBB", 900_000, 900_000, 16, 0, 0, 0, 0)
    write(b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)), "a.png")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("frames.npy", npy_header((10**8, 480, 640)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", (10**8, 480, 640), "f4", chunks=(1, 480, 640))
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((4, 4), np.uint16), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(900_000)
    nested = [0.0] * 1000
    for _ in range(4):
        nested = [nested] * 1000
    write(pickle.dumps(nested), "a.pkl")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="past the limit"):
            read(path)
    with pytest.raises(InputError, match="truncated"):
        read(write(npy_header((10**8, 480, 640)), "a.npy"))


@pytest.mark.parametrize("name", ["a.npz", "packed.hdf5", "lzw.TIFF", "a.mkv"])
def test_the_size_limit_is_an_option(tmp_path, frames, name):
    WRITERS[name](tmp_path / name, frames)
    with pytest.raises(InputError, match="--max-gigabytes"):
        read(tmp_path / name, max_gigabytes=4000 / 2**30)
