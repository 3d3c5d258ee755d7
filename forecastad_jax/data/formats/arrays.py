"""NumPy and HDF5 files, and the choice of the values and their times among named arrays."""

import math
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from forecastad_jax.data import dates, limits
from forecastad_jax.data.channels import find_name
from forecastad_jax.data.notes import some
from forecastad_jax.data.options import ReadOptions, is_off
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError, unknown

_VALUE_KEYS = ("frames", "image", "images", "frame", "video", "values", "data", "cycles")
_TIME_KEYS = ("timestamps", "times", "time", "timestamp", "t")
_LABEL_KEYS = ("labels", "label", "masks", "mask", "is_anomaly")
_BLOCK_BYTES = 2**24


class Stored(NamedTuple):
    """An array whose header has been read, and the call that loads it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    unit: str | None = None


def read_npy(path: Path, options: ReadOptions) -> Recording:
    """One array, mapped instead of loaded if it is large."""
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
        size = _check_length(shape, dtype, path.stat().st_size - file.tell())
    if len(shape) > 2:
        limits.check_frame(shape[1], shape[2])
    values = np.load(path, mmap_mode="r" if size > limits.MAPPED_BYTES else None, allow_pickle=False)
    return Recording(values, source=str(path))


def read_npz(path: Path, options: ReadOptions) -> Recording:
    """The values in an archive of arrays; the others are never unpacked."""
    with zipfile.ZipFile(path) as archive:
        arrays = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                arrays[member.filename[:-4]] = Stored(shape, dtype, partial(_unpack, archive, member, options))
        return from_named(arrays, path, options)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return np.lib.format.read_array_header_1_0(file) if major == 1 else np.lib.format.read_array_header_2_0(file)


def _check_length(shape: tuple[int, ...], dtype: np.dtype, available: int) -> int:
    if dtype.hasobject:
        raise InputError("it holds Python objects, which are unsafe to load; save arrays of numbers, one a file.")
    size = math.prod(shape) * dtype.itemsize
    if size > available:
        raise InputError(
            f"it is truncated: shape {shape} takes {size:,} bytes and it has {available:,}; copy it again."
        )
    return size


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, options: ReadOptions) -> np.ndarray:
    with archive.open(member) as file:
        shape, is_fortran, dtype = _header(file)
        limits.check_array(shape, dtype, options)
        size = _check_length(shape, dtype, member.file_size - file.tell())
        buffer = limits.allocate((size,), np.uint8)
        for start in range(0, size, _BLOCK_BYTES):
            block = buffer[start : start + _BLOCK_BYTES]
            block[:] = np.frombuffer(file.read(len(block)), np.uint8)
    return buffer.view(dtype).reshape(shape, order="F" if is_fortran else "C")


def read_hdf5(path: Path, options: ReadOptions) -> Recording:
    """The values among a file's data sets, with the unit in their `units` attribute."""
    import h5py

    def load(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} is stored in other files, which are not followed; save it in this one.")
        if dataset.dtype.kind not in "biuf" or not dataset.size or not dataset.shape:
            limits.check_array(dataset.shape, dataset.dtype, options)
            return np.asarray(dataset[()])
        if (offset := dataset.id.get_offset()) is not None and dataset.nbytes > limits.MAPPED_BYTES:
            limits.check_frame(*(*dataset.shape[1:], 1, 1)[:2])
            return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
        limits.check_array(dataset.shape, dataset.dtype, options)
        values = limits.allocate(dataset.shape, dataset.dtype)
        dataset.read_direct(values)
        return values

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            unit = node.attrs.get("units", node.attrs.get("unit"))
            unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
            arrays[name] = Stored(node.shape, node.dtype, partial(load, node), unit if isinstance(unit, str) else None)

    arrays: dict[str, Stored] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
        return from_named(arrays, path, options)


def from_named(arrays: Mapping[str, Stored], path: Path, options: ReadOptions) -> Recording:
    """The array that `key` names or that is evidently the data, with the times stored beside it."""
    name = _values_key(arrays, options)
    values, group = arrays[name].load(), name[: name.rfind("/") + 1]
    if options.time_column is None:
        found = [_find(arrays, f"{prefix}{key}") for prefix in (group, "") for key in _TIME_KEYS]
        time_key = next((key for key in found if key not in (None, name)), None)
    elif is_off(options.time_column):
        time_key = None
    elif (time_key := _find(arrays, str(options.time_column))) is None:
        raise unknown("array of times", options.time_column, arrays)
    unit = _plain_unit(arrays[name].unit)
    if time_key is None:
        return Recording(values, source=str(path), unit=unit)
    stamps = arrays[time_key].load().ravel()
    if len(stamps) == 1 and values.ndim == 2 and len(values) > 1:  # one frame and its time
        values = values[None]
    if stamps.shape != values.shape[:1]:
        raise InputError(
            f"{name!r} has shape {values.shape} and {time_key!r} has {len(stamps)} times; put time on axis 0, or pass "
            "--time-column none."
        )
    if arrays[time_key].unit in dates.SECONDS_IN and stamps.dtype.kind in "iuf":
        times = dates.from_numbers(stamps.astype(np.float64), options, arrays[time_key].unit)
    else:
        times = dates.from_array(stamps, options, lambda position: f"{time_key}[{position}]")
    return Recording(values, times.seconds, str(path), unit=unit, notes=times.notes)


def _find(arrays: Mapping[str, Stored], key: str) -> str | None:
    position = find_name(key.strip("/"), list(arrays))
    return None if position is None else list(arrays)[position]


def _values_key(arrays: Mapping[str, Stored], options: ReadOptions) -> str:
    if options.key:
        key = "/".join(map(str, options.key))
        if (name := _find(arrays, key)) is None:
            raise unknown("key", key, arrays)
        return name
    leaves = {name: name.rpartition("/")[2].lower() for name in arrays}
    numeric = [name for name, array in arrays.items() if array.shape and array.dtype.kind in "biufO"]
    numeric = [name for name in numeric if leaves[name] not in _TIME_KEYS + _LABEL_KEYS]
    by_name = [[name for name in numeric if leaves[name] == key] for key in _VALUE_KEYS]
    most_axes = max((len(arrays[name].shape) for name in numeric), default=0)
    candidates = next(filter(None, by_name), [name for name in numeric if len(arrays[name].shape) == most_axes])
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"it holds no array of measurements (found: {some(list(arrays)) or 'nothing'}); check --key.")
    listed = some([f"{name!r} {arrays[name].shape}" for name in candidates], 8)
    raise InputError(f"it holds several arrays, {listed}; choose one with --key.")


def _plain_unit(unit: str | None) -> str | None:
    """One spelling for each temperature scale, so that equal units compare equal."""
    word = (unit or "").lower().replace("°", "").replace("degrees", "").replace("degree", "").replace("deg", "")
    scales = {"c": "°C", "celsius": "°C", "℃": "°C", "k": "K", "kelvin": "K", "f": "°F", "fahrenheit": "°F"}
    return scales.get(word.strip(" _"), unit or None)
