import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from forecastad_jax import InputError, Recording, read
from forecastad_jax.data import limits
from forecastad_jax.data.reading import as_recordings

START = 1_700_000_000
COUNTED = [f"frame{n}.png" for n in range(8, 13)]
STAMPED = [f"{START + 60 * n}.png" for n in range(5)]


@pytest.fixture
def camera(tmp_path, frames):
    def camera(names):
        for name, frame in zip(names, frames, strict=False):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(frame).save(tmp_path / name)
        return tmp_path

    return camera


def test_natural_order_and_stray_files(camera, write, frames):
    for name in ("Thumbs.db", "._frame8.png", "README.txt", "frame13.png.part", "settings.json", "__MACOSX/a.png"):
        write("x", name)
    recording = read(camera(COUNTED))
    assert_array_equal(recording.values, frames, strict=True)
    assert recording.files == tuple(COUNTED)
    assert recording.times is None
    assert all(name in " ".join(recording.notes) for name in ("Thumbs.db", "settings.json"))


def test_frames_follow_their_times_not_their_names(camera, frames):
    recording = read(camera([f"{day}.2024_12-00-00.png" for day in ("30.01", "31.01", "01.02", "02.02", "03.02")]))
    assert_array_equal(recording.values, frames)
    assert_array_equal(np.diff(recording.times), [86400] * 4)


def test_the_repeated_hour_is_told_apart_by_when_files_were_written(camera, frames):
    names = [f"20241027_{clock}00.png" for clock in ("0150", "0220", "0250", "0221", "0251")]
    folder = camera(names)
    for position, name in enumerate(names):
        os.utime(folder / name, (START + position,) * 2)
    recording = read(folder, timezone="Europe/Madrid")
    assert_array_equal(recording.values, frames)
    assert_array_equal(np.diff(recording.times), [1800, 1800, 1860, 1800])


def test_one_stamp_on_every_name_is_no_time(camera):
    assert read(camera([f"20240313_140506_{n:04}.png" for n in range(5)])).times is None


def test_a_frame_without_a_time_among_frames_with(camera):
    folder = camera([*STAMPED[:4], "mask.png"])
    with pytest.raises(InputError, match=r"mask\.png: it has no time"):
        read(folder)
    assert len(read(folder, skip_corrupt=True).times) == 4
    assert len(read(folder, times="none")) == 5


def test_a_side_table_by_name(camera, write, frames):
    write("file;time\n" + "".join(f"C:\\ir\\{name};{START - n}\n" for n, name in enumerate(COUNTED)), "timestamps.csv")
    recording = read(camera(COUNTED))
    assert_array_equal(recording.values, frames[::-1])
    assert_array_equal(recording.times, START + np.arange(-4, 1))


def test_a_side_table_by_order(camera, write):
    table = write("0\n2\n4.5\n6\n8\n", "clock.csv")
    assert_array_equal(read(camera(COUNTED), times=table).times, [0, 2, 4.5, 6, 8])
    with pytest.raises(InputError, match="2 times for 5"):
        read(table.parent, times=write("0\n2\n", "clock.csv"))
    assert_array_equal(read(table.parent, rate=2).times, np.arange(5) / 2)


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("fault", ["cut", "empty", "size", "depth"])
def test_one_bad_frame_is_named_and_can_be_skipped(camera, frames, position, fault, caplog):
    path = camera(STAMPED) / STAMPED[position]
    if fault in ("cut", "empty"):
        path.write_bytes(path.read_bytes()[: 300 * (fault == "cut")])
    else:
        Image.fromarray(frames[0, :9] if fault == "size" else frames[0].astype(np.uint8)).save(path)
    with pytest.raises(InputError, match=rf"{STAMPED[position]}: .*--skip-corrupt"):
        read(path.parent)
    recording = read(path.parent, skip_corrupt=True)
    assert_array_equal(recording.values, np.delete(frames, position, 0))
    assert_array_equal(recording.times, np.delete(START + 60 * np.arange(5), position))
    assert STAMPED[position] in caplog.text


def test_folders_by_day_are_one_recording(camera, frames):
    (recording,) = as_recordings(camera([f"day{n // 2}/{name}" for n, name in enumerate(STAMPED)]))
    assert_array_equal(recording.values, frames)


def test_folders_of_untimed_frames_are_clips(camera):
    folder = camera([f"clip{n // 3}/{name}" for n, name in enumerate(COUNTED)])
    assert [len(recording) for recording in as_recordings(folder)] == [3, 2]
    with pytest.raises(InputError, match="2 separate recordings"):
        read(folder)


def test_a_shell_glob_of_frames_is_one_recording(camera, frames):
    (recording,) = as_recordings(sorted(map(str, camera(COUNTED).iterdir())))
    assert_array_equal(recording.values, frames)


def test_the_laser_authors_layout(tmp_path, write, frames):
    for kind in ("Type1", "Type2"):
        write(pickle.dumps({"roi": (0, 0)}), f"{kind}/metadata.pkl")
        for number in (1, 2):
            np.savez(tmp_path / kind / f"{number:04}.npz", image=frames[: number + 2])
    recordings = as_recordings(tmp_path)
    assert [len(recording) for recording in recordings] == [3, 4, 3, 4]
    assert recordings[2].source == str(tmp_path / "Type2" / "0001.npz")


def test_the_forecastad_authors_layout(tmp_path, write, frames):
    stems = ["4808888000", "10396680000", "10396749000"]
    for stem, frame in zip(stems, frames, strict=False):
        write(pickle.dumps(frame.astype(np.float64)), f"{stem}.pickle")
    split = write(json.dumps({"normal": stems[2:], "anomalous": stems[:1]}), "test_set.json")
    assert_array_equal(read(tmp_path).times, [4808888, 10396680, 10396749])
    assert_array_equal(read(tmp_path, split=split).values, frames[[0, 2]])
    with pytest.raises(InputError, match="--split"):
        read(split)
    (tmp_path / f"{stems[0]}.pickle").unlink()
    with pytest.raises(InputError, match=f"lacks 1 frame .*{stems[0]}"):
        read(tmp_path, split=split)


@pytest.mark.parametrize(
    ("name", "shape", "kind", "expected"),
    [
        ("a.csv", (60, 80), None, (1, 60, 80)),
        ("a.csv", (60, 80), "table", (60, 80)),
        ("a.csv", (20, 30), None, (20, 30)),
        ("a.csv", (20, 30), "frames", (1, 20, 30)),
        ("20240313_140506.csv", (20, 30), None, (1, 20, 30)),
        ("20240313_140506.csv", (200, 3), None, (200, 3)),
    ],
)
def test_a_matrix_is_a_frame_or_a_table(tmp_path, name, shape, kind, expected):
    np.savetxt(tmp_path / name, np.random.default_rng(0).normal(size=shape), "%.2f", ";")
    assert read(tmp_path / name, kind=kind).values.shape == expected


def test_a_table_of_sensors_is_no_frame(write):
    with pytest.raises(InputError, match="not a frame"):
        read(write("flow,level\n1.5,2\n"), kind="frames")


def test_a_folder_of_matrices(tmp_path, frames):
    for number, frame in enumerate(frames):
        np.save(tmp_path / f"{number}.npy", frame)
    assert len(as_recordings(tmp_path)) == 5
    assert len(as_recordings(tmp_path, kind="frames")) == 1
    assert_array_equal(read(tmp_path).values, frames)


def test_read_joins_tables_that_follow_each_other(tmp_path, write):
    write("time,a,b\n3,5,6\n", "april.csv")
    write("time,B,A\n1,2,1\n2,4,3\n", "march.csv")
    assert_array_equal(read(tmp_path).values, [[1, 2], [3, 4], [5, 6]])


def test_two_formats_in_equal_numbers_need_a_pattern(camera, write):
    for name in COUNTED:
        write("1.5,2\n", name.replace("png", "csv"))
    with pytest.raises(InputError, match="--pattern"):
        read(camera(COUNTED))
    assert len(read(camera(COUNTED), pattern="*.PNG")) == 5


def test_nothing_to_read(tmp_path, write):
    with pytest.raises(InputError, match="is empty"):
        read(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="names no format"):
        read(write(bytes(9), "Thumbs.db"))
    with pytest.raises(InputError, match=r"only Thumbs\.db"):
        read(tmp_path)
    with pytest.raises(InputError, match="empty list"):
        as_recordings([])


def test_data_in_memory(frames):
    recording = Recording(frames)
    assert as_recordings([recording], columns=[0]) == [recording]
    assert [part.values.shape for part in as_recordings([[1, 2], [3, 4]])] == [(2, 2)]
    assert [part.values.shape for part in as_recordings([[1, 2], [3]])] == [(2,), (1,)]
    assert [part.values.shape for part in as_recordings([frames, [frames[0]]])] == [(5, 18, 24), (18, 24)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colums": "a"}, "did you mean 'columns'"),
        ({"missing": "dorp"}, "did you mean 'drop'"),
        ({"timezone": "Madrid"}, "--timezone"),
        ({"frame_shape": "640"}, "--frame-shape"),
        ({"dtype": "O"}, "--dtype"),
        ({"rate": 0}, "--rate"),
        ({"encoding": "klingon"}, "--encoding"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read("any.csv", **options)


def test_reading_text_imports_nothing_heavy(write):
    script = (
        "import sys, forecastad_jax as fad; fad.read(sys.argv[1]); print({'jax', 'pandas', 'av'} & set(sys.modules))"
    )
    path = write("time,a\n2024-01-01,1\n")
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == "set()"


def test_many_videos_move_to_disk_once_their_total_is_large(tmp_path, frames, monkeypatch):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 3 * frames.nbytes)
    for number in range(9):
        np.savez(tmp_path / f"{number}.npz", frames=frames + number)
    for data in (tmp_path, sorted(tmp_path.iterdir())):
        recordings = as_recordings(data)
        assert [limits._is_mapped(recording.values) for recording in recordings] == [False] * 3 + [True] * 6
        assert_array_equal([recording.values for recording in recordings], [frames + number for number in range(9)])
